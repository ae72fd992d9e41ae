"""Run a Python model: a climlab process, or any object with a `step_forward` method.

As in climlab, "process" here means one instance of the model, and not an operating-system process.
"""
