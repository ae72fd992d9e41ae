"""A user's model in a file of its own, named as "model.py:problem"."""

from pathlib import Path

import numpy as np
import pytest

import rain
from rain.envs.factory import make_model
from rain.rollouts.rollout import play_constant
from tests.helpers import read_csv, saved_run, small

MODEL = """
import climlab, numpy as np, rain

def build():
    return climlab.EBM(num_lat=6)

problem = rain.Problem(build, [rain.Parameter({parameter})], {observe}, {target}, 20)
"""


def written(parameter='"LW.A", 180, 240, 210', observe='"Ts"', target="10.0"):
    """Write model.py, and return the name of its problem."""
    Path("model.py").write_text(MODEL.format(parameter=parameter, observe=observe, target=target))
    return "model.py:problem"


def test_a_problem_steps_as_climlab_does():
    import climlab

    played = play_constant(
        make_model(written(target="[np.nan, 1, 2, 3, 4, np.nan]")), np.array([195.0])
    )
    direct = climlab.EBM(num_lat=6, A=195.0)
    for _ in range(20):
        direct.step_forward()
    final = np.ravel(direct.Ts)
    np.testing.assert_allclose(played.observations[-1, 0], final)
    assert played.rewards[-1, 0] == pytest.approx(-np.mean((final[1:5] - [1, 2, 3, 4]) ** 2))


@pytest.mark.slow
def test_an_idle_parameter_stops_the_run_unless_allowed():
    # The parent's copy of A is never read again: the same fault as the paper's emissivity.
    config = small("dpg", env=written('"param.A", 180, 240, 210'), steps=40)
    with pytest.raises(rain.RainError, match=r"'param\.A' has no effect.*allow_idle_parameters"):
        saved_run(config, "run")
    assert not Path("run").exists()
    run = saved_run(config.model_copy(update={"allow_idle_parameters": True}), "run")
    assert run.returns[1] == run.baselines.default_return


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameter": '"lw.A", 180, 240, 210'}, "Did you mean 'LW'"),
        ({"parameter": '"LW.A", 240, 180, 210'}, "low < high"),
        ({"observe": '"Tss"'}, "Did you mean 'Ts'"),
        ({"target": "[1, 2]"}, "one number, or 6"),
        ({"target": "1 / 0"}, r"ZeroDivisionError.*model\.py, line 7"),
        ({"parameter": '"LW.B", 1, 1e30, 1e30'}, r"blew up at step \d+.*LW\.B=1e\+30"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(rain.RainError, match=message):
        make_model(written(**change))


def test_a_blow_up_gives_the_step_and_the_action(caplog):
    env = written('"LW.B", 1, 1e30, 2')
    with pytest.raises(rain.RainError, match=r"blew up at step \d+ .*LW\.B=\d.*e\+29"):
        rain.make_env(env).rollout(20, lambda observation: observation[:, :1] * 0 + 5e29)
    saved_run(small("dpg", env=env, steps=40, seeds=1), "run")
    assert "blew up at step" in caplog.text
    assert read_csv("run/episodes.csv")[-1]["status"] == "failed"


def test_the_policy_outlives_the_models_file():
    saved_run(small("dpg", env=written(), steps=40), "run")
    Path("model.py").unlink()
    assert 180 <= rain.load_policy("run")(np.zeros(6))[0] <= 240
    with pytest.raises(rain.RainError, match="no model file"):
        rain.resume("run", steps=80)
