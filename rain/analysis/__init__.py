"""Baselines, the paper's scoring and statistics over seeds."""
