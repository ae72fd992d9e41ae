"""The physics of the built-in environments. Each model's module gives its equations and units."""
