"""Environments: models as reinforcement-learning libraries see them.

`registry` has the built-in ids, and `factory` makes the model for an id or for a user's code.
`gym_env` and `torchrl_env` offer RAIN's models to those libraries. `gym_model`, `gym_copy` and
`from_torchrl` go the other way, and let RAIN train on the libraries' environments.
"""
