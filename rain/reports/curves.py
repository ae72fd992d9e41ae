"""Learning curves, always with the baselines."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullFormatter

from rain.algorithms.common.history import History
from rain.config.hyperparameters import ALGORITHMS
from rain.runs.folder import CURVE, RunFolder
from rain.runs.stored_fingerprint import stored_problem
from rain.runs.workspace import short_name
from rain.support.arrays import Array
from rain.support.figures import PALETTE, new_figure, plain, save_figure
from rain.verification.baselines import Baselines
from rain.verification.statistics import mean_band


def _colours(names: list[str]) -> list[str]:
    """Give each of the paper's algorithms its usual colour, and other runs those left over."""
    usual = dict(zip(ALGORITHMS, PALETTE, strict=False))
    left = [colour for colour in reversed(PALETTE) if colour not in map(usual.get, names)]
    spare = cycle([*left, "black", *(f"C{index}" for index in range(10))])
    return [usual.pop(name, "") or next(spare) for name in names]


def scale_returns(axes: Axes, values: Array) -> None:
    """Use an axis that opens up the gaps near the best return, where agents differ."""
    values = values[np.isfinite(values)]
    if not len(values) or np.ptp(values) == 0:
        return
    best, span = values.max(), np.ptp(values)
    ceiling = 0.0 if -0.01 * span < best < 0 else best + 0.004 * span
    if ceiling - best < 1e-7 * span:
        ceiling = best + 1e-7 * span
    floor = 0.5 * (ceiling - best)
    axes.set_yscale(
        "function",
        functions=(
            lambda y: -np.log(np.maximum(ceiling - y, 0.1 * floor)),
            lambda z: ceiling - np.exp(-z),
        ),
    )
    axes.set_ylim(values.min() - 0.3 * span, ceiling - floor)
    gaps = np.asarray(LogLocator(numticks=9).tick_values(floor, 1.3 * span))
    gaps = gaps[(gaps >= floor) & (gaps <= 1.3 * span)]
    if len(gaps) < 5:
        gaps = np.outer(np.append(gaps[0] / 10, gaps), [1, 3]).ravel()
    ticks = [round(ceiling - gap, -int(np.floor(np.log10(gap) + 1e-9))) for gap in gaps]
    axes.set_yticks([t for t in ticks if values.min() - 0.3 * span <= t <= ceiling - floor])
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:z,.8g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def draw_baselines(axes: Axes, baselines: Baselines, threshold: float | None) -> list[float]:
    """Draw the levels that an agent must beat, and return them."""
    lines = [
        ("default physics", baselines.default_return, ":"),
        ("paper's threshold", threshold, "-."),
        ("best constant", baselines.constant_return, "--"),
    ]
    for label, value, dashes in lines:
        if value is not None:
            axes.axhline(value, color="black", linestyle=dashes, linewidth=1, label=label)
    return [value for _, value, _ in lines if value is not None]


def learning_figure(title: str, runs: Mapping[str, RunFolder], threshold: float | None) -> Figure:
    """Draw training and noise-free returns of runs on one problem, with 95% bands over seeds."""
    figure = new_figure(10, 4)
    first = next(iter(runs.values()))
    # Hindcasts keep returning to the truth, so their returns are not those of a free run.
    hindcasts = bool((problem := stored_problem(first.path)) and problem.hindcast_steps)
    left, right = figure.subplots(1, 2, sharey=not hindcasts)
    colours = _colours([run.config.algorithm.name for run in runs.values()])
    shown: list[float] = []
    for axes, curves_of in ((left, History.training_curves), (right, History.evaluation_curves)):
        for index, (label, run) in enumerate(runs.items()):
            steps, curves = curves_of(run.history)
            mean, half_width = mean_band(curves)
            colour = colours[index]
            marker = "." if len(steps) < 12 else ""
            axes.plot(steps, mean, color=colour, linewidth=1.3, marker=marker, label=plain(label))
            # No seed is above the best one, so neither is the band.
            top = np.minimum(mean + half_width, np.fmax.reduce(curves))
            axes.fill_between(steps, mean - half_width, top, color=colour, alpha=0.15, linewidth=0)
            shown += mean.tolist()
        if hindcasts and axes is left:
            scale_returns(left, np.array(shown))
            shown = []
        else:
            shown += draw_baselines(axes, first.baselines, threshold)
        axes.set_xlabel("environment steps")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.grid(alpha=0.25)
    scale_returns(right, np.array(shown))
    left.set(
        title=f"Training {'hindcasts' if hindcasts else 'episodes'}, with exploration noise",
        ylabel="return (stretched near the best)",
    )
    evaluated = "Free runs, without noise" if hindcasts else "Noise-free episodes"
    right.set(title=f"{evaluated}; step 0 is untrained")
    figure.legend(*right.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle(plain(title))
    return figure


def save_learning_curve(run: RunFolder) -> None:
    """Write the picture in a run's folder."""
    seeds = run.config.seeds
    label = f"{run.config.algorithm.label}, {len(seeds)} seed{'s' * (len(seeds) > 1)}"
    save_figure(
        learning_figure(short_name(run.config.env), {label: run}, run.config.threshold),
        run.path / CURVE,
        dpi=110,
    )
