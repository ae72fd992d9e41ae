"""Simulators, which run a user's model and exchange parameters and values with it.

`simulator` defines the interface. The `python` package implements it for a model in this process,
and the `program` package for a compiled model.
"""
