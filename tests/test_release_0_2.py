"""The public surface and stored files of release 0.2.0 (commit 3394bc8), as its docs give them.

This file is a promise to users: never edit it. It uses nothing internal, not even test helpers.
Numbers with many digits are those that the release gave.
"""

import dataclasses
import runpy
import shutil
import subprocess
from importlib import import_module
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
import yaml

import rain

STORED = Path(__file__).parent / "stored" / "release-0.2"
RUNS = ["monthly", "hindcast", "program"]
STEPS = np.arange(1.0, 5)
RAMP = STEPS[:, None] + np.array([0, 10])
RATE = rain.Parameter(path="rate", low=0, high=2, default=1, units="K/step")
needs_gfortran = pytest.mark.skipif(not shutil.which("gfortran"), reason="it needs gfortran")


class Ramp:
    def __init__(self, seed=0, forcing=0.0):
        self.x, self.count = np.array([0.0, 10.0]), 0.0
        self.rate, self.forcing = 1.0, forcing

    def start_at(self, step):
        self.count = float(step)

    def step_forward(self):
        self.x = self.x + self.rate + self.forcing
        self.count += 1


@pytest.fixture
def call(capsys):
    """Run a command in this process, and return what it printed."""

    def run(name, *arguments):
        capsys.readouterr()
        import_module(f"rain.{name}").main([str(each) for each in arguments])
        return capsys.readouterr().out

    return run


def compile_model(coupler):
    subprocess.run(["gfortran", coupler, "model.f90", "-o", "model"], check=True)


def unpack(name):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    if name == "program":
        if not shutil.which("gfortran"):
            pytest.skip("it needs gfortran")
        compile_model("rain_coupler.f90")


def rewards(problem, action=1.0, steps=4, **options):
    env = rain.make_env(problem, **options)
    held = torch.full(env.action_spec.shape, action)
    played = env.rollout(steps, lambda tensordict: tensordict.set("action", held))
    env.close()
    return played["next", "reward"].ravel().tolist()


def ramp(target, **keywords):
    return rain.Problem(Ramp, [RATE], keywords.pop("observe", "x"), target, 4, **keywords)


DAYS = pd.date_range("2001-01-01", periods=4)
MEANINGS = {
    "a number": (ramp(0.0), -(RAMP**2).mean(1)),
    "a value each": (ramp([np.nan, 10]), -(STEPS**2)),
    "a mask": (ramp(np.ma.masked_equal([-1, 10], -1)), -(STEPS**2)),
    "a row a step": (ramp(RAMP + STEPS[:, None]), -(STEPS**2)),
    "and the first state": (ramp(np.vstack([[99, 99], RAMP + 1])), [-1] * 4),
    "a cycle": (ramp(RAMP[:2]), [0, 0, -4, -4]),
    "a column": (ramp(STEPS[:, None]), [-50] * 4),
    "xarray, no labels": (ramp(xr.DataArray(RAMP + 1)), [-1] * 4),
    "xarray, time last": (ramp(xr.DataArray(RAMP.T + 1, dims=("x", "time"))), [-1] * 4),
    "xarray, a date a step": (
        ramp(xr.DataArray(RAMP + 1, {"time": DAYS, "lat": [-30, 30]}, attrs={"units": "K"})),
        [-1] * 4,
    ),
    "area from the target": (
        ramp(
            xr.DataArray(RAMP + np.array([3, 0]), {"time": range(4), "lat": [0, 60]}),
            weights="area",
        ),
        [-6] * 4,
    ),
    "a Dataset": (ramp(xr.Dataset({"x": (("time", "i"), RAMP + 2)})), [-4] * 4),
    "a DataFrame": (ramp(pd.DataFrame(RAMP + 2, DAYS)), [-4] * 4),
    "weights": (ramp(0, weights=[3, 1]), -(RAMP**2) @ [0.75, 0.25]),
    "substeps": (ramp(0, score="count", substeps=3), -((3 * STEPS - 1) ** 2)),
    "spin_up": (ramp(0, score="count", spin_up=5), -((STEPS + 5) ** 2)),
    "a reward": (ramp(None, reward=lambda x, target, action: x[0] - action[0]), STEPS - 1),
    "scales": (
        ramp(
            {"x": RAMP + 2, "n": 0},
            observe=[
                rain.Quantity("x", "K", 2),
                rain.Quantity(source=lambda model: model.count, units="s", scale=0.5, name="n"),
            ],
        ),
        -(2 + 4 * STEPS**2) / 3,
    ),
    "local": (ramp(RAMP + np.array([1, 3]), local=True), [-5] * 4),
}


@pytest.mark.parametrize("form", MEANINGS)
def test_targets_keep_their_meaning(form):
    problem, expected = MEANINGS[form]
    assert rewards(problem) == pytest.approx(list(expected))


def test_a_problem_is_a_dataclass_with_options_and_paths():
    problem = dataclasses.replace(ramp(0), target=RAMP, scenarios={"warmer": {"forcing": 1}})
    assert rewards(problem, forcing=1) == pytest.approx(-(STEPS**2))
    assert rewards(problem, env_options={"forcing": 2}) == pytest.approx(-4 * STEPS**2)
    paths = rain.list_paths(model=problem, forcing=1)
    assert list(paths.columns) == ["path", "value", "shape", "acts"]
    assert paths.set_index("path")["acts"]["rate"]


def test_an_array_parameter_has_an_action_for_each_element():
    rate = rain.Parameter("rate", low=0, high=[2, 3], default=np.array([1.0, 1.0]))
    env = rain.make_env(rain.Problem(Ramp, [rate], "x", 0, 4), copies=3)
    assert env.action_spec.high.tolist() == [[2, 3]] * 3


def test_hindcasts_start_from_rows_and_set_the_time():
    record = np.arange(50.0)[:, None] + np.array([0, 10])
    hindcast = rain.Hindcast(steps=2, cyclic=False, every=5)
    problem = ramp(record, observe=["x", "count"], score="x", hindcast=hindcast)
    env = rain.make_env(problem, copies=20, hindcasts=True)
    first = env.reset()["observation"]
    assert first[:, 0].tolist() == first[:, 2].tolist()
    assert set(first[:, 0].tolist()) <= set(range(0, 40, 5))
    assert rewards(problem, 2.0, hindcasts=True) == [-1, -4]
    assert rewards(problem, 2.0) == [-1, -4, -9, -16]


@pytest.mark.parametrize(
    ("env", "shape", "option"),
    [("Lorenz96-v0", (8, 5), {}), ("IceAlbedo-v0", (90, 1), {"forcing": 4})],
)
def test_local_environments(env, shape, option):
    played = rain.make_env(env, 2, **option).rollout(2)
    assert played["observation"].shape == (2, 2, *shape)
    assert played["next", "point_rewards"].shape == (2, 2, shape[0])
    single = gymnasium.make(f"rain:{env}", hindcasts=True)
    single.reset(seed=0)
    *_, truncated, info = single.step(single.action_space.sample())
    assert truncated
    assert info["point_rewards"].shape == shape[:1]


def test_new_keys_are_read_from_a_file_and_from_a_flag(call):
    keys = {"episode_budget": 30, "log_interval": 7, "preserve_response": True}
    keys |= {"env_options": {"co2_ppm": 400}, "scenarios": {"more": {"co2_ppm": 800}}}
    keys |= {"env": "RadiativeConvectiveModel-v1", "observation_variable": "ta"}
    keys |= {"observations": str(Path("ta.nc").resolve()), "start_from": str(STORED / "monthly")}
    algorithm = {"name": "sac", "hidden_layers": 3, "activation": "gelu", "layer_norm": True}
    algorithm |= {"initial_action": "middle", "smoothness": 0.5, "updates_per_step": 2}
    Path("config.yaml").write_text(yaml.safe_dump(keys | {"algorithm": algorithm}))
    flags = keys | {f"algorithm.{key}": value for key, value in algorithm.items()}
    words = [word for key, value in flags.items() for word in (f"--{key}", value)]
    printed = yaml.safe_load(call("fit", "--config", "config.yaml", "--print_config"))
    assert printed == yaml.safe_load(call("fit", *words, "--print_config"))
    assert {key: printed[key] for key in keys} == keys
    assert {key: printed["algorithm"][key] for key in algorithm} == algorithm
    for shipped in ("sac_ice", "ppo_lorenz96"):
        assert "algorithm" in call("fit", "--config", shipped, "--print_config")


def test_the_names_for_research():
    names = "Algorithm Hyperparameters gradient ActorLoss apply one_step_target SquashedGaussian "
    names += "deterministic_actor stochastic_actor action_critics "
    names += "REINFORCE DPG DDPG TD3 PPO TRPO SAC TQC"
    assert all(callable(getattr(rain.algorithms, name)) for name in names.split())
    module = rain.build({"algorithm": "dpg"}, env=ramp(0), steps=8, engine="eager")
    assert isinstance(module, rain.algorithms.DPG)
    assert module.policy(seed=1)([0.0, 10.0]).shape == (1,)
    settings = {"env": ramp(0), "steps": 8, "engine": "eager", "log_interval": 4}
    run = rain.train({"algorithm": "dpg"}, progress=False, callbacks=[], logger=None, **settings)
    assert {"seed", "step", "actor_loss", "critic_loss", "q_value"} <= set(run.metrics)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_plays_as_it_did_and_goes_on(name, call):
    unpack(name)
    run = rain.Run(name)
    recorded, episodes = run.returns[1], run.episodes
    printed = call("evaluate", name)
    assert "not the problem" not in printed
    with xr.open_dataset(f"{name}/trajectory.nc") as data:
        assert data["reward"].sum() / data.sizes["episode"] == pytest.approx(recorded)
    longer = rain.resume(name, steps=72, progress=False)
    assert longer.episodes["eval_step"].max() == 72
    columns = ["episode", "step", "train_return"]
    pd.testing.assert_frame_equal(longer.episodes[columns][: len(episodes)], episodes[columns])


def test_a_stored_run_is_verified_reported_and_started_from(call):
    unpack("hindcast")
    flags = ["--scenarios", "{warmer: {forcing: 1}}", "--episode_budget", 20]
    call("verify", "hindcast", "--checkpoint", "best", *flags)
    columns = ["controller", "seed", "check", "value", "units", "detail"]
    assert list(pd.read_csv("hindcast/verification.csv")) == columns
    call("report", "hindcast")
    assert "no picture" not in Path("hindcast/report.html").read_text()
    assert "heating" in call("paths", "problems.py:hindcast", "--env_options", "{forcing: 1}")
    run = rain.train("hindcast/config.yaml", start_from="hindcast", steps=2, progress=False)
    assert run.policy()([0.5]) == pytest.approx(rain.load_policy("hindcast")([0.5]), abs=1e-6)


def test_a_stored_sweep_resumes(call):
    unpack("sweep")
    recorded = pd.read_csv("sweep/trials.csv")
    assert "Best objective" in call("tune", "--resume", "sweep")
    pd.testing.assert_frame_equal(pd.read_csv("sweep/trials.csv")[recorded.columns], recorded)
    assert "algorithm" in call("fit", "--config", "sweep/best.yaml", "--print_config")


@needs_gfortran
@pytest.mark.parametrize("stored", [True, False])
def test_an_exported_coupler_runs_the_model_as_it_did(stored, call):
    unpack("program")
    if not stored:
        call("export", "program", "--format", "coupler", "--out", "trained_coupler.f90")
    compile_model("trained_coupler.f90")
    printed = subprocess.run(["./model"], capture_output=True, text=True, check=True).stdout
    expected = [-1.2676259502023682e-02, 3.7432471800060971e-02, 1.3347392156402194e-01]
    assert list(map(float, printed.split())) == pytest.approx(expected, abs=1e-6)


@needs_gfortran
def test_a_program_takes_its_keywords():
    unpack("program")
    program = dataclasses.replace(
        runpy.run_path("problems.py")["program"],
        inputs={"copy.f90": "model.f90"},
        timeout=60,
        ranks=1,
        substeps=1,
        spin_up=0,
        score=lambda sent: sent[:, 1] - sent[:, 0],
        target=0,
    )
    assert isinstance(program, rain.Problem)
    assert rewards(program, 0.0, steps=1) == pytest.approx([-0.04 * 14 / 3])


@pytest.mark.skipif(not shutil.which("gcc"), reason="it needs gcc")
def test_a_c_model_built_with_the_stored_header_trains():
    shutil.copy(STORED / "rain_coupler.h", ".")
    Path("ramp.c").write_text(
        '#include "rain_coupler.h"\n'
        "int main(void) {\n"
        "  double x[2] = {0, 10}, rate[1] = {1};\n"
        "  for (int step = 0; step <= rain_steps(4); step++) {\n"
        "    rain_step(x, 2, rate, 1);\n"
        "    x[0] += rate[0], x[1] += rate[0];\n"
        "  }\n"
        "}\n"
    )
    subprocess.run(["gcc", "ramp.c", "-o", "ramp", "-lm"], check=True)
    program = rain.Program(command=["./ramp"], parameters=[RATE], target=RAMP, episode_steps=4)
    assert rewards(program, 2.0) == pytest.approx(-(STEPS**2))
