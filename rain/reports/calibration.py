"""Say what a calibration found: in sentences, in tables, and on a page."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rain.calibration.evaluator import Ledger
from rain.calibration.probing import is_noisy
from rain.reports.effect_maps import effects_figure
from rain.reports.html import data_url, write_page
from rain.reports.skill import PARTS
from rain.reports.tables import Cell, Table
from rain.scoring.surface import surface_weights
from rain.support.figures import save_figure
from rain.support.wording import counted, listed
from rain.verification.calibration import (
    EFFECT_SHARE,
    Calibrated,
    effects_on_means,
    effects_on_metrics,
)
from rain.verification.outcomes import amount

FIGURE = "effects.png"
_METHODS = {
    "gauss_newton": "Gauss-Newton steps",
    "kalman": "an ensemble Kalman method",
    "quasi_newton": "a scan and quasi-Newton steps",
    "cma_es": "CMA-ES",
}
_EFFECTS = {"mean": "Mean", "spread": "Spread", "lag1_correlation": "Lag-1"}
_MOST_NAMES = 8  # in a sentence
_FEWEST_SPARE = 3  # observations beyond the parameters, with which their error can be estimated


def constant_rows(found: Calibrated) -> list[dict[str, Any]]:
    """Return the rows of constants.csv. With no observations there is no interval."""
    best = found.constant.constant
    low = high = np.full(len(best), np.nan)
    if found.posterior:
        low, high = found.family.values_at(np.array(found.posterior.interval))
        # Along a ridge, the members that were run may have reached further.
        members = found.family.values_at(found.ensemble.points)
        is_on_ridge = found.posterior.information.is_undetermined
        low = np.minimum(low, np.where(is_on_ridge, members.min(0), best))
        high = np.maximum(high, np.where(is_on_ridge, members.max(0), best))
    columns = zip(found.about.actions, best.tolist(), low.tolist(), high.tolist(), strict=True)
    return [{"parameter": x.name, "best": b, "low": lo, "high": hi} for x, b, lo, hi in columns]


def constants_table(found: Calibrated) -> Table:
    """Return each parameter's best value and interval, beside its default."""
    about = found.about
    rows: list[list[Cell]] = []
    for row, parameter, default in zip(
        constant_rows(found), about.actions, about.default_action, strict=True
    ):
        units = "" if parameter.units == "1" else parameter.units
        rows.append([*row.values(), float(default), units])
    columns = ["Parameter", "Best", "95% low", "95% high", "Default", "Units"]
    return Table("constants", "The calibrated constants.", columns, rows)


def _names(found: Calibrated, indices: Sequence[int] | np.ndarray) -> str:
    names = [found.about.actions[index].name for index in indices]
    if len(names) > _MOST_NAMES:
        names = [*names[: _MOST_NAMES - 1], f"{len(names) - _MOST_NAMES + 1} more"]
    return listed(names)


def _errors(found: Calibrated) -> Iterator[tuple[str, str, str, float, float]]:
    """Yield each variable, its units and part, and its RMS error by default and calibrated."""
    values = {
        (row["controller"], row["variable"], row["part"]): row
        for row in found.skill
        if row["metric"] == "rmse"
    }
    for (controller, variable, part), row in values.items():
        if controller == "default":
            best = values.get(("constant", variable, part), {"value": math.nan})
            yield variable, row["units"], part, row["value"], best["value"]


def _skill_sentences(found: Calibrated) -> Iterator[str]:
    rewarded = {field.name for field in found.about.rewarded}
    for variable, units, part, default, best in _errors(found):
        name = variable if variable in rewarded else f"the watched field {variable}"
        yield (
            f"On the {PARTS[part].replace(' ', '-')} data, the RMS error in {name} goes from "
            f"{amount(default, units)} under default physics to {amount(best, units)}."
        )
    if not found.is_skill_fresh:
        yield (
            "The budget left no runs to measure the skill afresh. These errors are from the "
            "search's own runs, which differ in length and leave out any held-out site."
        )


def _certainty_sentences(found: Calibrated) -> Iterator[str]:
    posterior = found.posterior
    if posterior is None:
        why = "the budget left no runs to measure them"
        if found.about.target is None:
            why = "the problem has no observations"
        yield f"There are no intervals and no ensemble, since {why}."
        return
    for group in posterior.tangled:
        yield (
            f"The observations cannot tell {_names(found, group)} apart: a change in one can be "
            "undone by the rest. Fix one, give a prior, or score another field."
        )
    hardly_seen = np.flatnonzero(posterior.is_hardly_seen)
    if len(hardly_seen):
        yield f"The observations say little or nothing about {_names(found, hardly_seen)}."
    at_bounds = []
    for side, is_there in zip(("lower", "upper"), posterior.at_bounds, strict=True):
        if is_there.any():
            where = (
                f"sits at its {side} bound"
                if is_there.sum() == 1
                else f"sit at their {side} bounds"
            )
            at_bounds.append(f"{_names(found, np.flatnonzero(is_there))} {where}.")
    if at_bounds:
        advice = "Either a bound is too tight, or it makes up for an error elsewhere in the model."
        yield " ".join([*at_bounds, advice])
    if posterior.information.freedom < _FEWEST_SPARE and found.about.observation_errors is None:
        yield (
            "There are hardly more observations than parameters, so the fit cannot show how good "
            "they are, and the intervals may be far out. Give it as rain.Quantity(..., error=)."
        )
    if found.fit.roughness is None and found.about.means:
        yield (
            "The budget left no run to test for chaos. If the model is chaotic, the intervals are "
            "too narrow."
        )
    if not found.about.has_squared_error:
        yield "The constants give the best reward, and the intervals are those of squared errors."
    if not found.ensemble.are_checked:
        yield "The budget left no runs to check the ensemble, which assumes a linear model."


def _response_sentences(found: Calibrated) -> Iterator[str]:
    for name, responses in found.responses.items():
        if responses is None:
            yield f"The budget left no runs for the scenario '{name}'."
            continue
        units = surface_weights(found.about)[1]
        best, *_ = responses.values
        finished = responses.values[np.isfinite(responses.values)]
        if not np.isfinite(best):
            yield f"The calibrated model did not finish the scenario '{name}'."
            continue
        sentence = f"The response to the scenario '{name}' is {amount(best, units)}"
        if len(finished) > 1:
            sentence += (
                f", and from {finished.min():z.3g} to {finished.max():z.3g} across "
                f"{len(finished)} members of the ensemble"
            )
        if not responses.has_settled:
            sentence += f". The budget cut these runs to {responses.steps:,} steps, "
            sentence += "so they may not have settled"
        yield f"{sentence}."


def findings(found: Calibrated, ledger: Ledger) -> list[str]:
    """Return all that a user should know of a calibration, as sentences."""
    because = f", since {found.reason}" if found.reason else ""
    how = [
        f"The search took {counted(found.constant.episodes_tried or 0, 'episode')}, of "
        f"{round(ledger.episodes):,} in all. "
        f"It used {_METHODS.get(found.method, found.method)}{because}."
    ]
    if found.method == "gauss_newton" and found.fit.slopes is not None and is_noisy(found.fit):
        how.append("Chaos hid the slopes of single runs, so it went on with the Kalman method.")
    if found.constant.cut_short:
        how.append(
            "The budget ended it early. Resume with a larger episode_budget for a better fit."
        )
    if ledger.failures:
        how.append(
            f"Of its runs, {len(ledger.failures):,} failed. In the first, {ledger.failures[0]}."
        )
    return [
        *_skill_sentences(found),
        *_certainty_sentences(found),
        *found.prices,
        *_response_sentences(found),
        *how,
    ]


def _skill_table(found: Calibrated) -> Table:
    rows: list[list[Cell]] = [
        [variable, PARTS[part], default, best, "" if units == "1" else units]
        for variable, units, part, default, best in _errors(found)
    ]
    caption = "The RMS error of each variable. Held-out data chose nothing. skill.csv has more."
    return Table(
        "skill", caption, ["Variable", "Part", "Default physics", "Calibrated", "Units"], rows
    )


def _effects_table(found: Calibrated) -> Table:
    by_pair: dict[tuple[str, str], dict[str, float]] = {}
    for row in effects_on_metrics(found):
        by_pair.setdefault((row["parameter"], row["variable"]), {})[row["metric"]] = row["value"]
    rows: list[list[Cell]] = [[*pair, *map(own.get, _EFFECTS)] for pair, own in by_pair.items()]
    caption = (
        f"What raising each parameter by {EFFECT_SHARE:.0%} of its range does to each field, in "
        "that field's units. The spread and the lag-1 correlation are the size and the persistence "
        "of its weather."
    )
    return Table("effects", caption, ["Parameter", "Variable", *_EFFECTS.values()], rows)


def write_report(found: Calibrated, title: str, sentences: Sequence[str], page: Path) -> None:
    """Write a calibration's page, and its figure beside it."""
    pictures = []
    effects = effects_on_means(found)
    figure = None if effects is None else effects_figure(found.about, effects)
    if figure:
        save_figure(figure, page.with_name(FIGURE))
        caption = (
            f"The change in each field's time mean, when a parameter rises by {EFFECT_SHARE:.0%} "
            "of its range. Parameters with like patterns cannot be told apart."
        )
        pictures.append((data_url(page.with_name(FIGURE)), caption))
    write_page(
        "calibration.html",
        page,
        title=title,
        constants=constants_table(found),
        sentences=sentences,
        tables=[each for each in (_skill_table(found), _effects_table(found)) if each.rows],
        figures=pictures,
    )
