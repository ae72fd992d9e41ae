import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rain.verification.statistics import estimate, interquartile_mean, mean_band, resolved, verdict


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
