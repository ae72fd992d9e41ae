"""Run a user's `nn.Module` as a policy's network, and store it without its code."""
