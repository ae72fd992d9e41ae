"""The function that a local policy has learnt, against each of its inputs."""

import numpy as np
from matplotlib.figure import Figure

from rain.policies.policy import Policy
from rain.support.arrays import Array
from rain.support.figures import AGENT, CONSTANT, new_figure, with_units

MOST_INPUTS, MOST_ACTIONS, MOST_POINTS = 6, 3, 3000
_BINS = 40


def _binned(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the means of x and of y in bins of x that hold a few points."""
    bins = np.digitize(x, np.linspace(x.min(), x.max(), _BINS + 1)[1:-1])
    counts = np.bincount(bins)
    return tuple((np.bincount(bins, each) / np.maximum(counts, 1))[counts > 4] for each in (x, y))  # type: ignore[return-value]


def learnt_figure(
    policy: Policy, seen: Array, constant: list[float], true: Array | None = None
) -> Figure:
    """Draw the policy's actions at (sample, input) states, and the true ones if they are known."""
    inputs, actions = policy.observations[:MOST_INPUTS], policy.actions[:MOST_ACTIONS]
    figure = new_figure(min(12, 5 + 2 * len(inputs)), 1.2 + 2.6 * len(actions))
    grid = figure.subplots(len(actions), len(inputs), sharex="col", sharey="row", squeeze=False)
    shown = np.random.default_rng(0).permutation(len(seen))[:MOST_POINTS]
    series = [
        *([("truth", "0.45", true)] if true is not None else []),
        ("agent", AGENT, policy(seen)),
    ]
    for (row, column), axes in np.ndenumerate(grid):
        for label, colour, values in series:
            x, y = seen[:, column], values[:, row]
            if len(inputs) > 1:
                axes.plot(x[shown], y[shown], ".", ms=2, alpha=0.35, color=colour, rasterized=True)
                axes.plot(
                    *_binned(x, y), color="black" if label == "truth" else colour, label=label
                )
            elif label == "truth":
                axes.plot(x[shown], y[shown], ".", ms=3, color=colour, rasterized=True, label=label)
            else:
                axes.plot(np.sort(x), y[np.argsort(x)], color=colour, linewidth=2, label=label)
        axes.axhline(constant[row], color=CONSTANT, linestyle=":", label="best constant")
        axes.set(xlabel=with_units(inputs[column].name, inputs[column].units))
        axes.set(ylabel=with_units(actions[row].name, actions[row].units))
        axes.label_outer()
        axes.grid(alpha=0.25)
    entries = grid[0, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle("The learnt function" + " (lines: means at each input)" * (len(inputs) > 1))
    return figure
