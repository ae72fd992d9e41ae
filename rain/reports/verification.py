"""The table and the picture of a verification."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rain.reports.tables import Cell, Table
from rain.runs.stored_verification import Verification
from rain.support import figures as style
from rain.support.figures import new_figure, plain, with_units
from rain.verification import measurements
from rain.verification.measurements import BASELINES, Measurements
from rain.verification.response import surface_weights
from rain.verification.verdict import TUNED_WHEN_SETTLED

_LOOKS = {
    measurements.DEFAULT: ("default physics", style.DEFAULT),
    measurements.CONSTANT: ("best constant", style.CONSTANT),
    measurements.SETTLED_CONSTANT: ("settled constant", "#6A3D9A"),
    measurements.LINEAR: ("linear feedback", "#CC79A7"),
}
_CHECKS = (
    "return",
    "settled_error",
    "response",
    "drift",
    "spread",
    "lag1",
    "flicker",
    "saturation",
    "extrapolation",
)
_STEPS_SHOWN = 60


def verification_table(name: str, label: str, verified: Verification) -> Table:
    """Set the mean of the seeds above the baselines, with the first value of each check."""
    units = {row["check"]: row["units"] for row in reversed(verified.rows)}
    shown = [check for check in _CHECKS if check in units]

    def row(title: str, controller: str, seeds: list[int] | list[None]) -> list[Cell]:
        values = [[verified.first(controller, check, seed) for seed in seeds] for check in shown]
        return [
            title,
            *(None if None in each else float(np.mean(np.array(each))) for each in values),
        ]

    titles = {
        "linear": "Linear feedback",
        "constant": "Best constant",
        "default": "Default physics",
    }
    columns = [
        c.replace("_", " ").replace("lag1", "lag-1").capitalize()
        + f", {units[c]}" * (units[c] != "1" and c != "return")
        for c in shown
    ]
    caption = f"Verification of {label}: {verified.headline}."
    if any(each["detail"] == TUNED_WHEN_SETTLED for each in verified.rows):
        caption += f" The constant's settled error is that of one {TUNED_WHEN_SETTLED}."
    caption += " Flicker and saturation are the worst parameter's."
    played = {each["controller"] for each in verified.rows}
    beside = tuple(row(title, name, [None]) for name, title in titles.items() if name in played)
    return Table(
        f"{name}-verification",
        caption,
        ["", *columns],
        [row(label, "agent", list(verified.seeds))],
        beside,
    )


def _looks(found: Measurements) -> dict[int, tuple[str, str]]:
    return {copy: look for copy, look in _LOOKS.items() if copy not in found.untuned}


def _lines(axes: Axes, found: Measurements, x: np.ndarray, curves: np.ndarray) -> None:
    """Draw (step, copy) values."""
    for copy, (name, colour) in _looks(found).items():
        axes.plot(x, curves[:, copy], color=colour, linewidth=1.2, label=name)
    lines = axes.plot(x, curves[:, len(BASELINES) :], color=style.AGENT, linewidth=1, alpha=0.7)
    lines[0].set_label("agent" + ", each seed" * (len(lines) > 1))
    axes.set_xlabel("step")
    axes.grid(alpha=0.25)


def _response(axes: Axes, found: Measurements) -> None:
    if not found.scenarios:
        axes.text(0.5, 0.5, "Response not checked:\nthere is no scenario.", ha="center")
        axes.set_axis_off()
        return
    name, run = next(iter(found.scenarios.items()))
    steps = min(len(run.surface), len(found.control.surface))
    change = run.surface[:steps] - found.control.surface[:steps]
    # Weather would hide the response, so it is averaged from the start.
    running = found.description.trajectory or bool(found.variabilities)
    change = change.cumsum(0) / np.arange(1, steps + 1)[:, None] if running else change
    _lines(axes, found, np.arange(steps), change)
    if name in found.truths:
        axes.axhline(found.truths[name], color=style.OBSERVED, linestyle="--", label="truth")
    quantity = "running mean of the change" if running else "change at the surface"
    axes.set(
        title=plain(f"Response to {name}"),
        ylabel=with_units(quantity, surface_weights(found.description)[1]),
    )


def _errors(axes: Axes, found: Measurements) -> None:
    errors, agents = found.errors, found.errors[len(BASELINES) :]
    names, colours = zip(*_looks(found).values(), ("agent", style.AGENT), strict=True)
    values = [*errors[list(_looks(found))], agents.mean()]
    axes.barh(names, values, color=colours, alpha=0.8)
    axes.plot(agents, ["agent"] * len(agents), "k|")
    for place, (value, end) in enumerate(zip(values, [*values[:-1], agents.max()], strict=True)):
        text = f" {value:z.3g}" if np.isfinite(value) else " did not last"
        axes.annotate(text, (max(np.nan_to_num(end), 0), place), va="center", fontsize=9)
    axes.set(title="Settled climate", xlabel=with_units("error", found.error_units[1]))
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.margins(x=0.22)


def _parameter(axes: Axes, found: Measurements) -> None:
    worst = np.nan_to_num(found.flickers[len(BASELINES) :]).mean(0).argmax()
    variable, actions = (
        found.description.actions[worst],
        found.control.settled.actions[-_STEPS_SHOWN:],
    )
    first_point = actions.reshape(*actions.shape[:2], -1, actions.shape[-1])[:, :, 0, worst]
    _lines(axes, found, np.array(found.control.windows[0])[-_STEPS_SHOWN:], first_point)
    pad = 0.03 * (variable.high - variable.low)
    where = ", first point" * bool(found.description.points)
    axes.set(
        title=f"Least steady parameter{where}", ylabel=with_units(variable.name, variable.units)
    )
    axes.set_ylim(variable.low - pad, variable.high + pad)


def verification_figure(title: str, found: Measurements) -> Figure:
    """Draw the response, the settled error, and the parameter that flickers most."""
    figure = new_figure(12.5, 4.2)
    panels = figure.subplots(1, 3, width_ratios=[1.2, 0.9, 1])
    for draw, axes in zip((_response, _errors, _parameter), panels, strict=True):
        draw(axes, found)
    entries = panels[0 if found.scenarios else 2].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=6, frameon=False)
    figure.suptitle(plain(title))
    return figure
