"""Read a target or weights that have labels, for one scored quantity at a time."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rain.coordinates.fields import Field
from rain.coordinates.timeframe import Timeframe
from rain.observations.grids.axes import find_axes
from rain.observations.grids.labelled import LabelledField
from rain.observations.grids.times import Times
from rain.observations.matching.conversion import chosen_conversion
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


def _is_bare(source: LabelledField, model: Field) -> bool:
    """Whether an xarray array has nothing but numbers and perhaps units."""
    array = source.array
    if not array.ndim:  # one number is a global mean, if the model has a globe
        has_level = any(axis.is_vertical for axis in model.coordinates) and len(array.coords)
        return not (has_level or any(axis.is_horizontal for axis in model.coordinates))
    is_unnamed = all(re.fullmatch(r"dim_\d+", str(name)) for name in array.dims)
    is_one_column = array.ndim > 1 and array.size == source.times.count and not array.coords
    return (is_unnamed and not array.coords) or is_one_column


def _has_coordinates(mask: Any) -> bool:
    """Whether a mask has names for its axes, at least."""
    return not all(re.fullmatch(r"dim_\d+", str(name)) for name in getattr(mask, "dims", ()))


def _on_axes_of(sources: Sequence[LabelledField], mask: Any) -> Any:
    """Give a mask that is only numbers the labels of the target that it has the shape of."""
    like = sources[0].array
    if (time := sources[0].times.dimension) and np.ndim(mask) < like.ndim:
        like = like.isel({time: 0}, drop=True)
    if np.shape(mask) != like.shape or len(sources) > 1:
        raise RainError(
            f"'hold_out' has no labels, and its shape {np.shape(mask)} is not the target's. Make "
            "it from the target's coordinates, as with (target.lon > 90) & (target.lon < 135)."
        )
    return like.copy(data=np.asarray(mask))


def _origin(given: Observations, sources: Sequence[LabelledField]) -> list[str]:
    name = sources[0].name
    if len(sources) > 1:
        return [f"{name} in {len(sources):,} files"]
    if given.paths:
        file = Path(given.paths[0]).name
        return [file if name == UNNAMED or name.startswith("__") else f"{name} in {file}"]
    return [f"the variable {name}"] if len(getattr(given.source, "data_vars", ())) > 1 else []


@dataclass
class LabelledMatcher(Matcher):
    """Also reads files and xarray objects. The `layout` gains any coordinates that they lend it."""

    folders: Sequence[Path] = ()

    def shared_out(self, given: Any, what: str) -> list[Any] | None:
        names = [each.name for each in self.layout.scored]
        if len(names) > 1 and set(names) <= set(getattr(given, "columns", ())):
            return [given[name] for name in names]
        found = observations_in(given)
        if found and (found.paths or hasattr(found.source, "data_vars")):
            return [given] * len(names)  # from which each takes its own variable
        return super().shared_out(given, what)

    def variable_in(self, given: Any, name: str) -> Any:
        if name in getattr(given, "columns", ()):
            return given[name]
        found = observations_in(given)
        if not (found and (found.paths or hasattr(found.source, "data_vars"))):
            return None
        named = replace(found, variable=name, units=None)
        try:
            with labelled_fields(named, self.folders, self._model(0)):
                return named
        except RainError:  # the files could be read for the other quantities, so they lack it
            return None

    @contextmanager
    def _opened(
        self, given: Observations, index: int | None, what: str, is_own: bool
    ) -> Iterator[tuple[list[LabelledField], Field, Findings]]:
        model = self._model(index)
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

    def _lent(self, source: LabelledField, model: Field, index: int | None, to: Findings) -> Field:
        axes = axes_to_match(source, model.coordinates, to)
        if index is not None:
            self.layout = with_lent_axes(self.layout, index, axes)
        return replace(model, coordinates=axes)

    def _holding_out(self, record: Record, mask: Any, index: int | None) -> Record:
        if not _has_coordinates(mask):
            return super()._holding_out(record, None if mask is None else np.asarray(mask), index)
        hold_out = HoldOut.of(mask)
        model = self._model(index)
        if find_axes(hold_out.mask) and not any(axis.is_labelled for axis in model.coordinates):
            self.findings.append(findings := Findings("The 'hold_out'"))
            model = self._lent(hold_out.mask, model, index, findings)
        count = len(record.rows)
        placed = hold_out.on(model.coordinates, Times("time" if count > 1 else None, count))
        return record.holding_out(placed.at(np.arange(count)))

    def target(
        self, value: Any, index: int | None, frame: Timeframe, is_own: bool, hold_out: Any
    ) -> Record:
        if (given := observations_in(value)) is None:
            return super().target(value, index, frame, is_own, hold_out)
        with self._opened(given, index, "target", is_own) as (sources, model, findings):
            if len(sources) == 1 and _is_bare(sources[0], model):
                rows = plain_rows(sources[0].read({}).values, model.size, "target")
                record = Record(rows, is_climatology=bool(given.climatology))
                record = self._holding_out(record, hold_out, index)
                units = sources[0].units if given.units is None else given.units
                is_certain = bool(given.units)
                change = chosen_conversion(record.rows, units, model.units, findings, is_certain)
                return record.scaled(change.factor, change.offset)
            model = self._lent(sources[0], model, index, findings)
            if hold_out is not None and not _has_coordinates(hold_out):
                hold_out = _on_axes_of(sources, hold_out)
            mask = None if hold_out is None else HoldOut.of(hold_out)
            return read_record(sources, given, model, frame, findings, mask)

    def weights(self, value: Any, index: int, is_own: bool) -> Array:
        if (given := observations_in(value)) is None:
            return super().weights(value, index, is_own)
        with self._opened(given, index, "weights", is_own) as (sources, model, findings):
            source = sources[0]
            if len(sources) > 1:
                raise RainError("they must be in one file.")
            if _is_bare(source, replace(model, coordinates=())):
                return plain_rows(source.read({}).values, model.size, "weights")
            own = self.layout.scored[index].coordinates
            is_by_point = own and self.layout.leading == (source.array.size,)
            if is_by_point and not any(axis.is_labelled for axis in own):
                matched = self._lent(
                    source, replace(model, coordinates=self.layout.point_axes), None, findings
                )
            else:
                matched = self._lent(source, model, index, findings)
            weights = read_fixed(source, matched, findings)
            if np.isnan(weights).any():
                findings.notes.append(f"{np.isnan(weights).sum():,} values missing, taken as 0")
            return np.nan_to_num(weights).repeat(model.size // matched.size)[None]
