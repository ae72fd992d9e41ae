"""Read a target or weights that have labels, for one scored quantity at a time."""

import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rain.coordinates.fields import MEAN, STD, Field
from rain.coordinates.timeframe import Timeframe
from rain.observations.grids.axes import find_axes
from rain.observations.grids.labelled import LabelledField
from rain.observations.grids.times import Times
from rain.observations.matching.conversion import chosen_conversion, conversion_of_spread
from rain.observations.matching.findings import Findings
from rain.observations.matching.holding_out import HoldOut
from rain.observations.matching.inputs import UNNAMED, labelled_fields, observations_in
from rain.observations.matching.observations import Observations
from rain.observations.matching.reading import read_fixed, read_record
from rain.observations.matching.record import Record
from rain.problems.matching.borrowed_coordinates import axes_to_match, with_lent_axes
from rain.problems.matching.plain_arrays import Matcher, plain_rows
from rain.support.arrays import Array
from rain.support.errors import RainError


def _has_default_names(dimensions: Iterable[Hashable]) -> bool:
    """Return whether all of some dimensions have the names that xarray makes up, such as dim_0."""
    return all(re.fullmatch(r"dim_\d+", str(name)) for name in dimensions)


def _is_bare(source: LabelledField, model: Field) -> bool:
    """Whether an xarray array has nothing but numbers and perhaps units."""
    array = source.array
    if not array.ndim:  # one number is a global mean, if the model has a globe
        has_level = any(axis.is_vertical for axis in model.coordinates) and len(array.coords)
        return not (has_level or any(axis.is_horizontal for axis in model.coordinates))
    if array.coords:
        return False
    is_one_column = array.ndim > 1 and array.size == source.times.count
    return _has_default_names(array.dims) or is_one_column


def _has_named_axes(mask: Any) -> bool:
    return not _has_default_names(getattr(mask, "dims", ()))


def _has_variables(given: Observations) -> bool:
    """Return whether a source is files or a dataset, which can hold several quantities."""
    return bool(given.paths) or hasattr(given.source, "data_vars")


def _on_axes_of(sources: Sequence[LabelledField], mask: Any) -> Any:
    """Give a mask that is only numbers the labels of the target that it has the shape of."""
    like = sources[0].array
    time = sources[0].times.dimension
    if time and np.ndim(mask) < like.ndim:
        like = like.isel({time: 0}, drop=True)
    if np.shape(mask) != like.shape or len(sources) > 1:
        raise RainError(
            f"'hold_out' has no labels, and its shape {np.shape(mask)} is not the target's. Make "
            "it from the target's coordinates, as with (target.lon > 90) & (target.lon < 135)."
        )
    return like.copy(data=np.asarray(mask))


def _origin(given: Observations, sources: Sequence[LabelledField]) -> list[str]:
    """Return a note of which variable and file were read, unless that is obvious."""
    name = sources[0].name
    if len(sources) > 1:
        return [f"{name} in {len(sources):,} files"]
    if given.paths:
        file = Path(given.paths[0]).name
        is_unnamed = name == UNNAMED or name.startswith("__")  # as xarray saves an unnamed array
        return [file if is_unnamed else f"{name} in {file}"]
    return [f"the variable {name}"] if len(getattr(given.source, "data_vars", ())) > 1 else []


@dataclass
class LabelledMatcher(Matcher):
    """A matcher that also reads files and xarray objects, and matches them by their labels.

    If the model has no coordinates, the `layout` gains those of what is read. A relative path is
    looked for in each of the `folders`.
    """

    folders: Sequence[Path] = ()

    def split_by_quantity(self, given: Any, what: str) -> list[Any] | None:
        names = [each.name for each in self.layout.scored]
        if len(names) > 1 and set(names) <= set(getattr(given, "columns", ())):
            return [given[name] for name in names]
        found = observations_in(given)
        if found and _has_variables(found):
            return [given] * len(names)  # from which each takes its own variable
        return super().split_by_quantity(given, what)

    def variable_in(self, given: Any, name: str) -> Any:
        if name in getattr(given, "columns", ()):
            return given[name]
        found = observations_in(given)
        if not (found and _has_variables(found)):
            return None
        named = replace(found, variable=name, units=None)
        try:
            with labelled_fields(named, self.folders, self._quantity(0)):
                return named
        except RainError:  # the files could be read for the other quantities, so they lack it
            return None

    @contextmanager
    def _opened(
        self, given: Observations, index: int | None, what: str, is_own: bool
    ) -> Iterator[tuple[list[LabelledField], Field, Findings]]:
        """Yield the source's fields, the model's quantity, and new findings about the two.

        An error within the block is raised again with the quantity's name in front.
        """
        model = self._quantity(index)
        findings = Findings(f"The {what} for {model.name}")
        self.findings.append(findings)
        wanted = model if what == "target" else replace(model, units="1")
        may_guess = is_own or len(self.layout.scored) == 1
        try:
            with labelled_fields(given, self.folders, wanted, may_guess) as found:
                findings.notes += _origin(given, found)
                yield found, model, findings
        except RainError as error:
            raise RainError(f"The '{what}' for {model.name!r}: {error}") from error

    def _borrow_axes(
        self, source: LabelledField, model: Field, index: int | None, findings: Findings
    ) -> Field:
        """Return the model's quantity, with the source's axes where its own have no labels."""
        axes = axes_to_match(source, model.coordinates, findings)
        if index is not None:
            self.layout = with_lent_axes(self.layout, index, axes)
        return replace(model, coordinates=axes)

    def _holding_out(self, record: Record, mask: Any, index: int | None) -> Record:
        if not _has_named_axes(mask):
            return super()._holding_out(record, None if mask is None else np.asarray(mask), index)
        hold_out = HoldOut.of(mask)
        model = self._quantity(index)
        if find_axes(hold_out.mask) and not any(axis.is_labelled for axis in model.coordinates):
            findings = Findings("The 'hold_out'")
            self.findings.append(findings)
            model = self._borrow_axes(hold_out.mask, model, index, findings)
        count = len(record.rows)
        placed = hold_out.on(model.coordinates, Times("time" if count > 1 else None, count))
        return record.holding_out(placed.at(np.arange(count)))

    def target(
        self, value: Any, index: int | None, frame: Timeframe, is_own: bool, hold_out: Any
    ) -> Record:
        given = observations_in(value)
        if given is None:
            return super().target(value, index, frame, is_own, hold_out)
        with self._opened(given, index, "target", is_own) as (sources, model, findings):
            method = sources[0].spread_method
            if method and index is not None and model.statistic == MEAN:
                model = replace(model, statistic=STD)
                scored = list(self.layout.scored)
                scored[index] = replace(scored[index], statistic=STD)
                self.layout = replace(self.layout, scored=tuple(scored))
            if model.statistic == STD:
                findings.notes.append("a standard deviation in time")
            if len(sources) == 1 and _is_bare(sources[0], model):
                rows = plain_rows(sources[0].read({}).values, model.size, "target")
                rows = np.sqrt(np.maximum(rows, 0.0)) if method == "variance" else rows
                record = Record(rows, is_climatology=bool(given.climatology))
                record = self._holding_out(record, hold_out, index)
                units = sources[0].units if given.units is None else given.units
                if model.statistic == STD:
                    spread = conversion_of_spread(units, model.units, method, findings)
                    return record.scaled(spread.factor, 0.0)
                is_certain = bool(given.units)
                change = chosen_conversion(
                    record.rows, units, model.units, findings, is_certain, sources[0].array.attrs
                )
                return record.scaled(change.factor, change.offset)
            model = self._borrow_axes(sources[0], model, index, findings)
            if hold_out is not None and not _has_named_axes(hold_out):
                hold_out = _on_axes_of(sources, hold_out)
            mask = None if hold_out is None else HoldOut.of(hold_out)
            return read_record(sources, given, model, frame, findings, mask)

    def weights(self, value: Any, index: int, is_own: bool) -> Array:
        given = observations_in(value)
        if given is None:
            return super().weights(value, index, is_own)
        with self._opened(given, index, "weights", is_own) as (sources, model, findings):
            source = sources[0]
            if len(sources) > 1:
                raise RainError("they must be in one file.")
            if _is_bare(source, replace(model, coordinates=())):
                return plain_rows(source.read({}).values, model.size, "weights")
            own_axes = self.layout.scored[index].coordinates
            is_by_point = own_axes and self.layout.leading == (source.array.size,)
            if is_by_point and not any(axis.is_labelled for axis in own_axes):
                points = replace(model, coordinates=self.layout.point_axes)
                matched = self._borrow_axes(source, points, None, findings)
            else:
                matched = self._borrow_axes(source, model, index, findings)
            weights = read_fixed(source, matched, findings)
            if np.isnan(weights).any():
                findings.notes.append(f"{np.isnan(weights).sum():,} values missing, taken as 0")
            values_per_weight = model.size // matched.size
            return np.nan_to_num(weights).repeat(values_per_weight)[None]
