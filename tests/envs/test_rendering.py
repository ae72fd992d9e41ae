"""Pictures of an episode, as arrays and in a window."""

import gymnasium
import numpy as np
import pytest

import rain
from rain.envs.factory import make_model
from rain.envs.rendering.rce import improvements
from rain.models.column import OBSERVED_DEGC
from rain.rollouts.rollout import play_constant
from tests.helpers import SCBC


def test_a_constant_lapse_rate_gives_the_known_improvements():
    model = make_model("RadiativeConvectiveModel-v0", 2)
    default, low = play_constant(model, np.array([[1, 6.5], [1, 5.5]])).observations[-1]
    assert improvements(OBSERVED_DEGC, default, low) == pytest.approx(
        {100: 72.6, 200: 90.7}, abs=0.3
    )


def test_the_tephigram_has_isotherms_at_right_angles_to_adiabats():
    from rain.envs.rendering.tephigram import to_chart

    isotherm = np.diff(to_chart(np.array([1000, 500]), 0.0)).ravel()
    # Dry air that rises from 0 degC at 1000 hPa cools as T (p / p0) ** (R / cp).
    cooled = 273.15 * 0.5 ** (287.05 / 1004) - 273.15
    adiabat = np.diff(to_chart(np.array([1000, 500]), np.array([0, cooled]))).ravel()
    assert isotherm[1] / isotherm[0] == pytest.approx(1)
    assert adiabat[1] / adiabat[0] == pytest.approx(-1, abs=0.02)


@pytest.mark.parametrize(
    "env_id", [SCBC, "RadiativeConvectiveModel17-v0", "EnergyBalanceModel-v0", "Lorenz96-v0"]
)
def test_frames_follow_the_state(env_id):
    env = gymnasium.make(f"rain:{env_id}", render_mode="rgb_array")
    env.reset()
    before = env.render()
    env.step(env.action_space.high)
    after = env.render()
    assert after.dtype == np.uint8
    assert after.shape == before.shape
    assert after.shape[2] == 3
    assert (after != before).any()


def test_a_window_shows_the_frame_or_says_that_there_is_no_display(monkeypatch):
    from rain.envs.rendering.watching import pygame

    for name in ("DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("sys.platform", "linux")
    env = gymnasium.make(f"rain:{SCBC}", render_mode="human")
    with pytest.raises(rain.RainError, match="no display"):
        env.reset()
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    env.reset()
    foot_of_thermometer = (148, 390)
    assert pygame.display.get_surface().get_at(foot_of_thermometer)[:3] == pygame.Color("red3")[:3]
    env.close()
