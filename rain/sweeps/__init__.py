"""Sweeps, which are searches for an algorithm's best hyperparameters.

Optuna suggests each trial's values, and Ray Tune runs the trials in worker processes. The process
that the user started, which Ray calls the driver, keeps all the records.
"""
