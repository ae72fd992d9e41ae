import shutil
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import rain
from rain import report
from rain.envs.column import OBSERVED_DEGC
from rain.envs.registry import make_model
from rain.envs.rollout import play_constant
from rain.files import write_csv
from rain.reporting.tables import Table
from rain.views.physics.rce import improvements
from tests.helpers import SCBC, read_csv, saved_run, small

AWKWARD = "=<script>$x^$ & 50%_{a}"


def test_a_report_from_loose_run_folders():
    good = saved_run(small("ppo", {"gamma": 0.9}, steps=6000, seeds="1-4"), f"runs/{AWKWARD}")
    saved_run(small("ppo", {"reward_scale": 1e38}, seeds="1-4"), "runs/broken")
    saved_run(small("dpg", env="tests.probes:EndsEarly-v0"), "runs/other")
    report.main(["runs", "--out", "out"])
    page = Path("out/report.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;$x^$ &amp; 50%_{a}" in page
    assert "seed 3, failed at step" in page
    assert page.count("<img") == page.count('src="data:image/png') == 4
    first, failed, constant, default, _ = read_csv(f"out/tables/{SCBC}-returns.csv")
    assert float(first["IQM"]) == pytest.approx(np.mean(sorted(good.returns.values())[1:3]))
    assert (failed["Failed"], failed["IQM"], failed["Against constant"]) == ("4", "-inf", "loses")
    assert float(constant["IQM"]) == pytest.approx(-0.00085, abs=1e-5)
    assert float(first["Untrained"]) == pytest.approx(float(default["IQM"]), rel=0.1)
    assert Path(f"out/figures/{SCBC}-curves.pdf").exists()
    shutil.rmtree("runs")
    with pytest.raises(rain.RainError, match="no folder"):
        report.main(["runs"])


def test_text_stays_text_in_csv_and_latex():
    write_csv(
        Path("table.csv"), ["a", "b"], [{"a": AWKWARD, "b": -1.5}, {"a": " @sum", "b": np.nan}]
    )
    assert read_csv("table.csv") == [{"a": f"'{AWKWARD}", "b": "-1.5"}, {"a": "' @sum", "b": ""}]
    latex = Table("name", r"\input{x}", ["a"], [[AWKWARD]]).latex()
    assert r"\textbackslash{}input\{x\}" in latex
    assert r"=\textless{}script\textgreater{}\$x\textasciicircum{}\$ \& 50\%\_\{a\}" in latex


def test_a_constant_lapse_rate_gives_the_known_improvements():
    model = make_model("RadiativeConvectiveModel-v0", 2)
    default, low = play_constant(model, np.array([[1, 6.5], [1, 5.5]])).observations[-1]
    assert improvements(OBSERVED_DEGC, default, low) == pytest.approx(
        {100: 72.6, 200: 90.7}, abs=0.3
    )


def test_the_tephigram_has_isotherms_at_right_angles_to_adiabats():
    from rain.views.tephigram import to_chart

    isotherm = np.diff(to_chart(np.array([1000, 500]), 0.0)).ravel()
    cooled = 273.15 * 0.5 ** (287.05 / 1004) - 273.15
    adiabat = np.diff(to_chart(np.array([1000, 500]), np.array([0, cooled]))).ravel()
    assert isotherm[1] / isotherm[0] == pytest.approx(1)
    assert adiabat[1] / adiabat[0] == pytest.approx(-1, abs=0.02)


@pytest.mark.parametrize("env_id", [SCBC, "RadiativeConvectiveModel17-v0", "EnergyBalanceModel-v0"])
def test_frames_follow_the_state(env_id):
    env = gymnasium.make(f"rain:{env_id}", render_mode="rgb_array")
    env.reset()
    before = env.render()
    env.step(env.action_space.high)
    after = env.render()
    assert (after.dtype, after.shape[2], after.shape) == (np.uint8, 3, before.shape)
    assert (after != before).any()


def test_a_window_shows_the_frame_or_says_that_there_is_no_display(monkeypatch):
    from rain.views.watching import pygame

    for name in ("DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("sys.platform", "linux")
    env = gymnasium.make(f"rain:{SCBC}", render_mode="human")
    with pytest.raises(rain.RainError, match="no display"):
        env.reset()
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    env.reset()
    assert pygame.display.get_surface().get_at((148, 390))[:3] == pygame.Color("red3")[:3]
    env.close()
