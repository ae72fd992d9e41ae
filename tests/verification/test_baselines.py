"""The search for the best constant, against answers that are known."""

import numpy as np
import pytest

from rain.baselines import constant as baselines
from tests.helpers import small
from tests.probes import Bounds


def test_best_constant_equals_the_least_squares_answer():
    # Away from its clipping, v1 is linear in the heating, so the best constant has a closed form.
    def errors(heating):
        temperature = 0.2685
        found = []
        for _ in range(200):
            temperature += heating + 0.2 * (1.0685 - temperature) / 0.5825
            found.append(temperature - 0.486)
        return np.array(found)

    slope = errors(1) - errors(0)
    best = -(errors(0) @ slope) / (slope @ slope)
    found = baselines.baselines_for(small("dpg", env="SimpleClimateBiasCorrection-v1"))
    assert found.constant_action["heating"] == pytest.approx(best, abs=1e-4)
    assert found.constant_return == pytest.approx(-(errors(best) ** 2).sum(), rel=1e-4)
    assert found.default_return == pytest.approx(-56.93, abs=0.01)


def test_baselines_work_on_any_environment_and_are_cached(monkeypatch):
    config = small("dpg", env="tests.probes:Bounds-v0")
    found = baselines.baselines_for(config)
    assert list(found.constant_action.values()) == pytest.approx(Bounds.best, rel=0.01)
    monkeypatch.setattr(baselines, "tune", None)
    assert baselines.baselines_for(config) == found


def test_the_constant_in_words():
    action = {"A": 210.0, "heating": -0.2, "share": 0.5}
    units = {"A": "W/m2", "heating": "100 K/step"}
    found = baselines.Baselines(-2.0, -1.0, action, units, cut_short=True, episodes_tried=1200)
    assert found.constant_text == (
        "A = 210 W/m2, heating = -0.2 x 100 K/step, share = 0.5 "
        "(tuned in 1,200 episodes; a larger episode_budget may find a better one)"
    )
    many = baselines.Baselines(-2.0, -1.0, dict.fromkeys("abcdefg", 1.0))
    assert many.constant_text == "a = 1, b = 1, c = 1, and 4 more"
