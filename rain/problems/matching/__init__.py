"""Lay a user's target and weights, in whatever form, over the scored quantities."""
