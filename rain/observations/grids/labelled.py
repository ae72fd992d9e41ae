"""Wrap a variable that is still on disk, with its units, times and valid range.

Every reader of gridded observations starts from a `LabelledField`.
"""

import math
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import xarray as xr

from rain.observations import netcdf
from rain.observations.grids.times import Times, find_times
from rain.observations.grids.variables import Slab, attribute, cut
from rain.support.arrays import Array
from rain.support.errors import RainError

MOST_POINTS = 100_000_000  # a global grid of 3 km has 84 million
MOST_VALUES_AT_ONE_TIME = 300_000_000  # ERA5 on all of its 137 levels has half as many
_QUICKLY_READ = 50_000_000  # values
_BEST_COMPRESSION = 2000  # twice what deflate can reach, so the rest was never written
_PROBES = 12  # times that are sampled to tell whether a large field is empty
_PROBE_WIDTH = 1500  # points along each axis
# The valid range is checked at every time of a field with fewer values and times than these.
_FEW_VALUES = 100_000
_FEW_TIMES = 500
_UNPACKED_SHARE = 0.1  # of a valid range in integers, within which values cannot be in its units
_STALE_SHARE = 0.9  # a valid range that excludes more of the values than this is ignored


@dataclass(frozen=True, eq=False)
class LabelledField:
    """One variable of a decoded dataset."""

    dataset: xr.Dataset
    name: str
    is_timeless: bool = False  # whether to ignore its dates, as those of a balloon's ascent

    @cached_property
    def array(self) -> xr.DataArray:
        """The variable, unread."""
        return self.dataset[self.name]

    @property
    def units(self) -> str:
        """The variable's `units` attribute, which is empty if it has none."""
        return attribute(self.array, "units")

    @property
    def spread_method(self) -> str:
        """What `cell_methods` calls the values if they are a spread in time, or else ""."""
        declared = attribute(self.array, "cell_methods").lower()
        found = re.search(r"\btime:\s*(?:\w+:\s*)*(standard_deviation|variance)\b", declared)
        return found[1] if found else ""

    @cached_property
    def times(self) -> Times:
        """The variable's time axis."""
        return Times(None, 1) if self.is_timeless else find_times(self.dataset, self.array)

    def _probe(self, index: int) -> np.ndarray:
        """Return a sample of the values at one time, from the middle of the grid."""
        slab = {
            name: slice(max(size - _PROBE_WIDTH, 0) // 2, (size + _PROBE_WIDTH) // 2)
            for name, size in self.array.sizes.items()
        }
        if self.times.dimension:
            slab[self.times.dimension] = slice(index, index + 1)
        return cut(self.array.variable, slab).values

    def require_readable(self) -> None:
        """Raise if the variable is too large or holds nothing, without reading much of it."""
        sizes = self.array.sizes
        shape = " x ".join(f"{size:,}" for size in sizes.values())
        if not self.array.size:
            raise RainError(f"'{self.name}' is empty. Check that it was written to the end.")
        in_space = sorted(size for name, size in sizes.items() if name != self.times.dimension)
        points = math.prod(in_space[-2:])  # the two longest axes are taken to be horizontal
        if math.prod(in_space) > MOST_VALUES_AT_ONE_TIME or points > MOST_POINTS:
            raise RainError(
                f"'{self.name}' has the shape {shape}. The limits are {MOST_POINTS:,} points, and "
                f"{MOST_VALUES_AT_ONE_TIME:,} values at one time. Coarsen it, as with cdo remapcon."
            )
        if self.array.size <= _QUICKLY_READ:
            return
        file_bytes = self.dataset.encoding.get(netcdf.FILE_BYTES, math.inf)
        probed = np.unique(np.linspace(0, self.times.count - 1, _PROBES).astype(int))
        is_unwritten = self.array.size > _BEST_COMPRESSION * file_bytes
        is_long = len(probed) == _PROBES
        if is_unwritten or (is_long and all(np.isnan(self._probe(i)).all() for i in probed)):
            raise RainError(
                f"'{self.name}' has the shape {shape}, and is empty or nearly so. "
                "Fetch it again, or keep only the times that hold values."
            )

    @cached_property
    def _valid_range(self) -> tuple[float, float] | None:
        """The least and greatest valid value once unpacked, or None if the attributes give none."""
        attributes = self.array.attrs
        encoding = self.array.encoding
        ends = [attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)]
        given = list(np.ravel(attributes.get("valid_range", ends)))
        if len(given) != 2 or not all(isinstance(end, np.number) for end in given):
            return None
        limits = np.array(given, float)
        if np.isinf(limits).all():
            return None
        keys = attributes.keys() & {"valid_range", "valid_min", "valid_max"}
        scale = encoding.get("scale_factor", 1)
        offset = encoding.get("add_offset", 0)
        # CF gives the range of packed values. Some files give it unpacked, and then as floats.
        is_packed_as_floats = np.dtype(encoding.get("dtype", float)).kind == "f"
        is_range_in_integers = all(np.asarray(attributes[key]).dtype.kind in "iu" for key in keys)
        if is_packed_as_floats or is_range_in_integers:
            limits = np.sort(limits * scale + offset)
        margin = 1e-6 * abs(limits)  # for single precision
        return limits[0] - margin[0], limits[1] + margin[1]

    @cached_property
    def has_stale_range(self) -> bool:
        """Whether the valid range would hide nearly every value, as after a change of units."""
        if self._valid_range is None:
            return False
        count = self.times.count
        is_small = self.array.size < _FEW_VALUES and count < _FEW_TIMES
        probed = range(count) if is_small else (0, count - 1)
        values = np.concatenate([self._probe(index).ravel() for index in probed])
        values = np.unique(values[~np.isnan(values)])  # a marker counts once, however common
        low, high = self._valid_range
        is_outside = (values < low) | (values > high)
        return len(values) > 2 and bool(np.mean(is_outside) > _STALE_SHARE)

    @property
    def _has_lost_packing(self) -> bool:
        """Whether the valid range is of packed integers whose scale is gone, as after `where`."""
        ends = [self.array.attrs.get(key) for key in ("valid_range", "valid_min", "valid_max")]
        kinds = [np.asarray(end).dtype for end in ends if end is not None]
        is_packed = any(kind.kind in "iu" and kind.itemsize <= 2 for kind in kinds)
        if not is_packed or "scale_factor" in self.array.encoding:
            return False
        values = np.nan_to_num(self._probe(0))
        reach = max(abs(np.asarray(end, float)).max() for end in ends if end is not None)
        return bool((values % 1).any() and abs(values).max() < _UNPACKED_SHARE * reach)

    @property
    def cautions(self) -> list[str]:
        """Warnings for the user about the variable's attributes."""
        found = []
        if self.has_stale_range:
            found.append(
                f"The valid range of '{self.name}' excludes nearly all of it, so it is ignored."
            )
        elif self._has_lost_packing:
            found.append(
                "its valid range is of packed values whose scale_factor has been lost, so any flag "
                "beyond it is scored. Give the file itself, or make such flags NaN."
            )
        methods = re.sub(r"\(.*?\)", "", attribute(self.array, "cell_methods").lower())
        if part := re.search(r"\bwhere (?!all_area_types)(\w+)(?! over all_area_types)\b", methods):
            found.append(
                f"each value is a mean over only the {part[1]} in its cell. Make sure that the "
                "model's is too."
            )
        in_space = re.search(r"\b(?:area|lat\w*|lon\w*):\s*(?:\w+:\s*)*(\w+)\b(?!:)", methods)
        if in_space and in_space[1] not in ("mean", "point"):
            found.append(
                f"each value is a {in_space[1]} over its cell, and is regridded as a mean. Make "
                "sure that the model's is the same thing."
            )
        return found

    def read(self, slab: Slab) -> xr.Variable:
        """Read a slab of the variable, with NaN for whatever is missing or out of range."""
        block = cut(self.array.variable, slab)
        if self._valid_range is None or self.has_stale_range:
            return block
        low, high = self._valid_range
        values = block.values
        return block.copy(data=np.where((values < low) | (values > high), np.nan, values))

    def blocks(
        self, wanted: Array, cut_along: Sequence[Hashable] = ()
    ) -> Iterator[tuple[Array, Slab, xr.Variable]]:
        """Read the `wanted` times, in blocks that are small enough for memory.

        If one time is too large for a block, it is cut along the dimensions `cut_along`.

        Yields:
            The indices of the wanted times in a block, the slab from the first of them to the last,
                and the values in that slab.
        """
        size = self.array.size // self.times.count
        at_once = max(1, netcdf.SLAB_VALUES // size)
        pieces: list[list[slice]] = []
        for name in cut_along:
            length = self.array.sizes[name]
            size //= length
            step = max(1, netcdf.SLAB_VALUES // size)
            pieces.append([slice(start, start + step) for start in range(0, length, step)])
        for block, *slices in product(np.unique(wanted // at_once), *pieces):
            times = wanted[wanted // at_once == block]
            slab = dict(zip(cut_along, slices, strict=True))
            if self.times.dimension:
                slab[self.times.dimension] = slice(times[0], times[-1] + 1)
            yield times, slab, self.read(slab)
