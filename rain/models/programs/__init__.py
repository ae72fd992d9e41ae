"""A user's own executable as a model. docs/programs.md has the whole story."""
