"""The table that ends `rain.fit` and `rain.evaluate`."""

import numpy as np

from rain.runs.folder import Run
from rain.support.arrays import Array
from rain.support.cli import number, table
from rain.verification.baselines import Baselines
from rain.verification.statistics import FEWEST_SEEDS, verdict


def summary(run: Run, returns: Array, baselines: Baselines, with_untrained: bool = True) -> str:
    """Set an agent's noise-free returns, NaN for a failed seed, beside what it must beat."""
    config, history = run.config, run.history
    finished = returns[np.isfinite(returns)]
    mean = float(finished.mean()) if len(finished) else None
    remark = "one seed" if len(returns) == 1 else f"mean of {len(finished)} seeds"
    if len(finished) > 1:
        remark += f", from {number(finished.min())} to {number(finished.max())}"
    if len(finished) < len(returns):
        remark += f"; {len(returns) - len(finished)} failed"
    rows = [
        (config.env, "return", ""),
        (f"{config.algorithm.label} after {history.steps:,} steps", number(mean), remark),
        *[("Untrained policy", number(float(np.mean(history.evaluations[0]))), "")]
        * with_untrained,
        ("Default physics", number(baselines.default_return), ""),
        *([("Paper's threshold", number(config.threshold), "")] if config.threshold else []),
        ("Best constant action", number(baselines.constant_return), baselines.constant_text),
    ]
    lines = [table(rows), ""]
    lines += [f"Seed {s} failed at step {n}: {why}." for s, (n, why) in history.failures.items()]
    if len(returns) >= FEWEST_SEEDS:
        outcome = verdict(returns, baselines.constant_return)
        lines.append(f"The agent {outcome} the best constant (95% interval over seeds).")
    elif mean is not None:
        side = "above" if mean > baselines.constant_return else "not above"
        lines.append(f"The agent is {side} the best constant. Use --seeds 1-10 to be sure.")
    return "\n".join(lines)
