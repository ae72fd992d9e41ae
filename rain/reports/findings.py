"""What the runs of a group show, as tables and sentences."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from rain.envs.registry import BUILT_IN
from rain.reports.groups import Group
from rain.reports.tables import Cell, Table
from rain.runs.stored_verification import verification_of
from rain.study.scoring import frequencies, ranking
from rain.support.cli import number
from rain.verification.statistics import FEWEST_SEEDS, Verdict, estimate, resolved, verdict


def _baseline_rows(group: Group, blanks: int = 0) -> tuple[list[Cell], ...]:
    found, gap = group.first.baselines, [None] * blanks
    verified = [each for run in group.runs.values() if (each := verification_of(run))]
    linear = [each.first("linear", "return") for each in verified[:1]]
    return (
        *(["Linear feedback", *gap, value] for value in linear),
        ["Best constant", *gap, found.constant_return],
        ["Default physics", *gap, found.default_return],
        *([["Paper's threshold", *gap, float(group.threshold)]] if group.threshold else []),
    )


def _mean(values: Any) -> float:
    """Return the mean of the seeds that did not fail."""
    kept = np.asarray(values)[np.isfinite(values)]
    return float(kept.mean()) if len(kept) else np.nan


def _verdicts(group: Group) -> dict[str, Verdict]:
    """Judge each run against its best constant, as the summary that ended the run did."""
    return {
        label: verdict(run.history.final_returns, run.baselines.constant_return)
        for label, run in group.runs.items()
    }


def _seed_counts(group: Group) -> list[int]:
    return [len(run.history.seeds) for run in group.runs.values()]


def curves_caption(group: Group) -> str:
    """Describe the learning curves, which have bands only where there are several seeds."""
    counts = _seed_counts(group)
    if max(counts) == 1:
        return "Each curve is one seed."
    caption = "Means over the seeds that have not failed, with 95% bands (Student's t)."
    return caption + " A run of one seed has no band." * (min(counts) == 1)


def returns_table(group: Group) -> Table:
    """Rank by the interquartile mean of the final noise-free return."""
    rows: list[list[Cell]] = []
    for label, outcome in _verdicts(group).items():
        history = group.runs[label].history
        found = estimate(history.final_returns)
        means = map(
            _mean, (history.final_returns, history.last_training_returns, history.evaluations[0])
        )
        counts = len(history.seeds), len(history.failures), history.steps
        rows.append([label, found.value, found.low, found.high, outcome.word, *means, *counts])
    columns = [
        *("Algorithm", "IQM", "95% low", "95% high", "Against constant"),
        *("Mean", "Last training", "Untrained", "Seeds", "Failed", "Steps"),
    ]
    interval = ", with a trimmed t interval" * (max(_seed_counts(group)) >= FEWEST_SEEDS)
    caption = (
        f"{group.title}: final noise-free return. IQM is the interquartile mean over seeds"
        f"{interval}; in it a failed seed counts as the worst. Means leave failed seeds out."
    )
    return Table(f"{group.slug}-returns", caption, columns, rows, _baseline_rows(group))


def score_table(group: Group) -> Table:
    """Rank by the paper's score, which uses training returns."""
    rows: list[list[Cell]] = []
    measured = group.measures()
    for rank, (label, found) in enumerate(measured.items(), start=1):
        history = group.runs[label].history
        untrained = _mean(history.evaluations[0])
        if found is None:
            why = f"unranked: {len(history.failures)} failed" if history.failures else "unranked"
            rows.append([label, why, None, None, None, None, None, untrained])
        else:
            measures = found.steps, found.variance, found.delta, found.mean_at_threshold
            place = f"degenerate: {found.degenerate}" if found.degenerate else rank
            rows.append([label, place, found.score, *measures, untrained])
    columns = [
        *("Algorithm", "Rank", "Score", "Steps to threshold", "Variance after"),
        *("Delta from ideal", "Return at crossing", "Untrained"),
    ]
    caption = (
        f"{group.title}: the paper's score, from training returns. Steps count to the end of the "
        "crossing episode; the paper's own counts are one episode lower."
    )
    if group.ideal is None:
        caption += (
            " With no ideal experiment (tuned at full length), delta is from each run's own end."
        )
    elif alone := [label for label, found in measured.items() if found and not found.has_ideal]:
        caption += (
            " The ideal experiment (tuned at full length) has no sound run of "
            f"{', '.join(alone)}, so there delta is "
            "from the run's own last return."
        )
    if any(found and found.degenerate for found in measured.values()):
        caption += (
            " A degenerate score is not ranked: a zero variance or delta adds 50,000 to it, "
            "however well the agent learnt."
        )
    return Table(f"{group.slug}-scores", caption, columns, rows, _baseline_rows(group, 5))


def frequency_tables(groups: Sequence[Group]) -> Iterator[Table]:
    """Count the places in the paper's rankings, for each family of environments."""
    rankings: dict[str, list[list[str]]] = {}
    degenerate: Counter[str] = Counter()
    for group in groups:
        if group.experiment:
            family = (
                "RCE-v1" if "rce-v1" in group.experiment.id else group.experiment.family.upper()
            )
            measured = group.measures()
            rankings.setdefault(family, []).append(ranking(measured))
            degenerate[family] += sum(bool(each and each.degenerate) for each in measured.values())
    for family, ranked_lists in rankings.items():
        for top in (3, 1):
            caption = f"{family}: Top-{top} frequency in {len(ranked_lists)} experiment(s)."
            if degenerate[family]:
                caption += f" It leaves out {degenerate[family]} degenerate score(s)."
            rows: list[list[Cell]] = [
                [name, rank, n] for rank, name, n in frequencies(ranked_lists, top)
            ]
            yield Table(
                f"{family.lower()}-top{top}", caption, ["Algorithm", "Rank", "Frequency"], rows
            )


def _gain(difference: float) -> str:
    return f"{difference:,.0f}" if difference >= 100 else f"{difference:.3g}"


def headline(group: Group) -> str:
    """Say how RL stands to the tuned constant: the best of the verdicts in the table of returns."""
    verdicts = _verdicts(group)
    outcome = next(each for each in Verdict if each in verdicts.values())
    labels = [label for label, each in verdicts.items() if each is outcome]
    values = {label: estimate(run.history.final_returns).value for label, run in group.runs.items()}
    baselines = group.runs[labels[0]].baselines
    shown = partial(number, among=(*values.values(), baselines.constant_return))
    constant = f"the best constant ({baselines.constant_text}: {shown(baselines.constant_return)})"
    claim = f"RL {outcome} {constant} with {', '.join(labels)}."
    leader = next(iter(values))
    if not np.isfinite(values[leader]):
        return f"{claim} Too many seeds failed."
    claim += f" {leader} leads, at {shown(values[leader])}."
    if outcome is Verdict.BEATS:
        tuned = _gain(baselines.constant_return - baselines.default_return)
        learnt = _gain(values[labels[0]] - baselines.constant_return)
        claim += (
            f" Tuning the constant gains {tuned} over default physics; "
            f"{labels[0]} gains {learnt} more."
        )
    return claim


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
        pair = run.baselines.constant_return, group.first.baselines.constant_return
        own, first = (number(each, pair) for each in pair)
        if own != first:
            yield f"{label} is judged against its own best constant, {own}, not the table's."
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
