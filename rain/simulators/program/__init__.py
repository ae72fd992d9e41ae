"""A model that is an executable, and calls rain_step."""
