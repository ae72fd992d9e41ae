"""Hyperparameter searches: Ray Tune drives Optuna, and the driver keeps the records."""
