"""The base classes and the machinery that the algorithms share.

Each class builds on the one before it:

- `learner.Learner` holds every seed's weights, and lends them to a TorchRL loss.
- `agent.Agent` adds the environments, evaluation, and saving and restoring.
- `lightning_module.Algorithm` adds the hooks that Lightning's Trainer calls.
- `actor_critic`, `off_policy` and `on_policy` add the training loop of each family of algorithms.
"""
