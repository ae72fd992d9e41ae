"""The intervals and verdicts over seeds, against SciPy and against their rates of error."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rain.verification.statistics import estimate, interquartile_mean, mean_band, resolved, verdict

DRAWS = 4000  # a rate near 5% then has a standard error of 0.35%


def coverage(samples, truth):
    return np.mean([found.low <= truth <= found.high for found in map(estimate, samples)])


@given(st.lists(st.floats(-1e5, 0), min_size=3, max_size=15))
def test_interquartile_mean_equals_scipys(values):
    found = estimate(np.array(values))
    assert found.value == pytest.approx(stats.trim_mean(values, 0.25), abs=1e-9)
    assert found.low <= found.value <= found.high


@pytest.mark.parametrize("seeds", [3, 4, 5, 10, 23])
def test_intervals_equal_scipys(seeds):
    values = np.random.default_rng(0).normal(size=seeds)
    # Against a sample with no spread, Yuen's two-sample test is the one-sample one.
    yuen = stats.ttest_ind(values, np.zeros(seeds), equal_var=False, trim=0.25)
    found = estimate(values)
    assert (found.low, found.high) == pytest.approx(tuple(yuen.confidence_interval(0.96)))
    mean, half_width = mean_band(values[:, None])
    assert (mean + half_width)[0] == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval().high
    )


@pytest.mark.parametrize("seeds", [3, 4, 5, 8, 10])
def test_the_interval_covers_95_percent_of_normal_samples(seeds):
    samples = np.random.default_rng(seeds).normal(-43_000, 50, (DRAWS, seeds))
    assert 0.935 <= coverage(samples, -43_000) <= 0.97


@pytest.mark.parametrize("seeds", [3, 5, 10])
@pytest.mark.parametrize(("costs", "least"), [(stats.lognorm(1), 0.92), (stats.chi2(1), 0.89)])
def test_the_interval_covers_a_little_less_of_skewed_samples(seeds, costs, least):
    truth = -costs.ppf(np.linspace(0.25, 0.75, 10_001)).mean()
    assert coverage(-costs.rvs((DRAWS, seeds), random_state=seeds), truth) >= least


@pytest.mark.parametrize(
    ("seeds", "others", "spread"), [(3, 3, 1), (5, 5, 1), (10, 10, 1), (5, 5, 10), (4, 10, 3)]
)
def test_equal_algorithms_are_seldom_resolved_and_distant_ones_usually(seeds, others, spread):
    random = np.random.default_rng(0)
    firsts = random.normal(0, spread, (DRAWS // 2, seeds))
    seconds = random.normal(0, 1, (DRAWS // 2, others))
    assert np.mean([*map(resolved, firsts, seconds)]) <= 0.06
    assert np.mean([*map(resolved, firsts[:200] + 15 * spread, seconds)]) >= 0.8


def test_failed_seeds_count_against_an_algorithm_and_few_seeds_resolve_nothing():
    good = np.arange(10.0)
    failing = np.where(good > 5, np.nan, good)
    assert interquartile_mean(failing) == -np.inf
    verdicts = [verdict(each, -1) for each in (good, failing, good - 20, good[:2])]
    assert verdicts == ["beats", "unresolved", "loses", "unresolved"]
    assert resolved(good, good + 10)
    assert not resolved(good, good + 1)
    assert not resolved(good[:2], good[:2] + 100)
    assert estimate(np.append(good, np.nan)) == estimate(np.append(good, -1e9))
    assert verdict(failing, 100) == verdict(good * np.nan, -100) == "loses"
    assert verdict(np.array([1.0, np.nan, np.nan]), 2) == "unresolved"
    assert resolved(failing, good + 20) and resolved(good * np.nan, good)
    assert not resolved(failing, good) and not resolved(failing, failing + 100)


@pytest.mark.parametrize("seeds", [3, 5, 10])
@pytest.mark.parametrize("value", [0.0, -0.1, -0.7, -43_924.3515625])
def test_identical_returns_differ_from_nothing_by_rounding_alone(seeds, value):
    same = np.full(seeds, value)
    nearby = value * (1 + 1e-9)
    verdicts = [verdict(same, baseline) for baseline in (value - 1, value, nearby, value + 1)]
    assert verdicts == ["beats", "unresolved", "unresolved", "loses"]
    assert not resolved(same, np.full(7, nearby))
    assert resolved(same, same + 1)


def test_a_lone_seed_has_no_band():
    mean, half_width = mean_band(np.array([[1.0, 5.0, 2.0, np.nan], [3.0, 5.0, np.nan, np.nan]]))
    np.testing.assert_allclose(mean, [2, 5, 2, np.nan])
    np.testing.assert_allclose(half_width, [12.7062, 0, np.nan, np.nan], rtol=1e-5)
    assert np.isnan(mean_band(np.ones((1, 3)))[1]).all()
