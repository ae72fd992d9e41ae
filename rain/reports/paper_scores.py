"""The paper's own tables: its score for each algorithm, and how often each ranks near the top."""

from collections import Counter
from collections.abc import Iterator, Sequence

from rain.reports.findings import baseline_rows, mean_of_survivors
from rain.reports.groups import Group
from rain.reports.tables import Cell, Table
from rain.study.scoring import Measures, frequencies, ranking
from rain.support.wording import counted, listed

_COLUMNS = [
    "Algorithm",
    "Rank",
    "Score",
    "Steps to threshold",
    "Variance after",
    "Delta from ideal",
    "Return at crossing",
    "Untrained",
]


def _score_caption(group: Group, measured: dict[str, Measures | None]) -> str:
    sentences = [
        f"{group.title}: the paper's score, from the returns in training.",
        "It favours an algorithm that crosses the paper's threshold early, varies little after "
        "that, and crosses close to the final return of the ideal experiment (a small delta).",
        "The ideal experiment is the one whose hyperparameters were tuned at full length.",
        "Steps count to the end of the episode that crosses; the paper's own counts are one "
        "episode lower.",
    ]
    without_ideal = [label for label, each in measured.items() if each and not each.has_ideal]
    if group.ideal is None:
        sentences.append(
            "With no ideal experiment among these runs, delta is from each run's own last return."
        )
    elif without_ideal:
        sentences.append(
            f"The ideal experiment has no usable run of {listed(without_ideal)}, so there delta "
            "is from the run's own last return."
        )
    if None in measured.values():
        sentences.append("A run is unranked if it never crosses, or if a seed failed.")
    if any(each and each.degenerate for each in measured.values()):
        sentences.append(
            "A degenerate score is not ranked: a variance or a delta of zero adds 50,000 to it, "
            "however well the agent learnt."
        )
    return " ".join(sentences)


def score_table(group: Group) -> Table:
    """Return a group's runs, ranked by the paper's score."""
    rows: list[list[Cell]] = []
    measured = group.measures()
    for rank, (label, measures) in enumerate(measured.items(), start=1):
        history = group.runs[label].history
        untrained = mean_of_survivors(history.evaluations[0])
        if measures is None:
            why = f"unranked: {len(history.failures)} failed" if history.failures else "unranked"
            rows.append([label, why, None, None, None, None, None, untrained])
            continue
        rows.append(
            [
                label,
                f"degenerate: {measures.degenerate}" if measures.degenerate else rank,
                measures.score,
                measures.steps,
                measures.variance,
                measures.delta,
                measures.mean_at_threshold,
                untrained,
            ]
        )
    baselines = baseline_rows(group, blank_columns=_COLUMNS.index("Return at crossing") - 1)
    return Table(f"{group.slug}-scores", _score_caption(group, measured), _COLUMNS, rows, baselines)


def frequency_tables(groups: Sequence[Group]) -> Iterator[Table]:
    """Count each algorithm's places in the top three, and first places, by family of models."""
    rankings: dict[str, list[list[str]]] = {}
    degenerate: Counter[str] = Counter()
    for group in groups:
        experiment = group.experiment
        if not experiment:
            continue
        family = "RCE-v1" if "rce-v1" in experiment.id else experiment.family.upper()
        measured = group.measures()
        rankings.setdefault(family, []).append(ranking(measured))
        degenerate[family] += sum(1 for each in measured.values() if each and each.degenerate)
    for family, of_family in rankings.items():
        for top, place in ((3, "in the top three"), (1, "first")):
            experiments = counted(len(of_family), "experiment")
            caption = f"{family}: how often each algorithm ranks {place}, in {experiments}."
            if degenerate[family]:
                caption += f" This leaves out {counted(degenerate[family], 'degenerate score')}."
            rows: list[list[Cell]] = [
                [name, rank, count] for rank, name, count in frequencies(of_family, top)
            ]
            columns = ["Algorithm", "Rank", "Frequency"]
            yield Table(f"{family.lower()}-top{top}", caption, columns, rows)
