"""An agent beside the conventional closures, on the problems whose truth is known."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rain.reports.tables import Cell, Table
from rain.support.arrays import Array
from rain.support.cli import table
from rain.support.figures import AGENT, CONSTANT, DEFAULT, OBSERVED, new_figure, plain
from rain.verification.statistics import Verdict, verdict
from rain.verification.twins import Assessment

_COLOURS = (DEFAULT, CONSTANT, "#CC79A7", "#D55E00", "#6A3D9A")


def _scores(found: Assessment) -> dict[str, Array]:
    """Return each score, by seed."""
    outcomes = list(found.agents.values())
    return {name: np.array([each.scores[name] for each in outcomes]) for name in outcomes[0].scores}


def closures_table(name: str, label: str, found: Assessment) -> Table:
    """Set the agent's scores above those of the conventional closures."""
    scores, count = _scores(found), len(found.agents)
    over = f"{found.summary.__name__} of {count} seeds" if count > 1 else "one seed"
    rows: list[list[Cell]] = [
        [f"{label}, {over}", *(float(found.summary(x)) for x in scores.values())]
    ]
    if count > 1:
        for word, pick in (("lowest", np.min), ("highest", np.max)):
            rows.append([f"  {word}", *(float(pick(x)) for x in scores.values())])
    others = found.conventional | ({"Truth": found.truth} if found.truth.scores else {})
    beside = tuple([key, *map(each.scores.get, scores)] for key, each in others.items())
    caption = "Free runs, beside closures fitted to the same data. inf means that a run blew up."
    return Table(f"{name}-closures", caption, ["Closure", *scores], rows, beside)


def comparisons(found: Assessment) -> Iterator[str]:
    """Say, for each score, whether the strongest fit does as well as the agent."""
    for name, values in _scores(found).items():
        ideal = found.truth.scores.get(name, 0.0)
        misses = {key: abs(each.scores[name] - ideal) for key, each in found.conventional.items()}
        rival = min(misses, key=misses.__getitem__)
        merit = np.where(np.isfinite(values), -abs(values - ideal), np.nan)
        outcome = verdict(merit, -misses[rival])
        remark = (
            "" if outcome is Verdict.BEATS else " As far as these seeds show, a fit does as well."
        )
        yield f"{name}: the agent {outcome} the strongest fit ({rival}).{remark}"


def closures_text(label: str, found: Assessment) -> str:
    """Return the table and the comparisons, for a terminal."""
    scores = closures_table("", label, found)
    rows = [scores.columns, *(scores.text(row) for row in (*scores.rows, *scores.baselines))]
    return "\n".join([table(rows), "", *comparisons(found)])


def _draw(axes: Axes, found: Assessment, label: str, curve: str, x: Array) -> None:
    """Draw a curve of each closure: for the agent, the median and the range of its seeds."""
    for (name, each), colour in zip(found.conventional.items(), _COLOURS, strict=False):
        axes.plot(x, each.curves[curve], color=colour, linewidth=1, label=name)
    seeds = np.array([each.curves[curve] for each in found.agents.values()])
    axes.fill_between(x, seeds.min(0), seeds.max(0), color=AGENT, alpha=0.25, linewidth=0)
    axes.plot(x, np.median(seeds, 0), color=AGENT, linewidth=2, label=plain(label))
    if curve in found.truth.curves:
        axes.plot(x, found.truth.curves[curve], "--", color=OBSERVED, linewidth=1.2, label="Truth")
    axes.grid(alpha=0.25)


def _lorenz96(figure: Figure, found: Assessment, label: str) -> None:
    from rain.verification.twins.lorenz96 import BINS, LEAD_STEPS

    forecast, *climates = figure.subplots(1, 3)
    _draw(forecast, found, label, "forecast", np.arange(1, LEAD_STEPS + 1) / 100)
    forecast.set(
        title="Forecast error", xlabel="lead time", ylabel="RMSE of X", ylim=(0, 3), xlim=(0, 1)
    )
    for axes, (name, shares) in zip(climates, found.truth.curves.items(), strict=True):
        centres = (BINS[1:] + BINS[:-1]) / 2
        _draw(axes, found, label, name, centres)
        visited = centres[shares > 0]
        axes.set(
            title=name,
            xlabel="X",
            ylabel="share in a bin of 0.5",
            xlim=(visited[0] - 3, visited[-1] + 3),
        )


def _ice_albedo(figure: Figure, found: Assessment, label: str) -> None:
    from rain.models.ice_albedo import LATITUDES

    titles = {
        "error": "Error of the free climate",
        "warming": "Warming under 4 W/m², never trained on",
    }
    for axes, (curve, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        _draw(axes, found, label, curve, LATITUDES)
        axes.set(
            title=title,
            xlabel="latitude (°N)",
            ylabel="K",
            ylim=(0, None),
            xticks=range(-90, 91, 30),
        )


def closures_figure(twin: str, label: str, found: Assessment) -> tuple[Figure, str]:
    """Return the picture of the free runs, and its caption."""
    figure = new_figure(11, 4.2)
    {"lorenz96": _lorenz96, "ice_albedo": _ice_albedo}[twin](figure, found, label)
    figure.legend(
        *figure.axes[-1].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
    )
    seeds = " The agent's line is the median, and its band the range, of the seeds."
    return figure, "Free runs under each closure." + seeds * (len(found.agents) > 1)
