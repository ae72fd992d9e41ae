"""Draw learning curves: the return against the steps of training, beside the baselines."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullFormatter

from rain.baselines.constant import Baselines
from rain.config.shipped import ALGORITHMS
from rain.runs.folder import CURVE, RunFolder
from rain.runs.stored_fingerprint import stored_problem
from rain.runs.workspace import short_name
from rain.support.arrays import Array
from rain.support.figures import PALETTE, new_figure, plain, save_figure
from rain.support.wording import counted
from rain.verification.statistics import mean_band

_FEWEST_TICKS = 5
_FEWEST_UNMARKED_POINTS = 12  # a curve with fewer has a dot at each


def _colours(names: list[str]) -> list[str]:
    """Give each of the paper's algorithms its usual colour, and other runs those left over."""
    usual = dict(zip(ALGORITHMS, PALETTE, strict=False))
    taken = [usual.get(name) for name in names]
    left_over = [colour for colour in reversed(PALETTE) if colour not in taken]
    spare = cycle([*left_over, "black", *(f"C{index}" for index in range(10))])
    # A second run of the same algorithm finds its usual colour gone.
    return [usual.pop(name) if name in usual else next(spare) for name in names]


def scale_returns(axes: Axes, values: Array) -> None:
    """Give the axes a scale that opens up the gaps near the best return, where policies differ.

    The scale is logarithmic in the distance below a ceiling, which lies just above the best value.
    """
    values = values[np.isfinite(values)]
    if not len(values) or np.ptp(values) == 0:
        return
    best = values.max()
    span = np.ptp(values)
    is_nearly_perfect = -0.01 * span < best < 0
    ceiling = 0.0 if is_nearly_perfect else best + 0.004 * span
    if ceiling - best < 1e-7 * span:
        ceiling = best + 1e-7 * span
    least_gap = 0.5 * (ceiling - best)
    most_gap = 1.3 * span
    axes.set_yscale(
        "function",
        functions=(
            lambda y: -np.log(np.maximum(ceiling - y, 0.1 * least_gap)),
            lambda z: ceiling - np.exp(-z),
        ),
    )
    bottom = values.min() - 0.3 * span
    top = ceiling - least_gap
    axes.set_ylim(bottom, top)

    gaps = np.asarray(LogLocator(numticks=9).tick_values(least_gap, most_gap))
    gaps = gaps[(gaps >= least_gap) & (gaps <= most_gap)]
    if len(gaps) < _FEWEST_TICKS:  # add one at three times each power of ten
        gaps = np.outer(np.append(gaps[0] / 10, gaps), [1, 3]).ravel()
    ticks = []
    for gap in gaps:
        decimals = -int(np.floor(np.log10(gap) + 1e-9))
        ticks.append(round(ceiling - gap, decimals))
    axes.set_yticks([tick for tick in ticks if bottom <= tick <= top])
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:z,.8g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def draw_baselines(axes: Axes, baselines: Baselines, threshold: float | None) -> list[float]:
    """Draw a level line at each return that a policy must beat, and return those returns."""
    lines = [
        ("default physics", baselines.default_return, ":"),
        ("paper's threshold", threshold, "-."),
        ("best constant", baselines.constant_return, "--"),
    ]
    for label, value, dashes in lines:
        if value is not None:
            axes.axhline(value, color="black", linestyle=dashes, linewidth=1, label=label)
    return [value for _, value, _ in lines if value is not None]


def draw_curve(axes: Axes, steps: Array, curves: Array, label: str, colour: str) -> list[float]:
    """Draw the mean of (seed, point) curves with its 95% band, and return the mean."""
    mean, half_width = mean_band(curves)
    marker = "." if len(steps) < _FEWEST_UNMARKED_POINTS else ""
    axes.plot(steps, mean, color=colour, linewidth=1.3, marker=marker, label=plain(label))
    # No seed is above the best one, so neither is the band.
    top = np.minimum(mean + half_width, np.fmax.reduce(curves))
    axes.fill_between(steps, mean - half_width, top, color=colour, alpha=0.15, linewidth=0)
    return mean.tolist()


def learning_figure(title: str, runs: Mapping[str, RunFolder], threshold: float | None) -> Figure:
    """Draw the returns of some runs on one problem: in training, and in evaluation beside it."""
    figure = new_figure(10, 4)
    first = next(iter(runs.values()))
    problem = stored_problem(first.path)
    # Hindcasts keep returning to the truth, so their returns are not those of a free run.
    has_hindcasts = bool(problem and problem.hindcast_steps)
    left, right = figure.subplots(1, 2, sharey=not has_hindcasts)
    colours = _colours([run.config.algorithm.name for run in runs.values()])
    on_left = []
    on_right = []
    for (label, run), colour in zip(runs.items(), colours, strict=True):
        on_left += draw_curve(left, *run.history.training_curves(), label, colour)
        on_right += draw_curve(right, *run.history.evaluation_curves(), label, colour)
    on_right += draw_baselines(right, first.baselines, threshold)
    if has_hindcasts:
        scale_returns(left, np.array(on_left))
        scale_returns(right, np.array(on_right))
        left.set_title("Training hindcasts,\nwith exploration noise")
        right.set_title("Free runs, without noise\n(step 0 is untrained)")
    else:
        draw_baselines(left, first.baselines, threshold)
        scale_returns(right, np.array(on_left + on_right))  # the two share this scale
        left.set_title("Training episodes,\nwith exploration noise")
        right.set_title("Evaluation, without noise\n(step 0 is untrained)")
    for axes in (left, right):
        axes.set_xlabel("steps of training")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.grid(alpha=0.25)
    left.set_ylabel("return (higher is better;\nstretched near the top)")
    figure.legend(*right.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle(plain(title))
    return figure


def save_learning_curve(run: RunFolder) -> None:
    """Draw a run's learning curve, and save it in the run's folder."""
    config = run.config
    label = f"{config.algorithm.label}, {counted(len(config.seeds), 'seed')}"
    figure = learning_figure(short_name(config.env), {label: run}, config.threshold)
    save_figure(figure, run.path / CURVE, dpi=110)
