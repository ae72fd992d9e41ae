"""Show a policy beside the conventional closures, on the twin problems whose truth is known."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rain.reports.tables import Cell, Table
from rain.reports.wording import verdict_sentence
from rain.support.arrays import Array
from rain.support.cli import table
from rain.support.figures import AGENT, CONSTANT, DEFAULT, OBSERVED, new_figure, plain
from rain.verification.statistics import verdict
from rain.verification.twins import Assessment

_COLOURS = (DEFAULT, CONSTANT, "#CC79A7", "#D55E00", "#6A3D9A")


def _scores(assessment: Assessment) -> dict[str, Array]:
    """Return each of the policy's scores, with a value for each seed."""
    outcomes = list(assessment.agents.values())
    return {name: np.array([each.scores[name] for each in outcomes]) for name in outcomes[0].scores}


def closures_table(name: str, label: str, assessment: Assessment) -> Table:
    """Return a table of the policy's scores, above those of the conventional closures."""
    scores = _scores(assessment)
    seeds = len(assessment.agents)

    def over_seeds(title: str, statistic: Callable[[Array], Any]) -> list[Cell]:
        return [title, *(float(statistic(values)) for values in scores.values())]

    if seeds == 1:
        rows = [over_seeds(f"{label}, one seed", assessment.summary)]
    else:
        title = f"{label}, {assessment.summary.__name__} of {seeds} seeds"
        rows = [
            over_seeds(title, assessment.summary),
            over_seeds("  lowest", np.min),
            over_seeds("  highest", np.max),
        ]
    others = dict(assessment.conventional)
    if assessment.truth.scores:
        others["Truth"] = assessment.truth
    baselines = tuple([title, *map(each.scores.get, scores)] for title, each in others.items())
    caption = (
        "Free runs with the policy, and with conventional closures fitted to the same data. Lower "
        "is better, unless the truth has a value to match. A score of inf means that a run blew up."
    )
    return Table(f"{name}-closures", caption, ["Closure", *scores], rows, baselines)


def comparisons(assessment: Assessment) -> Iterator[str]:
    """Say, for each score, whether the policy beats the best of the conventional closures."""
    for name, values in _scores(assessment).items():
        ideal = assessment.truth.scores.get(name, 0.0)
        misses = {
            closure: abs(outcome.scores[name] - ideal)
            for closure, outcome in assessment.conventional.items()
        }
        rival = min(misses, key=misses.__getitem__)
        # A verdict takes higher to be better, and NaN to be a failure.
        merits = np.where(np.isfinite(values), -abs(values - ideal), np.nan)
        outcome = verdict(merits, -misses[rival])
        baseline = f"the best conventional closure ({rival})"
        yield f"{name}: {verdict_sentence(outcome, 'the policy', baseline)}"


def closures_text(label: str, assessment: Assessment) -> str:
    """Return the table and the comparisons, for a terminal."""
    scores = closures_table("", label, assessment)
    rows = [scores.columns, *(scores.text(row) for row in (*scores.rows, *scores.baselines))]
    return "\n".join([table(rows), "", *comparisons(assessment)])


def _draw_curves(axes: Axes, assessment: Assessment, label: str, curve: str, x: Array) -> None:
    """Draw one curve for each closure. The policy's is the median and the range of its seeds."""
    for (name, each), colour in zip(assessment.conventional.items(), _COLOURS, strict=False):
        axes.plot(x, each.curves[curve], color=colour, linewidth=1, label=name)
    seeds = np.array([each.curves[curve] for each in assessment.agents.values()])
    axes.fill_between(x, seeds.min(0), seeds.max(0), color=AGENT, alpha=0.25, linewidth=0)
    axes.plot(x, np.median(seeds, 0), color=AGENT, linewidth=2, label=plain(label))
    if curve in assessment.truth.curves:
        axes.plot(
            x, assessment.truth.curves[curve], "--", color=OBSERVED, linewidth=1.2, label="Truth"
        )
    axes.grid(alpha=0.25)


def _draw_lorenz96(figure: Figure, assessment: Assessment, label: str) -> None:
    from rain.verification.twins.lorenz96 import BINS, LEAD_STEPS

    forecast, *climates = figure.subplots(1, 3)
    lead_times = np.arange(1, LEAD_STEPS + 1) / LEAD_STEPS  # a forecast lasts one time unit
    _draw_curves(forecast, assessment, label, "forecast", lead_times)
    forecast.set(
        title="Forecast error", xlabel="lead time", ylabel="RMSE of X", ylim=(0, 3), xlim=(0, 1)
    )
    for axes, (name, shares) in zip(climates, assessment.truth.curves.items(), strict=True):
        centres = (BINS[1:] + BINS[:-1]) / 2
        _draw_curves(axes, assessment, label, name, centres)
        visited = centres[shares > 0]
        axes.set(
            title=name,
            xlabel="X",
            ylabel="share in a bin of 0.5",
            xlim=(visited[0] - 3, visited[-1] + 3),
        )


def _draw_ice_albedo(figure: Figure, assessment: Assessment, label: str) -> None:
    from rain.models.ice_albedo import LATITUDES

    titles = {
        "error": "Error of the free climate",
        "warming": "Warming under 4 W/m², never trained on",
    }
    for axes, (curve, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        _draw_curves(axes, assessment, label, curve, LATITUDES)
        axes.set(
            title=title,
            xlabel="latitude (°N)",
            ylabel="K",
            ylim=(0, None),
            xticks=range(-90, 91, 30),
        )


_DRAWINGS = {"lorenz96": _draw_lorenz96, "ice_albedo": _draw_ice_albedo}


def closures_figure(twin: str, label: str, assessment: Assessment) -> tuple[Figure, str]:
    """Return the figure of a twin's free runs, and its caption."""
    figure = new_figure(11, 4.2)
    _DRAWINGS[twin](figure, assessment, label)
    entries = figure.axes[-1].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
    caption = "Free runs under each closure."
    if len(assessment.agents) > 1:
        caption += " The policy's line is the median of its seeds, and its band is their range."
    return figure, caption
