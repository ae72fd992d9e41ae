"""What the summary, the tables and the headline say about returns that the tests choose."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from rain.algorithms.common.history import History
from rain.baselines.constant import Baselines
from rain.reports import findings, paper_scores
from rain.reports.groups import Group
from rain.reports.summary import summary
from rain.study.experiments import EXPERIMENTS
from rain.verification.gain import gain_in_return
from tests.helpers import small

NAN = float("nan")


def run_with(finals, training=None, constant=0.0):
    """Return a stand-in for a run with these final returns, and (seed, episode) training ones."""
    history = History(range(1, len(finals) + 1))
    for episode in np.transpose(training or [[-9.0]] * len(finals)):
        history.steps += 200
        history.end_episodes(history.active, episode)
    history.evaluations = {0: [-20.0] * len(finals), history.steps: finals}
    history.fail(dict.fromkeys(np.flatnonzero(np.isnan(finals)).tolist(), "it blew up"))
    baselines = Baselines(-10.0, constant, {"heating": 0.5})
    return SimpleNamespace(history=history, baselines=baselines, config=small("dpg"), path=Path())


def group_of(**runs):
    group = Group("title", EXPERIMENTS["v0-homo-64L"], runs=runs)
    group.gains = {label: gain_of(run) for label, run in runs.items()}
    return group


def gain_of(run):
    return gain_in_return(run.history.final_returns, run.baselines, 200)


def summary_of(run):
    return summary(run, run.history.final_returns, run.baselines, gain_of(run))


def verdicts_in_table(group):
    table = findings.returns_table(group)
    return [row[table.columns.index("Against constant")] for row in table.rows]


def verdict_in(text):
    """Return the verdict that some sentences give, in the word that a table has for it."""
    if "cannot tell whether" in text:
        return "unresolved"
    if "loses to the best constant" in text:
        return "loses"
    assert "beats the best constant" in text
    return "beats"


@pytest.mark.parametrize(
    ("finals", "expected"),
    [
        ([5.0, 5.1, 5.2], "beats"),
        ([1.0, 2.0, 6.0], "unresolved"),  # every seed is above, but they are far apart
        ([-1.0, -2.0, -6.0], "unresolved"),
        ([-5.0, -5.1, -5.2], "loses"),
        ([0.0, 0.0, 0.0], "unresolved"),
        ([5.0, 5.1, NAN], "unresolved"),
        ([5.0, 5.1, 5.2, 5.3, NAN], "beats"),
        ([NAN, NAN, NAN], "loses"),
    ],
)
def test_the_summary_the_table_and_the_headline_agree(finals, expected):
    run = run_with(finals)
    group = group_of(DPG=run)
    assert verdicts_in_table(group) == [expected]
    assert verdict_in(findings.headline(group)) == expected
    assert verdict_in(summary_of(run)) == expected


@pytest.mark.parametrize(
    ("finals", "expected"),
    [
        ([5.0], "beats"),
        ([-5.0], "loses"),
        ([5.0, 1.0], "beats"),
        ([5.0, -1.0], "unresolved"),
        ([5.0, NAN], "unresolved"),
        ([NAN], "loses"),
    ],
)
def test_fewer_than_three_seeds_are_judged_one_by_one(finals, expected):
    run = run_with(finals)
    group = group_of(DPG=run)
    assert verdicts_in_table(group) == [expected]
    assert verdict_in(findings.headline(group)) == expected
    assert verdict_in(summary_of(run)) == expected
    assert ("another may differ" in summary_of(run)) == np.isfinite(finals).all()
    assert "interval" not in findings.returns_table(group).caption
    assert ("band" in findings.curves_caption(group)) == (len(finals) > 1)


def test_the_headline_of_one_run():
    assert findings.headline(group_of(DPG=run_with([1.0, 2.0, 6.0]))) == (
        "We cannot tell whether RL beats the best constant. "
        "DPG's gain in return is 3, with a 95% interval from -4.41 to 10.4 that allows for the "
        "seeds and the error in tuning the constant. "
        "DPG's return is 3, against 0 for the best constant and -10 for default physics. "
        "The best constant is heating = 0.5."
    )


def test_the_headline_claims_only_what_a_row_of_the_table_shows():
    lucky = run_with([1.0, 9.0, 50.0])
    steady = run_with([2.0, 2.0, 2.0])
    poor = run_with([-3.0, -3.0, -3.0])
    headline = findings.headline(group_of(A=lucky, B=steady, C=poor))
    assert headline.startswith("RL (B) beats the best constant. B's gain in return is 2,")
    assert "A has the highest return, 20," in headline
    assert "But A is not shown to beat the constant." in headline
    assert verdict_in(findings.headline(group_of(A=lucky, C=poor))) == "unresolved"
    mixed = group_of(A=lucky, B=run_with([2.0, 2.0, 2.0], constant=3.0))
    assert verdicts_in_table(mixed) == ["unresolved", "loses"]
    assert verdict_in(findings.headline(mixed)) == "unresolved"
    assert any("B is judged against its own" in remark for remark in findings.remarks(mixed))


def test_a_degenerate_score_wins_neither_the_ranking_nor_the_frequencies():
    group = group_of(
        LATE=run_with([0.0, 0.0], [[-9, -9, -0.1], [-8, -8, -0.2]]),
        NEVER=run_with([0.0, 0.0]),
        SOUND=run_with([0.0, 0.0], [[-9, -0.2, -0.1], [-8, -0.1, 0.0]]),
    )
    table = paper_scores.score_table(group)
    assert [row[:2] for row in table.rows] == [
        ["SOUND", 1],
        ["LATE", "degenerate: crosses at the end"],
        ["NEVER", "unranked"],
    ]
    assert table.rows[1][2] == pytest.approx(50_000.9, abs=0.01)
    assert "A degenerate score is not ranked" in table.caption
    top_three, top_one = paper_scores.frequency_tables([group])
    assert top_three.rows == top_one.rows == [["SOUND", 1, 1]]
    assert "leaves out one degenerate" in top_one.caption
    group.ideal = group_of(LATE=group.runs["LATE"])
    assert "has no usable run of SOUND," in paper_scores.score_table(group).caption
