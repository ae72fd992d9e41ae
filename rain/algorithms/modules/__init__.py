"""Train a user's own `nn.Module` as an actor, a critic or a further part of an algorithm."""
