"""Where and when a model's values are: axes, grids and clocks."""
