"""Describe where and when a model's values are: its axes, grid cells, calendar and clock."""
