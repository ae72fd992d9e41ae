"""Read labelled fields into rows on a model's grid, clock and units.

The time axis is matched first, so that only the times which are scored need be read. Those are read
a block at a time. Each block is checked, regridded, converted, and added to its rows.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rain.coordinates.coarsening import Coarsening
from rain.coordinates.fields import STD, Field
from rain.coordinates.timeframe import Timeframe
from rain.observations.grids.labelled import LabelledField
from rain.observations.grids.times import Times
from rain.observations.matching.by_date import by_date
from rain.observations.matching.by_position import undated, without_clock
from rain.observations.matching.conversion import (
    Conversion,
    calendar_factors,
    chosen_conversion,
    conversion_of_spread,
)
from rain.observations.matching.fill_values import check_blocks, check_values
from rain.observations.matching.findings import Findings
from rain.observations.matching.for_hindcasts import for_hindcasts
from rain.observations.matching.holding_out import HoldOut
from rain.observations.matching.observations import Observations
from rain.observations.matching.record import Record
from rain.observations.matching.schedule import Schedule
from rain.observations.matching.space import placing
from rain.support.arrays import Array
from rain.support.cores import require_memory
from rain.support.errors import RainError

_WORKING_BYTES = 60  # for each value that is being regridded
_ROW_BYTES = 3 * 8  # for each value of the result: room for three arrays of float64
_LEAST_TIME = 0.5  # the share of a model step that shorter periods must cover, for it to be scored


def _joined_times(all_times: Sequence[Times]) -> Times:
    """Return the times of several files, end to end."""
    first = all_times[0]
    if len(all_times) == 1:
        return first
    if any(each.stamps is None for each in all_times):
        raise RainError("it is in several files, and not all have dates. Join them yourself.")
    if len({each.calendar for each in all_times}) > 1:
        raise RainError("its files are on different calendars. Convert them to one.")
    have_bounds = all(each.bounds is not None for each in all_times)
    return replace(
        first,
        dimension=first.dimension or "time",
        count=sum(each.count for each in all_times),
        stamps=np.concatenate([each.stamps for each in all_times]),
        bounds=np.concatenate([each.bounds for each in all_times]) if have_bounds else None,
    )


def _schedule(times: Times, given: Observations, frame: Timeframe, findings: Findings) -> Schedule:
    """Match the time axis in whichever way the target's dates and the model's clock allow."""
    if times.is_assumed:
        findings.cautions.append(
            "its months have no labels, so January is taken to be first. Add them."
        )
    is_date_useless = times.count == 1 and (frame.clock is None or frame.is_hindcast)
    if times.stamps is None or is_date_useless:
        return undated(times, frame, findings)
    if frame.clock is None:
        return without_clock(times, frame, findings)
    if frame.is_hindcast:
        return for_hindcasts(times, given, frame, findings)
    return by_date(times, given, frame, findings)


class _RowSums:
    """Running sums that average a source's times into a target's rows, in the model's units."""

    def __init__(
        self, schedule: Schedule, given: Observations, model: Field, findings: Findings
    ) -> None:
        self._mixture = schedule.mixture.tocsc()
        self._seconds = schedule.seconds
        self._given = given
        self._model = model
        self._findings = findings
        shape = self._mixture.shape[0], model.size
        require_memory(
            _ROW_BYTES * shape[0] * shape[1],
            f"putting its {shape[0]:,} times on the model's grid",
            "Shorten the record, or use fewer points",
        )
        self._totals = np.zeros(shape)
        are_counts = (self._mixture.data == 1).all()  # which single precision holds exactly
        self._weights = np.zeros(shape, np.float32 if are_counts else float)
        self.conversions: dict[str, Conversion] = {}

    def add(self, times: Array, values: Array, source: LabelledField) -> None:
        """Add values of the shape (time, model's value), which are the source's at some `times`."""
        is_present = ~np.isnan(values)
        if not is_present.any():
            return
        is_certain = self._given.units is not None
        units = source.units if self._given.units is None else self._given.units
        method = source.spread_method
        if method == "variance":
            values = np.sqrt(np.maximum(values, 0.0))
        if units not in self.conversions and self._model.statistic == STD:
            wanted = self._model.units
            self.conversions[units] = conversion_of_spread(units, wanted, method, self._findings)
        if units not in self.conversions:
            self.conversions[units] = chosen_conversion(
                values, units, self._model.units, self._findings, is_certain, source.array.attrs
            )
        conversion = self.conversions[units]
        values = values * conversion.factor + conversion.offset
        if self._seconds is not None and conversion.factor != 1:
            values = (
                values * calendar_factors(units, self._model.units, self._seconds[times])[:, None]
            )
        shares = self._mixture[:, times].tocsr()
        rows = np.flatnonzero(np.diff(shares.indptr))  # those that these times count towards
        self._totals[rows] += shares[rows] @ np.where(is_present, values, 0.0)
        self._weights[rows] += shares[rows] @ is_present.astype(float)

    def means(self) -> Array:
        """Return the rows. The sums are divided in place, so this can be called only once."""
        self._weights[self._weights < _LEAST_TIME - 1e-6] = np.nan
        self._totals /= self._weights
        return self._totals


def _same_coarsening(first: Coarsening | None, second: Coarsening | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(first.cells, second.cells)


def _note_cover(record: Record, findings: Findings) -> None:
    """Tell the user if some of the model's places are never observed."""
    is_observed = ~np.isnan(record.rows).all(0)
    if record.held_out is not None:
        is_observed |= ~np.isnan(record.held_out).all(0)
    observed = float(np.mean(is_observed))
    if not observed:
        findings.cautions.append("it has no value at the model's places, so it is not scored.")
    elif observed < 1:
        findings.notes.append(f"observed at {100 * observed:.3g}% of the model's places")


def read_record(
    fields: Sequence[LabelledField],
    given: Observations,
    model: Field,
    frame: Timeframe,
    findings: Findings,
    hold_out: HoldOut | None = None,
) -> Record:
    """Read the observations of one quantity, and match them with the model.

    Args:
        fields: The variable in each of the source's files. Together they are one record.
        given: What the user said about the source.
        model: The model's quantity, with all its axes and its units.
        frame: The steps of an episode, and the model's clock.
        findings: Where to note what was found, and to warn of what was assumed.
        hold_out: The mask of the observations that training must not see.
    """
    all_times = _joined_times([field.times for field in fields])
    schedule = _schedule(all_times, given, frame, findings)
    trained = _RowSums(schedule, given, model, findings)
    held = _RowSums(schedule, given, model, Findings("")) if hold_out else None
    mask_on_model = hold_out.on(model.coordinates, all_times) if hold_out else None
    is_wanted = np.diff(schedule.mixture.tocsc().indptr) > 0
    coarsenings: list[Coarsening | None] = []
    first = 0  # the index of each file's first time, among those of all the files
    for field in fields:
        wanted = np.flatnonzero(is_wanted[first : first + field.times.count])
        if len(wanted):
            at_one_time = field.array.size // field.times.count
            require_memory(
                _WORKING_BYTES * at_one_time,
                f"regridding its {at_one_time:,} values at one time",
                "Coarsen it, as with cdo remapcon",
            )
            place = placing(field, model.coordinates, findings, may_broadcast=False)
            coarsenings.append(place.coarsening)
            findings.cautions += field.cautions
            hidden_cells = None
            if hold_out and mask_on_model:
                hidden_cells = hold_out.on_source(field, all_times, mask_on_model, place)
            for times, slab, block in field.blocks(wanted):
                check_values(block.values, findings)
                if times[0] == wanted[0]:
                    check_blocks(block.values, findings)
                values = place(block, slab)[times - times[0]]
                if not (held and mask_on_model and hidden_cells):
                    trained.add(first + times, values, field)
                    continue
                is_held = mask_on_model.at(first + times)
                covered = first + np.arange(times[0], times[-1] + 1)
                blanked = hidden_cells.blanked(block, covered, slab)
                unheld_values = place(blanked, slab)[times - times[0]]
                trained.add(first + times, np.where(is_held, np.nan, unheld_values), field)
                # Held-out values must not decide how those for training are converted.
                held.conversions |= trained.conversions
                held.add(first + times, np.where(is_held, values, np.nan), field)
            field.dataset.close()
        first += field.times.count
    if not all(_same_coarsening(coarsenings[0], each) for each in coarsenings):
        raise RainError("its files are on different grids. Put them on one.")
    record = Record(
        trained.means(),
        schedule,
        coarsenings[0],
        held.means() if held else None,
        is_climatology=schedule.is_time_mean or bool(given.climatology),
    )
    _note_cover(record, findings)
    return record


def read_fixed(field: LabelledField, model: Field, findings: Findings) -> Array:
    """Return values that do not vary in time, such as weights, on a model's axes."""
    if field.times.count > 1:
        raise RainError(f"it must be fixed in time, and varies along '{field.times.dimension}'.")
    place = placing(field, model.coordinates, findings, may_broadcast=True)
    values = field.read({})
    check_values(values.values, findings)
    return place(values, {})[0]
