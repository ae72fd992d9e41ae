"""A model that is an executable, and calls rain_step. docs/programs.md has the whole story."""
