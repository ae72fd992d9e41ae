from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rain.analysis import baselines
from rain.analysis.scoring import frequencies, measure, paper_score
from rain.analysis.statistics import estimate, interquartile_mean, mean_band, resolved, verdict
from rain.envs.registry import make_model
from rain.study.experiments import PAPER
from tests.helpers import SHARED, needs_shared, read_csv, small
from tests.probes import Bounds


@needs_shared
def test_every_score_and_frequency_in_the_paper():
    rows = read_csv(SHARED / "reference/paper_scores.csv")
    assert {row["experiment"] for row in rows} == set(PAPER)
    ranked = [row for row in rows if row["score"]]
    for row in ranked:
        episode = float(row["steps_to_threshold"]) / (500 if "rce" in row["experiment"] else 200)
        found = paper_score(
            episode, float(row["variance_after_threshold"]), float(row["delta_from_ideal"])
        )
        assert found == pytest.approx(float(row["score"]), rel=1e-9)
        assert float(row["mean_at_threshold"]) >= PAPER[row["experiment"]].threshold
    rce = groupby(
        (row for row in ranked if "rce" in row["experiment"]), lambda row: row["experiment"]
    )
    rankings = [[row["algorithm"] for row in group] for _, group in rce]
    assert frequencies(rankings, 3) == [
        (1, "dpg", 4),
        (2, "ppo", 3),
        (3, "tqc", 2),
        (3, "trpo", 2),
        (5, "ddpg", 1),
    ]


def test_a_score_from_the_paper():
    assert paper_score(9, 2.23942270439e-06, 0.0852654390037) == pytest.approx(0.920163462501)


def test_measures_by_hand():
    steps, returns = np.array([200, 400, 600]), np.array([[-9.0, -3, -1], [-7, -1, -1]])
    found = measure(steps, returns, -2.0, ideal_final=-0.5)
    assert (found.episode, found.steps, found.variance, found.delta) == (1, 400, 0.25, 1.5)
    assert measure(steps, returns, -2.0).delta == 1
    assert measure(steps, returns, 0.0) is None
    assert frequencies([["a", "b"], ["b", "a"], ["c"]], 1) == [
        (1, "a", 1),
        (1, "b", 1),
        (1, "c", 1),
    ]


@given(st.lists(st.floats(-1e5, 0), min_size=3, max_size=15))
def test_interquartile_mean_equals_scipys(values):
    found = estimate(np.array(values))
    assert found.value == pytest.approx(stats.trim_mean(values, 0.25), abs=1e-9)
    assert min(values) - 1e-9 <= found.low <= found.high <= max(values) + 1e-9


def test_intervals_equal_scipys():
    values = np.random.default_rng(0).normal(size=10)
    theirs = stats.bootstrap(
        [values],
        lambda x, axis: stats.trim_mean(x, 0.25, axis),
        method="percentile",
        random_state=0,
    )
    found = estimate(values)
    assert (found.low, found.high) == pytest.approx(tuple(theirs.confidence_interval), abs=0.05)
    mean, half_width = mean_band(values[:, None])
    assert (mean + half_width)[0] == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval().high
    )


def test_failed_seeds_count_against_an_algorithm_and_few_seeds_resolve_nothing():
    good = np.arange(10.0)
    failing = np.where(good > 5, np.nan, good)
    assert interquartile_mean(failing) == -np.inf
    assert [verdict(each, -1) for each in (good, failing, good - 20, good[:2])] == [
        *("beats", "is not resolved from", "loses to", "is not resolved from")
    ]
    assert resolved(good, good + 10)
    assert not resolved(good, good + 1)
    assert not resolved(good[:2], good[:2] + 100)


def test_best_constant_equals_the_least_squares_answer():
    # Away from its clipping, v1 is linear in the heating, so the best constant has a closed form.
    def errors(heating):
        temperature, found = 0.2685, []
        for _ in range(200):
            temperature += heating + 0.2 * (1.0685 - temperature) / 0.5825
            found.append(temperature - 0.486)
        return np.array(found)

    slope = errors(1) - errors(0)
    best = -(errors(0) @ slope) / (slope @ slope)
    found = baselines.compute_baselines(lambda n: make_model("SimpleClimateBiasCorrection-v1", n))
    assert found.constant_action["heating"] == pytest.approx(best, abs=1e-4)
    assert found.constant_return == pytest.approx(-(errors(best) ** 2).sum(), rel=1e-4)
    assert found.default_return == pytest.approx(-56.93, abs=0.01)


def test_baselines_work_on_any_environment_and_are_cached(monkeypatch):
    config = small("dpg", env="tests.probes:Bounds-v0")
    found = baselines.baselines_for(config)
    assert list(found.constant_action.values()) == pytest.approx(Bounds.best, rel=0.01)
    monkeypatch.setattr(baselines, "compute_baselines", None)
    assert baselines.baselines_for(config) == found
