"""The summary that ends `rain fit` and `rain evaluate`: the returns, and a verdict on them."""

from functools import partial

import numpy as np

from rain.baselines.constant import Baselines
from rain.reports.wording import gain_sentences
from rain.runs.folder import RunFolder
from rain.support.arrays import Array
from rain.support.cli import number, table
from rain.support.wording import counted
from rain.verification.gain import Gain


def summary(
    run: RunFolder, returns: Array, baselines: Baselines, gain: Gain, with_untrained: bool = True
) -> str:
    """Return a table of a policy's return beside the baselines', followed by the verdict.

    Args:
        run: The run that trained the policy.
        returns: Each seed's return without exploration noise, or NaN if the seed failed.
        baselines: The baselines on the same problem.
        gain: What the policies gain over the best constant.
        with_untrained: Whether to show the return before training, which is comparable only if
            the policy was played as it was trained.
    """
    config = run.config
    history = run.history
    finished = returns[np.isfinite(returns)]
    mean = float(finished.mean()) if len(finished) else None
    shown = partial(number, among=(mean, baselines.constant_return, baselines.default_return))
    if len(finished) > 1:
        lowest, highest = shown(finished.min()), shown(finished.max())
        remark = f"mean of {len(finished)} seeds, from {lowest} to {highest}"
    else:
        remark = counted(len(finished), "seed")
    if len(finished) < len(returns):
        remark += f"; {len(returns) - len(finished)} failed"

    rows = [
        (config.env, "return", "(higher is better)"),
        (f"{config.algorithm.label} after {history.steps:,} steps", shown(mean), remark),
    ]
    if with_untrained:
        rows.append(("Untrained policy", shown(float(np.mean(history.evaluations[0]))), ""))
    rows.append(("Default physics", shown(baselines.default_return), ""))
    if config.threshold:
        rows.append(("Paper's threshold", shown(config.threshold), ""))
    rows.append(("Best constant action", shown(baselines.constant_return), baselines.constant_text))

    lines = [table(rows), "", *history.remarks_by_seeds()]
    for seed, (step, reason) in history.failures.items():
        lines.append(f"Seed {seed} failed at step {step}: {reason}.")
    lines.append(
        " ".join(gain_sentences(gain, "the agent", is_constant=history.ends_with_constants))
    )
    return "\n".join(lines)
