"""Run a step function, which is written for one seed, over all the seeds of a run.

`state` holds the seeds' tensors, and `functional` has the pieces that step functions are made of.
`runner` calls a function eagerly, or has `tracing` record it as a graph and `cpp` compile that.
"""
