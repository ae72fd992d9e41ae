"""Trained policies: the functions that set a model's parameters from its state.

`network` defines the neural network, and `policy` wraps it in physical units. `distillation` fits a
short `formula` to a policy, and `exporters` write either for use outside RAIN.
"""
