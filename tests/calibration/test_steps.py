"""How far a step may go without being tried."""

from types import SimpleNamespace

import numpy as np
import pytest

from rain.calibration.steps import advise, safe_radius
from rain.calibration.tries import Fit, Try
from rain.scoring.kept import Limits

WITHIN_A_HALF = SimpleNamespace(limits=Limits(*np.array([[-0.5], [0.5], [0.5], [1.0]])))


def fit_of(figure):
    points = np.vstack([np.zeros(4), np.random.default_rng(0).normal(0, 0.15, (24, 4))])
    tries = [Try(each, 1.0, np.zeros(0), kept=np.array([figure(each)])) for each in points]
    return Fit(tries[0], probed=tries)


def curved(point):
    return 20 * point.sum() + 200 * point[0] * point[1]


def test_a_linear_figure_does_not_hold_a_step_back():
    assert safe_radius(WITHIN_A_HALF, fit_of(lambda point: 20 * point.sum())) > 1


def test_a_curved_figure_stays_in_its_range_within_the_radius():
    radius = safe_radius(WITHIN_A_HALF, fit_of(curved))
    along_the_limit = np.array([1, 1, -1, -1])
    assert curved(0.15 * along_the_limit) > 1
    assert 0.01 < curved(radius * along_the_limit) < 1


def test_a_step_may_go_far_enough_to_mend_a_figure():
    radius = safe_radius(WITHIN_A_HALF, fit_of(lambda point: 8.5 + curved(point)))
    assert radius == pytest.approx(1.5 * 8 / 80, rel=0.25)


def test_the_kept_figures_are_those_after_the_last_step():
    fit = fit_of(lambda point: 3 + 20 * point.sum())
    check = Try(fit.point, 1.0, np.zeros(0), kept=np.array([0.7]))
    assert fit.kept_at_point(check) == pytest.approx([3])
    fit.untried_step = np.array([-0.1, 0, 0, 0])
    assert fit.kept_at_point(None) == pytest.approx([1])
    assert fit.kept_at_point(check) == pytest.approx([0.7])


def test_mending_a_kept_figure_is_no_gain_in_the_errors():
    """The errors are 0.3 + x and 0.4. The figure is 5 + 10 x, so it needs x to be -0.45."""

    def tried(x):
        rows = SimpleNamespace(errors=np.array([0.3 + x, 0.4]))
        return Try(np.array([x]), 0.25, np.zeros(0), rows=rows, kept=np.array([5 + 10 * x]))

    fit = Fit(tried(0.0), np.array([[1.0], [0.0]]), [tried(0.0), tried(0.1)])
    family = SimpleNamespace(
        size=1, low=-1, high=1, prior_mean=np.zeros(1), prior_precision=np.zeros(1)
    )
    advice = advise(SimpleNamespace(family=family, limits=WITHIN_A_HALF.limits), fit)
    assert advice.step == pytest.approx([-0.45], abs=0.005)
    assert advice.gain == pytest.approx(4.5**2, rel=0.01)
    assert advice.gain_in_errors == pytest.approx(0.3**2 - 0.15**2, rel=0.02)
