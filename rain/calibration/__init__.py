"""Find which constants, or which few weights, make a run's residuals least, and how sure that is.

A `Family` turns some numbers into a controller. An `Evaluator` plays them, within a budget. Each
module in `methods` chooses which numbers to try next, and `search.tune` chooses the method.
"""
