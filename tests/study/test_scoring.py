"""Test the paper's score, against its published tables and by hand."""

from itertools import groupby

import numpy as np
import pytest

from rain.study.experiments import PAPER
from rain.study.scoring import frequencies, measure, paper_score, ranking
from tests.helpers import SHARED, needs_shared, read_csv


@needs_shared
def test_every_score_and_frequency_in_the_paper():
    rows = read_csv(SHARED / "reference/paper_scores.csv")
    assert {row["experiment"] for row in rows} == set(PAPER)
    ranked = [row for row in rows if row["score"]]
    for row in ranked:
        episode_steps = 500 if "rce" in row["experiment"] else 200
        episode = float(row["steps_to_threshold"]) / episode_steps
        found = paper_score(
            episode, float(row["variance_after_threshold"]), float(row["delta_from_ideal"])
        )
        assert found == pytest.approx(float(row["score"]), rel=1e-9)
        assert float(row["mean_at_threshold"]) >= PAPER[row["experiment"]].threshold
    rce_rows = [row for row in ranked if "rce" in row["experiment"]]
    by_experiment = groupby(rce_rows, lambda row: row["experiment"])
    rankings = [[row["algorithm"] for row in group] for _, group in by_experiment]
    assert frequencies(rankings, 3) == [
        (1, "dpg", 4),
        (2, "ppo", 3),
        (3, "tqc", 2),
        (3, "trpo", 2),
        (5, "ddpg", 1),
    ]


def test_a_score_from_the_paper():
    assert paper_score(9, 2.23942270439e-06, 0.0852654390037) == pytest.approx(0.920163462501)


@pytest.mark.parametrize(
    ("returns", "ideal_final", "why", "blows_up"),
    [
        ([[-9, -8, -1], [-7, -6, -2]], None, "crosses at the end", True),
        ([[-9, -8, -1], [-7, -6, -2]], -0.5, "crosses at the end", False),
        ([[-9, -2, -1]], None, "one seed", True),
        ([[-9, -0.7, -0.1]] * 3, None, "no variance", True),
        ([[-9, -1, -2], [-7, -2, -1]], None, "no delta", True),
        ([[-9, -1, 0], [-7, -2, -1]], -1.5 + 1e-12, "no delta", True),
    ],
)
def test_a_degenerate_score_is_marked_and_not_ranked(returns, ideal_final, why, blows_up):
    steps = np.array([200, 400, 600])
    found = measure(steps, np.array(returns, float), -2.0, ideal_final)
    assert (found.degenerate, found.score > 49_000) == (why, blows_up)
    slow = measure(steps, np.array([[-9.0, -3, -1], [-7, -1, -1]]), -2.0)
    quick = measure(steps, np.array([[-3.0, -3, -1], [-1, -1, -1]]), -2.0)
    assert ranking({"odd": found, "slow": slow, "never": None, "quick": quick}) == ["quick", "slow"]


def test_measures_by_hand():
    steps = np.array([200, 400, 600])
    returns = np.array([[-9.0, -3, -1], [-7, -1, -1]])
    found = measure(steps, returns, -2.0, ideal_final=-0.5)
    assert (found.episode, found.steps, found.variance, found.delta) == (1, 400, 0.25, 1.5)
    assert measure(steps, returns, -2.0).delta == 1
    assert measure(steps, returns, 0.0) is None
    assert frequencies([["a", "b"], ["b", "a"], ["c"]], 1) == [
        (1, "a", 1),
        (1, "b", 1),
        (1, "c", 1),
    ]
