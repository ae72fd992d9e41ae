"""Set RAIN's rankings beside the paper's, and draw its figures, from the files in docs/results.

python benchmarks/paper/compare.py
"""

import argparse
import math
import sys
from pathlib import Path

import numpy as np
from episodes import PICTURED, save_episode
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from rankings import PAPERS_TOP_THREE, Rankings, by_return, by_score, resampled, with_ideals
from stored import RESULTS, Study, load

from rain.config.shipped import ALGORITHMS
from rain.reports.curves import draw_curve, scale_returns
from rain.study.experiments import PAPER
from rain.support.figures import PALETTE, new_figure, save_figure
from rain.support.wording import counted

RESAMPLES = 2000
FIRM = 0.95  # the share of the resamples that must agree
MEASURES = {"score": by_score, "return": by_return}
COLOURS = {name.upper(): colour for name, colour in zip(ALGORITHMS, PALETTE, strict=True)}


def markdown(title: str, columns: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (columns, ["---"] * len(columns), *rows)]
    return "\n".join([f"**{title}**", "", *lines, ""])


def times_in_top(rankings: Rankings, label: str, family: str, top: int) -> int:
    own = [labels for name, labels in rankings.items() if PAPER[name].family == family]
    return sum(label in labels[:top] for labels in own)


def frequency_table(
    found: dict[str, Rankings], draws: dict[str, list[Rankings]], family: str, top: int
) -> str:
    """Count each algorithm's places, with the middle 95% of the resamples in brackets."""
    papers = {name: PAPERS_TOP_THREE[name] for name in found["score"]}
    rows = []
    for label in sorted(COLOURS, key=lambda label: -times_in_top(papers, label, family, top)):
        row = [label, str(times_in_top(papers, label, family, top))]
        for measure in MEASURES:
            counts = [times_in_top(each, label, family, top) for each in draws[measure]]
            low, high = np.quantile(counts, [0.025, 0.975], method="nearest")
            row.append(f"{times_in_top(found[measure], label, family, top)} ({low} to {high})")
        rows.append(row)
    count = sum(PAPER[name].family == family for name in papers)
    place = "first" if top == 1 else "in the top three"
    title = f"{family.upper()}: times {place}, in {counted(count, 'experiment')}"
    return markdown(title, ["Algorithm", "Paper", "By score", "By final return"], rows)


def standing(label: str, name: str, draws: list[Rankings], top: int) -> str:
    """Say how firmly an algorithm holds one of an experiment's first places."""
    share = np.mean([label in each[name][:top] for each in draws])
    if share >= FIRM:
        return f"{label} firm ({share:.0%})"
    if share <= 1 - FIRM:
        return f"{label} not found ({share:.0%})"
    return f"{label} within the noise ({share:.0%})"


def leaders_table(found: dict[str, Rankings]) -> str:
    rows = []
    for name in found["score"]:
        rankings = PAPERS_TOP_THREE, found["score"], found["return"]
        rows.append([name, *(", ".join(each[name][:3]) for each in rankings)])
    return markdown("The top three", ["Experiment", "Paper", "By score", "By final return"], rows)


def firmness_table(draws: list[Rankings]) -> str:
    rows = []
    for name in draws[0]:
        labels = PAPERS_TOP_THREE[name]
        top_three = "; ".join(standing(label, name, draws, 3) for label in labels)
        rows.append([name, standing(labels[0], name, draws, 1), top_three])
    title = "The paper's places by its score, with the share of the resamples that bear each out"
    return markdown(title, ["Experiment", "First", "In the top three"], rows)


def curves_figure(study: Study, rankings: Rankings) -> Figure:
    """Draw the training returns of each experiment's top three, with 95% bands."""
    columns = min(len(study), 4)
    rows = math.ceil(len(study) / columns)
    figure = new_figure(3.5 * columns, 2.8 * rows)
    for place, (name, results) in enumerate(study.items(), start=1):
        axes = figure.add_subplot(rows, columns, place)
        threshold = PAPER[name].threshold
        shown = [threshold]
        for label in rankings[name][:3]:
            result = results[label]
            shown += draw_curve(axes, result.steps, result.training, label, COLOURS[label])
        axes.axhline(threshold, color="black", linestyle="-.", linewidth=1, label="threshold")
        scale_returns(axes, np.array(shown))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.set_title(name)
        axes.legend(loc="lower right", fontsize=8)
    figure.supxlabel("steps of training")
    figure.supylabel("training return")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=RESULTS, help="where run.py stored them")
    results = parser.parse_args().results
    study = with_ideals(load(results))
    if not study:
        sys.exit(f"{results} has no experiment with its ideal one. Run benchmarks/paper/run.py.")
    found = {measure: rank(study) for measure, rank in MEASURES.items()}
    draws = {
        measure: [rank(each) for each in resampled(study, RESAMPLES)]
        for measure, rank in MEASURES.items()
    }
    families = dict.fromkeys(PAPER[name].family for name in study)
    tables = [frequency_table(found, draws, family, top) for top in (3, 1) for family in families]
    print("\n".join([*tables, leaders_table(found), firmness_table(draws["score"])]))
    save_figure(curves_figure(study, found["score"]), results / "study/curves.png", dpi=100)
    for experiment, label in PICTURED.items():
        if experiment in study:
            print(save_episode(experiment, label, results))


if __name__ == "__main__":
    main()
