"""The paper's experiments: what they are, what they cost, and running them."""
