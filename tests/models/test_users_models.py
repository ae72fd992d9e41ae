"""climlab models as users write them: masks, globals, diagnostics, dicts and noise."""

import random

import numpy as np
import pytest

import rain
from rain.baselines.constant import baselines_for
from rain.envs.factory import make_model
from rain.models.quiet_climlab import climlab
from rain.rollouts.rollout import play_all, play_constant
from tests.helpers import built, small

LONGWAVE = rain.Parameter("LW.A", 170, 250, 210)


def ebm():
    return climlab.EBM(num_lat=5)


def problem(build=ebm, parameter=LONGWAVE, observe="Ts", target=14.0, steps=8):
    return rain.Problem(build, [parameter], observe, target, steps)


def returns(posed, *actions, **options):
    """Return an episode's return under each of some constant actions, played side by side."""
    model = make_model(posed, len(actions), **options)
    return play_constant(model, np.array(actions)[:, None]).returns


def test_masked_values_are_not_scored():
    masked = np.ma.masked_equal([-999.0, 5, 20, 5, -10], -999)
    assert returns(problem(target=masked), 210) == returns(
        problem(target=masked.filled(np.nan)), 210
    )
    with pytest.raises(rain.RainError, match="not finite"):
        make_model(problem(observe=lambda _: np.ma.masked_all(5)))


def test_a_path_into_a_global_gives_each_copy_its_own():
    before = dict(climlab.constants.orb_present)
    tilt = rain.Parameter("insolation.orb.obliquity", 22, 24.5, 23.446)
    posed = problem(lambda: climlab.EBM_seasonal(num_lat=6), tilt)
    together = returns(posed, 22, 24.5)
    assert together.tolist() == [returns(posed, 22)[0], returns(posed, 24.5)[0]]
    assert climlab.constants.orb_present == before
    direct = climlab.EBM_seasonal(num_lat=6, orb=before | {"obliquity": 22})
    total = 0
    for _ in range(8):
        direct.step_forward()
        total -= np.mean((direct.Ts - 14) ** 2)
    assert together[0] == pytest.approx(float(total))


def test_a_state_made_outside_build_is_not_shared():
    state = climlab.surface_state(num_lat=5)
    start = state["Ts"].copy()
    assert returns(problem(lambda: climlab.EBM(state=state)), 180, 240) == pytest.approx(
        returns(problem(), 180, 240)
    )
    np.testing.assert_array_equal(state["Ts"], start)


def test_a_copy_that_would_behave_differently_is_refused():
    state = climlab.surface_state(num_lat=5)

    class Viewing(climlab.EBM):
        def step_forward(self):
            super().step_forward()
            self.south += 1

    def build():
        model = Viewing(state=state)
        model.south = model.Ts[:2]  # a deep copy of a view is no longer one
        return model

    with pytest.raises(rain.RainError, match="'Ts' leads into an object that every"):
        make_model(problem(build))


def test_what_cannot_be_copied_is_refused_by_its_path():
    def build():
        model = ebm()
        model.constants = climlab.constants
        return model

    with pytest.raises(rain.RainError, match=r"'constants\.sigma' leads into an object that every"):
        make_model(problem(build, rain.Parameter("constants.sigma", 0, 1, 0.5)))


@pytest.mark.parametrize("observe", ["OLR", "LW.OLR", lambda model: model.OLR])
def test_diagnostics_are_computed_before_they_are_first_seen(observe):
    seen = make_model(problem(observe=observe, target=240)).reset()[0]
    np.testing.assert_allclose(seen, 210 + 2 * np.ravel(ebm().Ts))


def test_a_diagnostic_may_share_its_name_with_a_subprocess():
    def seen(observe):
        posed = rain.Problem(
            lambda: climlab.EBM_seasonal(num_lat=5), [LONGWAVE], observe, 14, 8, score="Ts"
        )
        return play_constant(make_model(posed), np.array([[210.0]])).observations

    sunlight = seen("insolation")
    assert np.ptp(sunlight, axis=0).max() > 50  # W/m2: it follows the seasons
    np.testing.assert_array_equal(sunlight, seen("insolation.insolation"))
    with pytest.raises(rain.RainError, match="'LW' is a subprocess"):
        seen("LW")


def test_an_array_in_a_dict_stays_an_array():
    carbon = rain.Parameter("absorber_vmr.CO2", 2e-4, 8e-4, 3.8e-4)
    model = make_model(problem(lambda: climlab.BandRCModel(num_lev=6), carbon, target=288), 2)
    low, high = play_constant(model, np.array([[2e-4], [8e-4]])).observations[-1, :, 0]
    assert 275 < low < high < 295


def test_a_name_that_lies_deeper_is_suggested():
    with pytest.raises(rain.RainError, match=r"Did you mean 'albedo\.iceline\.param\.Tf'"):
        make_model(problem(parameter=rain.Parameter("albedo.Tf", -15, 0, -10)))


def perturbed(draw):
    """Return a model that starts at random, and is kicked at random at every step."""

    class Kicked(climlab.EBM):
        def step_forward(self):
            super().step_forward()
            self.Ts[:] += 0.3 * self.draw(self.generator)

    def build(generator):
        model = Kicked(num_lat=5)
        model.generator = generator
        model.draw = draw
        model.Ts[:] += 4 * draw(generator)
        return model

    return build


WITH_OWN_GENERATOR = perturbed(lambda generator: generator.normal())
RANDOM = {
    "seeded": lambda seed: WITH_OWN_GENERATOR(np.random.default_rng(seed)),
    "unseeded": lambda: WITH_OWN_GENERATOR(np.random.default_rng()),
    "numpy's global": lambda: perturbed(lambda _: np.random.normal())(None),
    "python's global": lambda: perturbed(lambda _: random.gauss())(None),
}


@pytest.mark.parametrize("kind", RANDOM)
def test_random_models_are_averaged_on_the_same_draws_for_all(kind, caplog):
    config = small("dpg", env=problem(RANDOM[kind], steps=4), eval_episodes=3)
    played = play_all(config.make_model(2), lambda _: np.full((2, 1), 210.0), 3)
    totals = np.array([each.returns for each in played])
    assert len(set(totals[:, 0])) == 3
    np.testing.assert_array_equal(totals[:, 0], totals[:, 1])
    assert ("takes no seed" in caplog.text) == (kind != "seeded")
    with pytest.raises(rain.RainError, match="has no effect"):
        make_model(problem(RANDOM[kind], rain.Parameter("param.A", 170, 250, 210), steps=4))
    if "global" not in kind:
        assert baselines_for(config).default_return == pytest.approx(totals[:, 0].mean())


@pytest.mark.parametrize("kind", ["seeded", "numpy's global"])
def test_a_random_model_resumes_exactly_whatever_the_other_seeds(kind):
    posed = problem(RANDOM[kind])
    state = np.random.get_state()[1].copy()
    whole = built(small("dpg", env=posed, seeds=2))
    first = built(small("dpg", env=posed))
    second = built(small("dpg", env=posed))
    whole.take_steps(30)
    first.take_steps(13)
    second.restore(first.snapshot())
    second.take_steps(17)
    assert second.history.episodes[1] == whole.history.episodes[0] != second.history.episodes[0]
    np.testing.assert_array_equal(np.random.get_state()[1], state)


def test_a_random_problem_averages_ten_episodes_unless_told():
    config = small("dpg").as_dict()
    del config["eval_episodes"]

    def eval_episodes(build, **settings):
        return rain.build(config, env=problem(build), **settings).config.eval_episodes

    assert eval_episodes(ebm) == 1
    assert eval_episodes(RANDOM["seeded"]) == 10
    assert eval_episodes(RANDOM["seeded"], eval_episodes=2) == 2


def test_env_options_reach_build():
    posed = problem(lambda depth=10: climlab.EBM(num_lat=5, water_depth=depth))
    assert returns(posed, 210, depth=10) == returns(problem(), 210) != returns(posed, 210, depth=50)
    with pytest.raises(rain.RainError, match="Did you mean 'depth'"):
        make_model(posed, dept=1)
