"""The public surface and stored files of release 0.3.0 (commit a967c5b), as its docs give them.

This file is a promise to users: never edit it. It uses nothing internal, not even test helpers.
Numbers with many digits are those that the release gave.
"""

import inspect
import runpy
import shutil
import subprocess
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
import yaml

import rain

STORED = Path(__file__).parent / "stored" / "release-0.3"
RUNS = ["restarted", "sites"]
RATE = rain.Parameter("rate", 0, 2, 1, "K/step")
needs_gfortran = pytest.mark.skipif(not shutil.which("gfortran"), reason="it needs gfortran")

PROBLEM_KEYWORDS = (
    "score clock grid weights reward hindcast substeps spin_up scenarios hold_out watch "
    "true_response variability"
)
#: Each name's positional arguments in their order, and then its keywords.
SIGNATURES = {
    "train": ("config", "progress callbacks logger"),
    "resume": ("folder", "progress callbacks logger"),
    "load_run": ("path env", ""),
    "load_policy": ("folder seed checkpoint", ""),
    "make_env": ("env copies device", ""),
    "match_target": ("problem", ""),
    "across_sites": ("problems hold_out", ""),
    "Run": ("path env", ""),
    "Run.evaluate": ("self", "seeds checkpoint episodes length out animation rerun"),
    "Run.verify": ("self", "checkpoint length"),
    "Run.distil": ("self", "terms seeds"),
    "Run.report": ("self out", ""),
    "Run.export": ("self path format", "seed checkpoint module formula mpi"),
    "Run.policy": ("self seed checkpoint", ""),
    "Parameter": ("path low high default units", ""),
    "Quantity": ("source units scale name", ""),
    "Observations": ("source variable", "units climatology stamped"),
    "Hindcast": ("steps cyclic every", ""),
    "Problem": (
        "build parameters observe target episode_steps units",
        f"{PROBLEM_KEYWORDS} local continuing",
    ),
    "Program": (
        "command parameters target episode_steps units",
        f"{PROBLEM_KEYWORDS} observe inputs options timeout ranks restart",
    ),
}
FLAGS = {
    "fit": "true_response dry-run address",
    "evaluate": "length rerun episode_budget env env_options dry-run address",
    "verify": "length scenarios true_response episode_budget env dry-run address",
    "distil": "seeds terms env",
    "export": "formula mpi module",
}


class Ramp:
    def __init__(self):
        self.x = np.array([0.0, 10.0])
        self.count = 0.0
        self.rate = 1.0

    def step_forward(self):
        self.x = self.x + self.rate
        self.count += 1


def call(name, *arguments):
    import_module(f"rain.{name}").main([str(each) for each in arguments])


def compile_model(coupler):
    subprocess.run(["gfortran", coupler, "model.f90", "-o", "model"], check=True)


def unpack(name):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    if name == "restarted":
        if not shutil.which("gfortran"):
            pytest.skip("it needs gfortran")
        compile_model("rain_coupler.f90")
    return rain.load_run(name)


def default_return(problem, action=1.0):
    env = rain.make_env(problem)
    held = torch.full(env.action_spec.shape, action)
    played = env.rollout(problem.episode_steps, lambda td: td.set("action", held))
    env.close()
    return played["next", "reward"].sum().item()


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_arguments_keep_their_names_and_places(name):
    value = rain
    for part in name.split("."):
        value = getattr(value, part)
    positional, keywords = (names.split() for names in SIGNATURES[name])
    parameters = inspect.signature(value).parameters
    by_place = [key for key, each in parameters.items() if each.kind != each.KEYWORD_ONLY]
    assert by_place[: len(positional)] == positional
    assert set(keywords) <= parameters.keys()


@pytest.mark.parametrize("command", FLAGS)
def test_the_commands_keep_their_flags(command, capsys):
    with pytest.raises(SystemExit):
        call(command, "--help")
    words = capsys.readouterr().out.replace(",", " ").split()
    assert {f"--{flag}" for flag in FLAGS[command].split()} <= set(words)


def test_tmac_and_its_config(capsys):
    call("fit", "--config", "tmac_slabs", "--steps", "2 years", "--print_config")
    printed = yaml.safe_load(capsys.readouterr().out)
    assert (printed["env"], printed["steps"]) == ("NoisySlabs-v0", 720)
    assert {"steadiness", "exploration_noise", "learning_starts"} <= printed["algorithm"].keys()
    assert issubclass(rain.algorithms.TMAC, rain.algorithms.Algorithm)


def test_a_time_mean_a_watched_field_and_a_held_out_value():
    target = {"x": rain.Observations([1.5, 99.0], climatology=True)}
    hold_out = np.array([False, True])
    problem = rain.Problem(Ramp, [RATE], "x", target, 4, watch="count", hold_out=hold_out)
    assert default_return(problem) == pytest.approx(-4 * (2.5 - 1.5) ** 2)
    matched = rain.match_target(problem)["x"]
    assert matched.sel(part="held_out").max() == 99


def test_a_dated_target_is_matched_by_the_clock_the_grid_and_the_units():
    days = pd.date_range("2000-12-30", periods=8)
    celsius = np.arange(-1.0, 7)[:, None] + np.array([10, 0])
    record = xr.DataArray(celsius + 273.15, {"time": days, "lat": [30, -30]})
    target = rain.Observations(record, units="K", climatology=False, stamped="start")
    placed = {"clock": rain.Clock("2001-01-01", "1D", "standard"), "grid": {"lat": [-30, 30]}}
    problem = rain.Problem(Ramp, [RATE], "x", target, 4, "degC", **placed)
    assert default_return(problem) == pytest.approx(0, abs=1e-9)
    assert default_return(problem, 2.0) == pytest.approx(-30)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_has_its_skill_its_verification_and_its_formula(name):
    run = unpack(name)
    assert list(run.skill) == ["controller", "seed", "variable", "part", "metric", "value", "units"]
    verdict = "passed" if name == "sites" else "not fully checked"
    assert f"! verification: {verdict}" in run.export("policy.f90").read_text()
    assert "formula" in run.export("formula.f90", formula=True).read_text()
    assert f": {verdict}." in run.report().read_text()


@pytest.mark.parametrize(
    ("name", "length", "returns"),
    [
        ("restarted", 40, [-18.795425303349173, -6.878949223974532, -10.043549587974931]),
        ("sites", None, [-3.9015947140257543, -0.7640379105377862, -3.5009230189130447]),
    ],
)
def test_a_stored_run_plays_as_it_did(name, length, returns):
    run = unpack(name)
    labels = ["controller", "variable", "part", "metric"]
    stored = run.skill.query("metric != 'sampling_error'").set_index(labels)["value"]
    played = run.evaluate(length=length)
    assert played["controller"].tolist() == ["default", "constant", "agent"]
    assert played["return"].tolist() == pytest.approx(returns)
    again = run.skill.set_index(labels)["value"][stored.index]
    is_an_error = stored.index.isin(["rmse", "bias", "mean"], "metric")
    assert again[is_an_error].tolist() == pytest.approx(stored[is_an_error].tolist())
    assert run.trajectory["reward"].sum() == pytest.approx(returns[-1])


@pytest.mark.parametrize(("name", "steps"), [("restarted", 150), ("sites", 72)])
def test_a_stored_run_goes_on_from_the_middle_of_an_episode(name, steps, caplog):
    episodes = unpack(name).episodes
    longer = rain.resume(name, steps=steps, progress=False)
    assert "did not repeat" not in caplog.text
    assert longer.episodes["eval_step"].max() == steps
    columns = ["episode", "step", "train_return"]
    pd.testing.assert_frame_equal(longer.episodes[columns][: len(episodes)], episodes[columns])


def test_a_stored_run_is_verified_and_distilled_again():
    run = unpack("sites")
    stored = pd.read_csv("sites/verification.csv")
    checks = run.verify()
    assert checks.attrs["verdict"] == "passed"
    assert checks.attrs["findings"]
    assert list(checks) == list(stored)
    responses = [
        each.query("check == 'response' and controller != 'linear'")["value"].tolist()
        for each in (checks, stored)
    ]
    assert responses[0] == pytest.approx(responses[1])
    formulas = run.distil(terms=2)
    assert list(formulas) == ["seed", "parameter", "explained_variance"]
    assert "heating" in formulas.attrs["formulas"][1]


@needs_gfortran
@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("trained", [2.2688248187500, 1.8111108968574, 2.9149642126149, 2.7333099153201]),
        ("formula", [2.3242022349697, 1.8202799833894, 2.9267699900109, 2.6919471507721]),
    ],
)
def test_an_exported_coupler_runs_the_chunked_model_as_it_did(stored, name, expected):
    run = unpack("restarted")
    coupler = f"{name}_coupler.f90"
    if not stored:
        run.export(coupler, format="coupler", formula=name == "formula")
    compile_model(coupler)
    printed = subprocess.run(["./model"], capture_output=True, text=True, check=True).stdout
    assert list(map(float, printed.split())) == pytest.approx(expected, abs=1e-6)


@needs_gfortran
def test_a_chunked_model_built_with_the_stored_coupler_trains():
    unpack("restarted")
    program = runpy.run_path("problems.py")["restarted"]
    assert default_return(program, 0.0) == pytest.approx(-18.795425303349173)
