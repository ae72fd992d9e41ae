"""Plots, renderers and the report."""
