"""The paper's experiments: what they are, what they cost, running them, and their score."""
