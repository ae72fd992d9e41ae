"""What the runs of a group show, as tables and sentences."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from rain.envs.registry import BUILT_IN
from rain.reports.groups import Group
from rain.reports.tables import Cell, Table
from rain.study.scoring import frequencies
from rain.support.cli import number
from rain.verification.statistics import FEWEST_SEEDS, estimate, resolved, verdict


def _baseline_rows(group: Group, blanks: int = 0) -> tuple[list[Cell], ...]:
    found, gap = group.first.baselines, [None] * blanks
    return (
        ["Best constant", *gap, found.constant_return],
        ["Default physics", *gap, found.default_return],
        *([["Paper's threshold", *gap, float(group.threshold)]] if group.threshold else []),
    )


def _mean(values: Any) -> float:
    """Return the mean of the seeds that did not fail."""
    kept = np.asarray(values)[np.isfinite(values)]
    return float(kept.mean()) if len(kept) else np.nan


def returns_table(group: Group) -> Table:
    """Rank by the interquartile mean of the final noise-free return."""
    rows: list[list[Cell]] = []
    for label, run in group.runs.items():
        history = run.history
        found = estimate(history.final_returns)
        outcome = verdict(history.final_returns, run.baselines.constant_return)
        means = map(
            _mean, (history.final_returns, history.last_training_returns, history.evaluations[0])
        )
        counts = len(history.seeds), len(history.failures), history.steps
        short = outcome.replace("is not resolved from", "unresolved").removesuffix(" to")
        rows.append([label, found.value, found.low, found.high, short, *means, *counts])
    columns = [
        *("Algorithm", "IQM", "95% low", "95% high", "Against constant"),
        *("Mean", "Last training", "Untrained", "Seeds", "Failed", "Steps"),
    ]
    caption = (
        f"{group.title}: final noise-free return. IQM is the interquartile mean over seeds, with a "
        "bootstrap interval; in it a failed seed counts as the worst. Means leave failed seeds out."
    )
    return Table(f"{group.slug}-returns", caption, columns, rows, _baseline_rows(group))


def score_table(group: Group) -> Table:
    """Rank by the paper's score, which uses training returns."""
    rows: list[list[Cell]] = []
    for rank, (label, found) in enumerate(group.measures().items(), start=1):
        history = group.runs[label].history
        untrained = _mean(history.evaluations[0])
        if found is None:
            why = f"unranked: {len(history.failures)} failed" if history.failures else "unranked"
            rows.append([label, why, None, None, None, None, None, untrained])
        else:
            measures = found.steps, found.variance, found.delta, found.mean_at_threshold
            rows.append([label, rank, found.score, *measures, untrained])
    columns = [
        *("Algorithm", "Rank", "Score", "Steps to threshold", "Variance after"),
        *("Delta from ideal", "Return at crossing", "Untrained"),
    ]
    caption = (
        f"{group.title}: the paper's score, from training returns. Steps count to the end of the "
        "crossing episode; the paper's own counts are one episode lower."
    )
    if group.ideal is None:
        caption += " With no ideal experiment here, delta is from each run's own last return."
    return Table(f"{group.slug}-scores", caption, columns, rows, _baseline_rows(group, 5))


def frequency_tables(groups: Sequence[Group]) -> Iterator[Table]:
    """Count the places in the paper's rankings, for each family of environments."""
    rankings: dict[str, list[list[str]]] = {}
    for group in groups:
        if group.experiment:
            family = (
                "RCE-v1" if "rce-v1" in group.experiment.id else group.experiment.family.upper()
            )
            ranked = [label for label, found in group.measures().items() if found]
            rankings.setdefault(family, []).append(ranked)
    for family, ranked_lists in rankings.items():
        for top in (3, 1):
            caption = f"{family}: Top-{top} frequency in {len(ranked_lists)} experiment(s)."
            rows: list[list[Cell]] = [
                [name, rank, n] for rank, name, n in frequencies(ranked_lists, top)
            ]
            yield Table(
                f"{family.lower()}-top{top}", caption, ["Algorithm", "Rank", "Frequency"], rows
            )


def _gain(difference: float) -> str:
    return f"{difference:,.0f}" if difference >= 100 else f"{difference:.3g}"


def headline(group: Group) -> str:
    """Say plainly whether RL beat the tuned constant."""
    baselines = group.first.baselines
    constant = f"the best constant ({baselines.constant_text}: {number(baselines.constant_return)})"
    returns = {label: run.history.final_returns for label, run in group.runs.items()}
    winners = [
        label
        for label, each in returns.items()
        if verdict(each, baselines.constant_return) == "beats"
    ]
    best = estimate(group.first.history.final_returns).value
    leader = f"{next(iter(group.runs))} leads, at {number(best)}"
    if not np.isfinite(best):
        return f"RL did not beat {constant}: too many seeds failed."
    if winners:
        tuned = _gain(baselines.constant_return - baselines.default_return)
        learnt = _gain(best - baselines.constant_return)
        return (
            f"RL beat {constant} with {', '.join(winners)}. {leader}. Tuning the constant gains "
            f"{tuned} over default physics; RL gains {learnt} more."
        )
    if best > baselines.constant_return:
        return f"These seeds cannot show that RL beat {constant}. {leader}."
    return f"RL did not beat {constant}. {leader}."


def remarks(group: Group) -> Iterator[str]:
    """Yield what a reader must know to trust the tables."""
    returns = {label: run.history.final_returns for label, run in group.runs.items()}
    ties: dict[str, list[str]] = {}
    for first, second in combinations(returns, 2):
        if not resolved(returns[first], returns[second]):
            ties.setdefault(first, []).append(second)
    if ties:
        listing = "; ".join(f"{label} from {', '.join(others)}" for label, others in ties.items())
        yield f"At 95%, pair by pair, the seeds cannot resolve {listing}."
    elif len(returns) > 1:
        yield "At 95%, pair by pair, the seeds resolve every difference between the algorithms."
    if min(map(len, returns.values())) < FEWEST_SEEDS:
        yield f"A run with fewer than {FEWEST_SEEDS} seeds has no interval, and resolves nothing."
    for label, run in group.runs.items():
        for seed, (step, reason) in run.history.failures.items():
            yield f"{label}, seed {seed}, failed at step {step:,}: {reason}."
        if run.history.steps < run.config.steps and run.history.active.any():
            yield f"{label} is unfinished: {run.history.steps:,} of {run.config.steps:,} steps."
    if group.scale.get("trials") == 0:
        yield "These runs use RAIN's shipped configs, not the paper's tuning."
    elif group.scale:
        changes = f", with changes to {', '.join(group.scale['space'])}" * bool(
            group.scale["space"]
        )
        trials = group.scale["trials"]
        yield f"Each algorithm had up to {trials} trials in the paper's space{changes}."
    if (entry := BUILT_IN.get(group.first.config.env)) and entry.notice:
        yield entry.notice
