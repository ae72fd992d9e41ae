"""The linear-feedback baseline beats the best constant, within the steps that it is given."""

from rain.config.loading import load_config
from rain.rollouts.rollout import mean_returns, play
from rain.verification.baselines import baselines_for
from rain.verification.linear_feedback import linear_feedback
from tests.helpers import small
from tests.toys import SLABS

EPISODE_STEPS = 40  # of the slabs


def test_it_keeps_to_its_steps_and_beats_the_constant(monkeypatch, tmp_path):
    config = small("dpg", env=SLABS, steps=4000)
    constant_return = baselines_for(config).constant_return
    steps = []

    def counted_returns(model, *arguments):
        steps.append(EPISODE_STEPS * model.copies)
        return mean_returns(model, *arguments)

    monkeypatch.setenv("RAIN_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("rain.verification.linear_feedback.mean_returns", counted_returns)
    assert play(config.make_model(), linear_feedback(config)).returns[0] > 0.8 * constant_return
    assert 3500 < sum(steps) <= 4000 - EPISODE_STEPS


def test_it_finds_a_gain_where_the_best_constant_holds_the_state_still():
    config = load_config("trpo_scbc")
    assert play(config.make_model(), linear_feedback(config)).returns[0] > -1e-6  # not -8.5e-4
