"""Pictures of a sweep: its history, and which hyperparameters mattered."""

import warnings

import numpy as np
import optuna
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rain.reports.curves import scale_returns
from rain.support.figures import AGENT, DEFAULT, new_figure, plain, save_figure
from rain.sweeps.optuna_study import study_of
from rain.sweeps.sweep import Sweep

FEWEST_FOR_IMPORTANCE = 4


def history_figure(sweep: Sweep) -> Figure:
    """Draw each trial's objective, and the best so far."""
    figure = new_figure(7, 4)
    axes = figure.subplots()
    numbers = np.array([trial.number for trial in sweep.trials])
    values = np.array([trial.objective for trial in sweep.trials], float)
    status = np.array([trial.status for trial in sweep.trials])
    stopped = "continued" if sweep.is_population else "pruned"
    for name, marker, colour in (("complete", "o", AGENT), (stopped, "x", "0.6")):
        chosen = status == name
        label = f"{name} ({chosen.sum()})"
        axes.plot(numbers[chosen], values[chosen], marker, color=colour, ms=4, label=label)
    best = np.fmax.accumulate(np.where(status == "complete", values, np.nan))
    axes.step(numbers, best, where="post", color=DEFAULT, label="best so far")
    failed = numbers[status == "failed"]
    if len(failed):  # these have no objective, so they are marked along the bottom edge
        heights = np.full(len(failed), 0.02)
        edge = axes.get_xaxis_transform()
        axes.plot(failed, heights, "rv", transform=edge, label=f"failed ({len(failed)})")
    scale_returns(axes, values)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="trial, in order of finishing", ylabel="objective (stretched near the best)")
    axes.set_title(plain(f"Search history: {sweep.name}"))
    axes.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def importance_figure(sweep: Sweep) -> Figure:
    """Draw Optuna's estimate of each hyperparameter's importance."""
    figure = new_figure(7, 4)
    axes = figure.subplots()
    complete = [trial.objective for trial in sweep.trials if trial.status == "complete"]
    axes.set_title(f"Hyperparameter importance, from {len(complete)} complete trials")
    if len(set(complete)) < FEWEST_FOR_IMPORTANCE:
        reason = f"This needs at least {FEWEST_FOR_IMPORTANCE} trials with different results."
        axes.text(0.5, 0.5, reason, ha="center")
        axes.set_axis_off()
        return figure
    with warnings.catch_warnings(action="ignore"):
        evaluator = optuna.importance.PedAnovaImportanceEvaluator()
        shares = optuna.importance.get_param_importances(study_of(sweep), evaluator=evaluator)
    bars = axes.barh(list(shares)[::-1], list(shares.values())[::-1], color=AGENT)
    axes.bar_label(bars, fmt="%.2f", padding=2)
    axes.margins(x=0.1)
    axes.set_xlabel("share of the importance for the best trials (PED-ANOVA)")
    return figure


def save_search_figures(sweep: Sweep) -> None:
    """Write history.png and importance.png in a sweep's folder."""
    save_figure(history_figure(sweep), sweep.path / "history.png", dpi=110)
    save_figure(importance_figure(sweep), sweep.path / "importance.png", dpi=110)
