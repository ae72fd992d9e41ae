"""Define `rain.Observations`, with which a user adds to or corrects a target's metadata."""

import os
from dataclasses import KW_ONLY, dataclass
from typing import Any

from rain.support.errors import RainError, unknown_name_error

_STAMPS = ("start", "middle", "end")


@dataclass(frozen=True, eq=False)
class Observations:
    """A target, or weights, together with the facts that its metadata omits or gets wrong.

    A path or an xarray object can be given directly as a problem's `target`. Wrap it in this class
    only to choose a variable, to correct its units, or to say what its dates mean. No file is read
    until the target is matched with a model.

    Args:
        source: Where the values are. This may be a path, a pattern such as `"era5/*.nc"`, a list
            of paths, an xarray or pandas object, a netCDF4 variable, or plain numbers.
        variable: The name of the variable to read. By default, RAIN takes the one that is named
            as the scored quantity is, or else the only one whose units fit.
        units: The true units of the values, such as `"kg m-2 s-1"`. They replace any that the
            source declares. RAIN converts from them to the model's units.
        climatology: `True` if the values stand for any year. Several years are then averaged into
            one, which is repeated. `False` if they are a record of particular dates. By default,
            RAIN decides from the metadata, and warns if it has to guess. For a source with no time
            axis, `True` says that it is a time mean, rather than a state to hold at every step.
        stamped: Where each date lies within the period that its value is a mean over: `"start"`,
            `"middle"` or `"end"`. It is used only if the time axis has no bounds. By default, RAIN
            infers it from the dates.

    Raises:
        RainError: If `variable`, `units`, `climatology` or `stamped` is not one of the above.

    Example:
        Each of these can be the `target` of a `Problem` or a `Program`. The first is a record of
        skin temperature, to be averaged into one seasonal cycle:

        >>> import rain
        >>> skin = rain.Observations("skt.*.nc", "skt", climatology=True)

        These monthly means have misspelt units, and each is dated at the end of its month:

        >>> rainfall = rain.Observations("pr.nc", units="kg m-2 s-1", stamped="end")

        These numbers are to be compared with the model's time mean:

        >>> profile = rain.Observations([288.0, 255.0, 220.0], units="K", climatology=True)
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
            raise unknown_name_error("value of 'stamped'", self.stamped, _STAMPS)

    @property
    def paths(self) -> list[str]:
        """The paths or patterns that `source` names. The list is empty if it is in memory."""
        listed = self.source if isinstance(self.source, list | tuple) else [self.source]
        are_paths = all(isinstance(each, str | os.PathLike) for each in listed)
        return [os.fspath(each) for each in listed] if are_paths else []
