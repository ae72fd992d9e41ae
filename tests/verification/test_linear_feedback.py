"""The linear-feedback baseline beats the best constant, within the steps that it is given."""

from rain.baselines.constant import baselines_for
from rain.baselines.linear import linear_feedback
from rain.config.loading import load_config
from rain.rollouts.rollout import play
from rain.scoring.accumulator import score
from tests.helpers import small
from tests.toys import SLABS

EPISODE_STEPS = 40  # of the slabs


def test_it_keeps_to_its_steps_and_beats_the_constant(monkeypatch, tmp_path):
    config = small("dpg", env=SLABS, steps=4000)
    baselines = baselines_for(config)
    steps = []

    def counted_score(model, *arguments, **options):
        steps.append(EPISODE_STEPS * model.copies)
        return score(model, *arguments, **options)

    monkeypatch.setenv("RAIN_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("rain.calibration.evaluator.score", counted_score)
    returns = play(config.make_model(), linear_feedback(config, baselines)).returns
    assert returns[0] > 0.8 * baselines.constant_return
    assert 3500 < sum(steps) <= 4000 - EPISODE_STEPS


def test_it_finds_a_gain_where_the_best_constant_holds_the_state_still():
    config = load_config("trpo_scbc")
    assert play(config.make_model(), linear_feedback(config)).returns[0] > -1e-6  # not -8.5e-4
