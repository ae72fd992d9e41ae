"""Tune what a policy is compared with, and know whether a problem is still the same.

The baselines are default physics, the best constant, the constant that is best once the model has
settled, and a linear rule. They are cached under the problem's fingerprint.
"""
