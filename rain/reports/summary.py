"""The table that ends `rain.fit` and `rain.evaluate`."""

from functools import partial

import numpy as np

from rain.runs.folder import RunFolder
from rain.support.arrays import Array
from rain.support.cli import number, table
from rain.verification.baselines import Baselines
from rain.verification.statistics import FEWEST_SEEDS, Verdict, estimate, exceeds, verdict


def _conclusion(returns: Array, constant: float) -> str:
    """Give the verdict that a report's table would, and the figures behind it."""
    found, outcome = estimate(returns), verdict(returns, constant)
    if len(returns) < FEWEST_SEEDS:
        side = "above" if exceeds(found.value, constant) else "not above"
        seen = f"The agent is {side} the best constant."
        return (
            f"{seen if np.isfinite(found.value) else 'Too many seeds failed.'} With fewer than "
            f"{FEWEST_SEEDS} seeds the comparison is {outcome.word}: use --seeds 1-10."
        )
    if not np.isfinite(found.value):
        return f"The agent {outcome} the best constant: too many seeds failed."
    figures = found.value, found.low, found.high
    value, low, high = (number(each, (*figures, constant)) for each in figures)
    return (
        f"The agent {outcome} the best constant (interquartile mean {value}, "
        f"95% interval {low} to {high})."
    ) + " More seeds may settle it." * (outcome is Verdict.UNRESOLVED)


def summary(
    run: RunFolder, returns: Array, baselines: Baselines, with_untrained: bool = True
) -> str:
    """Set an agent's noise-free returns, NaN for a failed seed, beside what it must beat."""
    config, history = run.config, run.history
    finished = returns[np.isfinite(returns)]
    mean = float(finished.mean()) if len(finished) else None
    shown = partial(number, among=(mean, baselines.constant_return, baselines.default_return))
    remark = "one seed" if len(returns) == 1 else f"mean of {len(finished)} seeds"
    if len(finished) > 1:
        remark += f", from {shown(finished.min())} to {shown(finished.max())}"
    if len(finished) < len(returns):
        remark += f"; {len(returns) - len(finished)} failed"
    rows = [
        (config.env, "return", ""),
        (f"{config.algorithm.label} after {history.steps:,} steps", shown(mean), remark),
        *[("Untrained policy", shown(float(np.mean(history.evaluations[0]))), "")] * with_untrained,
        ("Default physics", shown(baselines.default_return), ""),
        *([("Paper's threshold", shown(config.threshold), "")] if config.threshold else []),
        ("Best constant action", shown(baselines.constant_return), baselines.constant_text),
    ]
    lines = [table(rows), ""]
    lines += [f"Seed {s} failed at step {n}: {why}." for s, (n, why) in history.failures.items()]
    return "\n".join([*lines, _conclusion(returns, baselines.constant_return)])
