"""A user's observations, as the temperature target of the RCE column."""

from rain.observations.loading import load_target
from rain.observations.target_file import write_target

__all__ = ["load_target", "write_target"]
