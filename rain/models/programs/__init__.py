"""A user's own executable as a model. docs/guides/programs.md has the whole story."""
