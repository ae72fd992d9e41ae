"""The report's headline, remarks and table of returns, for a group of runs on one problem."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from rain.envs.registry import BUILT_IN
from rain.reports.groups import Group
from rain.reports.tables import Cell, Table
from rain.reports.wording import gain_sentences
from rain.runs.stored_verification import verification_of
from rain.support.cli import number
from rain.support.wording import counted, listed
from rain.verification.gain import RETURN
from rain.verification.statistics import FEWEST_SEEDS, Verdict, estimate, resolved

_RETURNS_COLUMNS = [
    "Algorithm",
    "IQM",
    "95% low",
    "95% high",
    "Against constant",
    "Mean",
    "Last training",
    "Untrained",
    "Seeds",
    "Failed",
    "Steps",
]


def baseline_rows(group: Group, blank_columns: int = 0) -> tuple[list[Cell], ...]:
    """Return a row for each baseline: its name, some blank columns, and its return."""
    returns: dict[str, float | None] = {}
    for run in group.runs.values():
        verification = verification_of(run)  # only rain verify tunes the linear feedback
        linear = verification.first("linear", "return") if verification else None
        if linear is not None:
            returns["Linear feedback"] = linear
            break
    returns["Best constant"] = group.first.baselines.constant_return
    returns["Default physics"] = group.first.baselines.default_return
    if group.threshold:
        returns["Paper's threshold"] = float(group.threshold)
    blanks = [None] * blank_columns
    return tuple([name, *blanks, value] for name, value in returns.items())


def mean_of_survivors(returns: ArrayLike) -> float:
    """Return the mean return of the seeds that did not fail."""
    kept = np.asarray(returns)[np.isfinite(returns)]
    return float(kept.mean()) if len(kept) else np.nan


def _verdicts(group: Group) -> dict[str, Verdict]:
    """Judge each run against its own best constant, as the summary at the end of the run did."""
    return {label: gain.verdict for label, gain in group.gains.items()}


def _seed_counts(group: Group) -> list[int]:
    return [len(run.history.seeds) for run in group.runs.values()]


def curves_caption(group: Group) -> str:
    """Describe the learning curves, which have bands only where there are several seeds."""
    counts = _seed_counts(group)
    caption = "The return as training goes on."
    if max(counts) == 1:
        return f"{caption} Each curve is one seed."
    caption += (
        " Each curve is the mean of the seeds that have not failed, with its 95% band"
        " (Student's t)."
    )
    if min(counts) == 1:
        caption += " A run of one seed has no band."
    return caption


def _returns_caption(group: Group) -> str:
    sentences = [
        f"{group.title}: the return of each trained policy, without exploration noise.",
        "IQM is the mean of the middle half of the seeds, in which a failed seed counts as the "
        "worst.",
    ]
    if max(_seed_counts(group)) >= FEWEST_SEEDS:
        sentences.append("Its 95% limits are those of a trimmed t interval.")
    if any(gain.measure != RETURN for gain in group.gains.values()):
        sentences.append(
            "These returns are of single episodes from the model's start, against the trained "
            "observations. The verdict is not: it comes from the skill."
        )
    sentences += [
        "Mean is over all the seeds that did not fail.",
        "Last training is the mean return of the last training episode, with noise, and Untrained "
        "is that before any training.",
    ]
    return " ".join(sentences)


def returns_table(group: Group) -> Table:
    """Return the runs' final returns above the baselines', highest interquartile mean first."""
    rows: list[list[Cell]] = []
    for label, outcome in _verdicts(group).items():
        history = group.runs[label].history
        interval = estimate(history.final_returns)
        rows.append(
            [
                label,
                interval.value,
                interval.low,
                interval.high,
                outcome.value,
                mean_of_survivors(history.final_returns),
                mean_of_survivors(history.last_training_returns),
                mean_of_survivors(history.evaluations[0]),
                len(history.seeds),
                len(history.failures),
                history.steps,
            ]
        )
    caption = _returns_caption(group)
    return Table(f"{group.slug}-returns", caption, _RETURNS_COLUMNS, rows, baseline_rows(group))


def _returns_sentence(group: Group, best: str) -> str:
    baselines = group.runs[best].baselines
    leader = group.leader
    returns = {
        label: estimate(run.history.final_returns).value for label, run in group.runs.items()
    }
    shown = partial(number, among=(*returns.values(), baselines.constant_return))
    constant = shown(baselines.constant_return)
    default = shown(baselines.default_return)
    against = f"against {constant} for the best constant and {default} for default physics"
    if len(returns) == 1:
        return f"{leader}'s return is {shown(returns[leader])}, {against}."
    return f"{leader} has the highest return, {shown(returns[leader])}, {against}."


def headline(group: Group) -> str:
    """Say whether RL beats the best constant, and give the figures behind that verdict.

    The verdict is the best of those in the table of returns.
    """
    verdicts = _verdicts(group)
    outcome = next(each for each in Verdict if each in verdicts.values())
    labels = [label for label, each in verdicts.items() if each is outcome]
    best = labels[0]
    gain = group.gains[best]
    subject = f"RL ({', '.join(labels)})" if outcome is Verdict.BEATS else "RL"
    sentences = gain_sentences(gain, subject, f"{best}'s")
    if gain.measure == RETURN and np.isfinite(gain.value):
        sentences.append(_returns_sentence(group, best))
    if outcome is Verdict.BEATS and group.leader != best:
        sentences.append(f"But {group.leader} is not shown to beat the constant.")
    sentences.append(f"The best constant is {group.runs[best].baselines.constant_text}.")
    return " ".join(sentences)


def _remarks_on_seeds(group: Group) -> Iterator[str]:
    """Say which differences between the algorithms may be due to chance."""
    returns = {label: run.history.final_returns for label, run in group.runs.items()}
    ties: dict[str, list[str]] = {}
    for first, second in combinations(returns, 2):
        if not resolved(returns[first], returns[second]):
            ties.setdefault(first, []).append(second)
    if ties:
        pairs = "; ".join(f"{label} from {listed(others)}" for label, others in ties.items())
        yield f"Taking each pair alone, at 95% confidence, we cannot distinguish {pairs}."
    elif len(returns) > 1:
        yield "Taking each pair alone, at 95% confidence, all the algorithms' returns differ."
    if len(returns) > 1 and min(_seed_counts(group)) < FEWEST_SEEDS:
        yield (
            f"With fewer than {counted(FEWEST_SEEDS, 'seed')}, we cannot tell whether one "
            "algorithm is better than another."
        )


def _remarks_on_runs(group: Group) -> Iterator[str]:
    """Name the runs that have another baseline, that have failed seeds, or that are unfinished."""
    for label, run in group.runs.items():
        history = run.history
        constants = run.baselines.constant_return, group.first.baselines.constant_return
        own, in_table = (number(each, constants) for each in constants)
        if own != in_table:
            yield (
                f"{label} is judged against its own best constant, whose return is {own}, and not "
                "against the one in the table."
            )
        for seed, (step, reason) in history.failures.items():
            yield f"{label}, seed {seed}, failed at step {step:,}: {reason}."
        if history.steps < run.config.steps and history.active.any():
            yield (
                f"{label} is unfinished: it has trained for {history.steps:,} of its "
                f"{run.config.steps:,} steps."
            )


def _remarks_on_tuning(group: Group) -> Iterator[str]:
    """Say how the hyperparameters were chosen, if the runs repeat an experiment of the paper."""
    if not group.scale:
        return
    trials = group.scale["trials"]
    if trials == 0:
        yield "These runs use the hyperparameters that RAIN ships, with no search as in the paper."
        return
    remark = (
        f"Each algorithm's hyperparameters were chosen from up to {counted(trials, 'trial')} in "
        "the paper's search space"
    )
    if changed := group.scale["space"]:
        remark += f", with changes to {listed(list(changed))}"
    yield f"{remark}."


def remarks(group: Group) -> Iterator[str]:
    """Yield the sentences that a reader needs in order to trust the tables."""
    yield from _remarks_on_seeds(group)
    for label, run in group.runs.items():
        yield from (f"{label}. {line}" for line in run.history.remarks_by_seeds())
    yield from _remarks_on_runs(group)
    yield from _remarks_on_tuning(group)
    entry = BUILT_IN.get(group.first.config.env)
    if entry and entry.notice:
        yield entry.notice
