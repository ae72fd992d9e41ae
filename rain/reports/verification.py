"""The table and the figure that show what `rain verify` measured."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rain.reports.tables import Cell, Table
from rain.runs.stored_verification import Verification
from rain.scoring.controllers import AGENT, CONSTANT, DEFAULT, FORMULA, LINEAR, SETTLED_CONSTANT
from rain.scoring.surface import surface_weights
from rain.support import figures as style
from rain.support.figures import new_figure, plain, with_units
from rain.verification.measurements import Measurements
from rain.verification.table import TUNED_WHEN_SETTLED

_LOOKS = {
    DEFAULT: ("default physics", style.DEFAULT),
    CONSTANT: ("best constant", style.CONSTANT),
    SETTLED_CONSTANT: ("settled constant", "#6A3D9A"),
    LINEAR: ("linear feedback", "#CC79A7"),
}
_BASELINE_TITLES = {
    "linear": "Linear feedback",
    "constant": "Best constant",
    "default": "Default physics",
}
#: The checks that the table shows, with their columns' titles.
_CHECKS = {
    "return": "Return",
    "settled_error": "Settled error",
    "response": "Response",
    "drift": "Drift",
    "spread": "Spread",
    "lag1": "Lag-1",
    "flicker": "Flicker",
    "saturation": "Saturation",
    "extrapolation": "Extrapolation",
}
#: What the caption says of each check that the table shows.
_MEANINGS = {
    "settled_error": "Settled error is that of the mean climate after the spin-up.",
    "response": "Response is the change in that climate in the first scenario.",
    "drift": "Drift is how far the climate moves on after it should have settled.",
    "spread": "Spread and lag-1 are the weather's standard deviation and autocorrelation.",
    "flicker": (
        "Flicker is a parameter's mean change in a step, and saturation is the share of the time "
        "that it is at a bound; each is for the worst parameter."
    ),
    "extrapolation": (
        "Extrapolation is the share of the time that an input lies outside its range in training."
    ),
}
_STEPS_SHOWN = 60  # of the least steady parameter


def _column_title(check: str, units: str) -> str:
    if units == "1" or check == "return":
        return _CHECKS[check]
    return f"{_CHECKS[check]}, {units}"


def verification_table(name: str, label: str, verified: Verification) -> Table:
    """Return a table of the first value of each check: the seeds' mean, then the baselines'."""
    units = {row["check"]: row["units"] for row in reversed(verified.rows)}  # the first row's
    shown = [check for check in _CHECKS if check in units]

    def row(title: str, controller: str, seeds: list[int] | list[None]) -> list[Cell]:
        cells: list[Cell] = [title]
        for check in shown:
            values = [verified.first(controller, check, seed) for seed in seeds]
            cells.append(None if None in values else float(np.mean(np.array(values))))
        return cells

    caption = [f"Verification of {label}: {verified.headline}."]
    caption += [f"The formula of seed {x}: {y.verdict}." for x, y in verified.formulas.items()]
    caption += [_MEANINGS[check] for check in shown if check in _MEANINGS]
    played = {each["controller"] for each in verified.rows}
    # The constant's first settled error is that of another constant, which gets its own row.
    settled = [each for each in verified.rows if each["detail"] == TUNED_WHEN_SETTLED]
    verified = replace(verified, rows=[each for each in verified.rows if each not in settled])
    baselines = [
        row(title, controller, [None])
        for controller, title in _BASELINE_TITLES.items()
        if controller in played
    ]
    for each in settled:
        cells = [each["value"] if check == each["check"] else None for check in shown]
        baselines.append([f"Constant {TUNED_WHEN_SETTLED}", *cells])
    return Table(
        name=f"{name}-verification",
        caption=" ".join(caption),
        columns=["", *(_column_title(check, units[check]) for check in shown)],
        rows=[
            row(label, AGENT, list(verified.seeds)),
            *(row(f"Formula of seed {seed}", FORMULA, [seed]) for seed in verified.formulas),
        ],
        baselines=tuple(baselines),
    )


def _looks(measured: Measurements) -> dict[int, tuple[str, str]]:
    """Return the name and colour of each baseline that was played, by its copy of the model."""
    lineup = measured.lineup
    return {copy: look for name, look in _LOOKS.items() for copy in lineup.copies_of(name)}


def _draw_lines(axes: Axes, measured: Measurements, x: np.ndarray, curves: np.ndarray) -> None:
    """Draw a line of (step, copy) values for each baseline and each seed."""
    for copy, (name, colour) in _looks(measured).items():
        axes.plot(x, curves[:, copy], color=colour, linewidth=1.2, label=name)
    lines = axes.plot(x, curves[:, measured.agents], color=style.AGENT, linewidth=1, alpha=0.7)
    lines[0].set_label("policy, each seed" if len(lines) > 1 else "policy")
    axes.set_xlabel("step")
    axes.grid(alpha=0.25)


def _draw_response(axes: Axes, measured: Measurements) -> None:
    if not measured.scenarios:
        axes.text(0.5, 0.5, "Response not checked:\nthere is no scenario.", ha="center")
        axes.set_axis_off()
        return
    name, run = next(iter(measured.scenarios.items()))
    steps = min(len(run.surface), len(measured.control.surface))
    change = run.surface[:steps] - measured.control.surface[:steps]
    # Weather would hide the response, so it is averaged from the start.
    if measured.description.trajectory or measured.variabilities:
        change = change.cumsum(0) / np.arange(1, steps + 1)[:, None]
        quantity = "running mean of the change"
    else:
        quantity = "change at the surface"
    _draw_lines(axes, measured, np.arange(steps), change)
    if name in measured.truths:
        axes.axhline(measured.truths[name], color=style.OBSERVED, linestyle="--", label="truth")
    axes.set(
        title=plain(f"Response to the scenario '{name}'"),
        ylabel=with_units(quantity, surface_weights(measured.description)[1]),
    )


def _draw_errors(axes: Axes, measured: Measurements) -> None:
    looks = _looks(measured)
    by_seed = measured.errors[measured.agents]
    names, colours = zip(*looks.values(), ("policy", style.AGENT), strict=True)
    of_baselines = measured.errors[list(looks)]
    values = [*of_baselines, by_seed.mean()]
    ends = [*of_baselines, by_seed.max()]  # each figure is written beyond its bar and marks
    axes.barh(names, values, color=colours, alpha=0.8)
    axes.plot(by_seed, ["policy"] * len(by_seed), "k|")
    for place, (value, end) in enumerate(zip(values, ends, strict=True)):
        text = f" {value:z.3g}" if np.isfinite(value) else " did not finish"
        axes.annotate(text, (max(np.nan_to_num(end), 0), place), va="center", fontsize=9)
    axes.set(title="Settled climate", xlabel=with_units("error", measured.error_units[1]))
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.margins(x=0.22)


def _draw_parameter(axes: Axes, measured: Measurements) -> None:
    worst = np.nan_to_num(measured.flickers[measured.agents]).mean(0).argmax()
    variable = measured.description.actions[worst]
    actions = measured.control.settled.actions[-_STEPS_SHOWN:]
    steps = np.array(measured.control.settled.plan.window)[-_STEPS_SHOWN:]
    _draw_lines(axes, measured, steps, actions[:, :, 0, worst])
    title = "Least steady parameter"
    if measured.description.points:
        title += ", at one point"
    axes.set(title=title, ylabel=with_units(variable.name, variable.units))
    pad = 0.03 * (variable.high - variable.low)
    axes.set_ylim(variable.low - pad, variable.high + pad)


def verification_figure(title: str, measured: Measurements) -> Figure:
    """Draw the response, the settled error, and the parameter that flickers most."""
    figure = new_figure(12.5, 4.2)
    response, errors, parameter = figure.subplots(1, 3, width_ratios=[1.2, 0.9, 1])
    _draw_response(response, measured)
    _draw_errors(errors, measured)
    _draw_parameter(parameter, measured)
    labelled = response if measured.scenarios else parameter
    entries = labelled.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=6, frameon=False)
    figure.suptitle(plain(title))
    return figure
