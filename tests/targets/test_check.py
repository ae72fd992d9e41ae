"""`rain check`, and the test of a target against the model's own run."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import rain
from rain import check
from tests.targets.ocean_grids import rotated_grid
from tests.targets.playback import Playback, problem

GRID = {"lat": np.linspace(-85, 85, 18), "lon": np.arange(36) * 10.0}
CLOCK = rain.Clock("2001-01-01", "30D", "360_day")


def smooth(seed, shape=(18, 36)):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.2, mode="wrap")
    return noise / noise.std()


SINE = np.sin(np.deg2rad(GRID["lat"]))[:, None]
SEASONS = np.cos(np.pi * np.arange(12) / 6)[:, None, None] * SINE
TRUTH = 290 - 30 * SINE**2 + 4 * SINE + 5 * smooth(0) + 12 * SEASONS
BIASED = TRUTH + 2 + 4 * smooth(1) + 2 * smooth(2, (12, 18, 36)) - 2 * SEASONS


def posed(values, **keywords):
    target = xr.DataArray(values, {"month": np.arange(1, 13), **GRID}, attrs={"units": "K"})
    return problem(BIASED, target, clock=CLOCK, grid=GRID, **keywords)


@pytest.mark.parametrize(
    ("target", "named"),
    [
        (np.roll(TRUTH, 1, 0), "30 days earlier"),
        (TRUTH[:, ::-1], "latitude ran the other way"),
        (np.roll(TRUTH, 18, 2), "moved round by 18 longitudes"),
        (TRUTH * 9.80665, "over 9.80665"),
        (600 - TRUTH, "opposite sign"),
    ],
)
def test_a_fault_is_named_before_any_fit_though_the_model_is_biased(target, named, caplog):
    rain.make_env(posed(target))
    assert named in caplog.text


def test_a_right_target_gets_a_page_and_no_warning():
    is_held = xr.DataArray(GRID["lon"] < 90, {"lon": GRID["lon"]})
    found = posed(TRUTH, hold_out=is_held).check("mine")
    assert found.warnings == []
    assert "12 monthly means, repeated each year" in found.notes[0]
    held = TRUTH[..., :9]
    assert f"held out  25%     {held.min():.4g} to {held.max():.4g}" in repr(found)
    page = found.page.read_text()
    assert found.page == Path("mine/check.html")
    assert "12 monthly means" in page
    assert page.count("data:image/png") == 1
    assert "&lt;h1&gt;Check of" in found._repr_html_()


def test_default_physics_is_run_once_and_names_stay_text():
    steps = []

    class Counted(Playback):
        def step_forward(self):
            steps.append(self.step)
            super().step_forward()

    score = rain.Quantity("x", "K", name="<script>$a")
    bias = rain.Parameter("bias", -1, 1, 0)
    found = rain.Problem(lambda: Counted(np.arange(20.0)), [bias], score, 500.0, 20).check()
    assert steps.count(19) == 1
    assert "far from the target" in found.warnings[0]
    assert "<script>" not in found.page.read_text()


def test_a_curvilinear_model_is_drawn():
    grid = rotated_grid(12, 20, north=30, east=40)
    values = 280 + grid["lat"] / 10
    target = xr.DataArray(280 + SINE.repeat(36, 1), GRID, attrs={"units": "K"})
    found = problem([values, values], target, grid=grid).check()
    assert "18 x 36, against the same means of the model's 12 x 20" in found.notes[0]


def test_the_site_with_a_fault_is_named():
    hours = np.sin(np.pi * np.arange(96) / 12)[:, None]
    sites = {"right": problem(hours, hours), "wrong": problem(hours, np.roll(hours, 5))}
    (warning,) = rain.across_sites(sites).check().warnings
    assert "at wrong would agree far better with the target if it were 5 periods" in warning


def test_the_command_leaves_a_configs_own_folder_empty(capsys, monkeypatch):
    monkeypatch.setattr("rain.problems.examination._examine", None)  # which would run it again
    Path("model.py").write_text("from tests.targets.test_check import *\nmine = posed(TRUTH)")
    Path("fit.yaml").write_text("env: model.py:mine\nout: run\nsteps: 2 years")
    check.main(["--config", "fit.yaml"])
    assert "Warnings: 0" in capsys.readouterr().out
    assert not Path("run").exists()
    with pytest.raises(rain.RainError, match="no target of yours"):
        check.main(["--config", "tqc_scbc"])
