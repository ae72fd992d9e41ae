import numpy as np
import pytest

from rain.envs.factory import make_model
from rain.verification import baselines
from tests.helpers import small
from tests.probes import Bounds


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
