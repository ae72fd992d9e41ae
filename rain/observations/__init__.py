"""Read observations from files or xarray objects, and turn them into a model's target.

- `sources` finds the files and unpacks archives.
- `tables` reads temperature profiles from text and spreadsheets.
- `grids` reads the places, levels and times of a field in NetCDF or xarray.
- `column` reduces either kind to the target of the radiative-convective column.
- `matching` puts any field on the grid and the clock of a user's own model.

Many error messages here are clauses about the file, such as "it holds no temperatures". The caller
puts the file's name in front.
"""

from rain.observations.column.loading import load_target
from rain.observations.column.target_file import write_target

__all__ = ["load_target", "write_target"]
