"""From any file or xarray object to a labelled field, and from that to a model's target."""

from rain.observations.column.loading import load_target
from rain.observations.column.target_file import write_target

__all__ = ["load_target", "write_target"]
