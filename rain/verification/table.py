"""The rows of verification.csv: each figure that `rain verify` measured, for each controller."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rain.scoring.controllers import AGENT, CONSTANT, FORMULA, SETTLED_CONSTANT
from rain.scoring.surface import surface_weights
from rain.verification.measurements import Measurements
from rain.verification.variability import STATISTICS

# These are stored in verification.csv.
COLUMNS = ("controller", "seed", "check", "value", "units", "detail")
TUNED_WHEN_SETTLED = "tuned for the settled climate"
_TUNED_FOR_RETURN = "tuned for the return"

_Entry = tuple[str, float, str, str]  # the last four columns


def _response_entries(measured: Measurements, copy: int) -> Iterator[_Entry]:
    """Yield the responses, their standard errors, and the change in each of several time means."""
    about = measured.description
    fields = about.fields_of("states")
    for name in measured.scenarios:
        yield "response", measured.response(name)[copy], surface_weights(about)[1], name
    for name in measured.scenarios:
        if noise := measured.response_noise(name, [copy]):
            yield "response_error", noise, surface_weights(about)[1], name
        if about.means and len(fields) > 1:
            for field in fields:
                change = measured.response(name, field.name)[copy]
                units = surface_weights(about, field.name)[1]
                yield "change", change, units, f"{name}: {field.name}"


def _entries(measured: Measurements, copy: int) -> Iterator[_Entry]:
    """Yield one controller's results. A table shows only the first entry of each check."""
    about = measured.description
    error_units = measured.error_units[1]
    name, _ = measured.lineup.labels[copy]
    settled = measured.copy_of(SETTLED_CONSTANT)
    detail = ""
    if name == CONSTANT and settled is not None:
        yield "settled_error", measured.errors[settled], error_units, TUNED_WHEN_SETTLED
        detail = _TUNED_FOR_RETURN
    yield "settled_error", measured.errors[copy], error_units, detail
    yield from _response_entries(measured, copy)
    yield "drift", measured.drifts[copy], error_units, ""
    for quantity in measured.variabilities:
        for check, value in zip(STATISTICS, quantity.of([copy]), strict=True):
            units = quantity.field.units if check == "spread" else "1"
            yield check, value, units, quantity.field.name
    for check, values, units in (
        ("flicker", measured.flickers, "range/step"),
        ("saturation", measured.saturations, "1"),
    ):
        for index in np.argsort(-values[copy], kind="stable"):  # the worst parameter first
            yield check, values[copy, index], units, about.actions[index].name
    if name in (AGENT, FORMULA):
        for climate, run in {"unchanged": measured.control, **measured.scenarios}.items():
            yield "extrapolation", run.outside[copy], "1", climate
    yield "return", measured.returns[copy], about.reward_units, "whole episode"
    yield "return", measured.spin_up_returns[copy], about.reward_units, "first quarter"


def rows(measured: Measurements) -> list[dict[str, Any]]:
    """Return the rows of verification.csv. A value is NaN if it could not be measured."""
    return [
        dict(zip(COLUMNS, (name, seed, check, float(value), units, detail), strict=True))
        for copy, (name, seed) in enumerate(measured.lineup.labels)
        if name != SETTLED_CONSTANT
        for check, value, units, detail in _entries(measured, copy)
    ]
