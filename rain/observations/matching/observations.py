"""How a user says more about a target than its file does."""

import os
from dataclasses import KW_ONLY, dataclass
from typing import Any

from rain.support.errors import RainError, unknown

_STAMPS = ("start", "middle", "end")


@dataclass(frozen=True, eq=False)
class Observations:
    """A target, or weights, with what its labels leave out or get wrong.

    Args:
        source: A path, a pattern such as "era5/*.nc", a list of them, an xarray object, or numbers.
        variable: The variable's name, where there are several.
        units: Its units, in place of any that it declares.
        climatology: True if it stands for any year, and False if it is a real record. With no
            time axis, True says that it is a time mean, rather than a state to hold at every step.
        stamped: Whether each date is the "start", "middle" or "end" of its period, where there
            are no bounds.

    Example:
        >>> rain.Problem(..., target=rain.Observations("skt.nc", "skt", climatology=True))
        >>> rain.Problem(..., target=rain.Observations(mean_rain, climatology=True))
    """

    source: Any
    variable: str | None = None
    _: KW_ONLY
    units: str | None = None
    climatology: bool | None = None
    stamped: str | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(text, str | None) for text in (self.variable, self.units)):
            raise RainError("The 'variable' and 'units' of rain.Observations must be text.")
        if not isinstance(self.climatology, bool | None):
            raise RainError("The 'climatology' of rain.Observations must be True or False.")
        if self.stamped is not None and self.stamped not in _STAMPS:
            raise unknown("value of 'stamped'", self.stamped, _STAMPS)

    @property
    def paths(self) -> list[str]:
        """The paths or patterns that it names, if it is in files."""
        listed = self.source if isinstance(self.source, list | tuple) else [self.source]
        are_paths = all(isinstance(each, str | os.PathLike) for each in listed)
        return [os.fspath(each) for each in listed] if are_paths else []
