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
from rain.observations.grids.labelled import LabelledField
from rain.observations.matching.conversion import chosen_conversion
from rain.observations.matching.findings import Findings
from rain.observations.matching.inputs import UNNAMED, labelled_fields, observations_in
from rain.observations.matching.observations import Observations
from rain.observations.matching.reading import read_fixed, read_record
from rain.observations.matching.record import Record
from rain.problems.matching.lending import axes_to_match, with_lent_axes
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

    def target(self, value: Any, index: int | None, frame: Timeframe, is_own: bool) -> Record:
        if (given := observations_in(value)) is None:
            return super().target(value, index, frame, is_own)
        with self._opened(given, index, "target", is_own) as (sources, model, findings):
            if len(sources) == 1 and _is_bare(sources[0], model):
                rows = plain_rows(sources[0].read({}).values, model.size, "target")
                units = sources[0].units if given.units is None else given.units
                change = chosen_conversion(rows, units, model.units, findings, bool(given.units))
                return Record(rows * change.factor + change.offset)
            model = self._lent(sources[0], model, index, findings)
            return read_record(sources, given, model, frame, findings)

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
