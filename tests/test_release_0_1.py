"""The public surface of release 0.1.0 (commit 5b60188), used as its docs give it.

This file is a promise to users: never edit it. It uses nothing internal, not even test helpers.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest
import yaml

import rain

STORED = Path(__file__).parent / "stored" / "format-1"
SCBC = "SimpleClimateBiasCorrection-v0"
SIZES = {  # observations, actions
    SCBC: (1, 1),
    "SimpleClimateBiasCorrection-v1": (1, 1),
    "SimpleClimateBiasCorrection-v2": (1, 1),
    "RadiativeConvectiveModel-v0": (17, 2),
    "RadiativeConvectiveModel-v1": (17, 2),
    "RadiativeConvectiveModel17-v0": (17, 18),
    "EnergyBalanceModel-v0": (96, 5),
}

SHARED = {
    "actor_critic_layer_size": 64,
    "gamma": 0.99,
    "observation_scale": 1.0,
    "reward_scale": 1.0,
    "reward_differences": False,
    "learning_rate_half_life": 0,
}
NOISY = {"learning_rate": 1e-3, "exploration_noise": 0.1}
REPLAY = {
    "tau": 0.005,
    "batch_size": 128,
    "policy_frequency": 1,
    "learning_starts": 1000,
    "buffer_size": 1_000_000,
}
SOFT = REPLAY | {"alpha": 0.2, "target_entropy": -1.0, "target_network_frequency": 1}
GAUSSIAN = {"learning_rate": 1e-3, "initial_std": 0.6, "num_steps": 0}
ROLLOUT = GAUSSIAN | {"num_minibatches": 10, "update_epochs": 10, "clip_coef": 0.2}
ROLLOUT |= {"max_grad_norm": 0.5, "gae_lambda": 0.95}
DEFAULTS = {
    "reinforce": GAUSSIAN,
    "dpg": NOISY | {"policy_frequency": 1},
    "ddpg": NOISY | REPLAY | {"noise_clip": 0.5},
    "td3": NOISY | REPLAY | {"policy_frequency": 2, "policy_noise": 0.2, "noise_clip": 0.5},
    "ppo": ROLLOUT | {"target_kl": 0.05, "ent_coef": 0.0},
    "trpo": ROLLOUT | {"target_kl": 0.01, "cg_iterations": 10, "cg_damping": 0.1},
    "sac": SOFT | {"policy_lr": 1e-3, "q_lr": 1e-3, "noise_clip": None},
    "tqc": SOFT
    | {"n_quantiles": 25, "n_critics": 2, "n_drop": 2}
    | {"actor_adam_lr": 1e-3, "critic_adam_lr": 1e-3, "alpha_adam_lr": 1e-3},
}
RUN_KEYS = {
    "env": "RadiativeConvectiveModel-v1",
    "steps": 700,
    "seeds": "1,4,7",
    "eval_interval": 300,
    "eval_episodes": 2,
    "latitude_band": [-30, 30],
    "allow_idle_parameters": True,
    "device": "cpu",
    "engine": "traced",
}
TUNE_KEYS = {
    "trials": 7,
    "objective": "paper",
    "prune": False,
    "time_budget": 5400,
    "cpus_per_trial": 2,
    "gpus_per_trial": 0.25,
    "max_concurrent": 3,
    "sampler_seed": 5,
}
SPACE = {
    "tau": {"low": 0.001, "high": 0.1, "log": True},
    "policy_frequency": {"low": 2, "high": 10, "step": 2},
    "gamma": [0.9, 0.95, 0.99],
    "batch_size": 128,
}
MODEL = """
import climlab, rain
problem = rain.Problem(
    build=lambda: climlab.EBM(num_lat=4),
    parameters=[rain.Parameter(path="LW.A", low=170, high=250, default=210, units="W/m2")],
    observe="Ts",
    target=[float("nan"), 20, 20, 0],
    episode_steps=5,
    units="degC",
)
positional = rain.Problem(
    problem.build, [rain.Parameter("param.A", 170, 250, 210)], lambda model: model.Ts[:2], 9, 5
)
"""


@pytest.fixture
def call(capsys):
    """Run a command in this process, and return what it printed."""

    def run(name, *arguments):
        capsys.readouterr()
        import_module(f"rain.{name}").main([str(each) for each in arguments])
        return capsys.readouterr().out

    return run


def as_flags(settings, prefix=""):
    def text(value):
        return ",".join(map(str, value)) if isinstance(value, list) else str(value)

    return [word for key, v in settings.items() for word in (f"--{prefix}{key}", text(v))]


def holds(found, expected):
    return {key: found[key] for key in expected} == expected


@pytest.mark.parametrize("name", DEFAULTS)
def test_hyperparameters_and_shipped_configs(name, call):
    defaults = SHARED | DEFAULTS[name]
    printed = yaml.safe_load(call("fit", "--algorithm", name, "--print_config"))
    assert holds(printed["algorithm"], defaults)
    assert holds(printed, {"env": SCBC, "steps": 60_000, "seeds": 1, "eval_interval": 2000})
    assert holds(printed, {"eval_episodes": 1, "device": "auto", "engine": "compiled"})
    other = {
        key: True if v is False else v + 1 if isinstance(v, int) else (v or 0.5) / 2
        for key, v in defaults.items()
    }
    flags = as_flags({"name": name} | other, "algorithm.")
    assert holds(yaml.safe_load(call("fit", *flags, "--print_config"))["algorithm"], other)
    shipped = [f"{name}_scbc", f"{name}_rce", *["sac_rce17", "sac_ebm"] * (name == "sac")]
    for config in shipped:
        printed = yaml.safe_load(call("fit", "--config", config, "--print_config"))
        assert printed["algorithm"]["name"] == name


def test_every_key_is_read_from_a_file_and_from_a_flag(call):
    keys = RUN_KEYS | {"observations": str(Path("era5.nc").resolve())}
    tune = TUNE_KEYS | {"time_budget": "90m"}
    whole = {"format": 1, "out": "x", "algorithm": {"name": "td3"}, "tune": tune | {"space": SPACE}}
    Path("config.yaml").write_text(yaml.safe_dump(whole | keys))
    run_flags = ["--algorithm", "td3", "--out", "x", *as_flags(keys)]
    search_flags = [*as_flags(tune), "--space", json.dumps(SPACE), "--address", "auto"]
    for name, flags in (("fit", run_flags), ("tune", run_flags + search_flags)):
        from_file = yaml.safe_load(call(name, "--config", "config.yaml", "--print_config"))
        assert from_file == yaml.safe_load(call(name, *flags, "--print_config"))
        assert holds(from_file, keys)
    assert holds(from_file["tune"], TUNE_KEYS)
    assert holds(from_file["tune"]["space"], SPACE)


def test_the_python_api():
    settings = {"steps": 400, "seeds": "1-3", "algorithm": {"exploration_noise": 0.2}}
    run = rain.train("dpg_scbc", progress=False, **settings)
    assert isinstance(run, rain.Run)
    assert run.path.parent == Path("lightning_logs")
    columns = ["seed", "episode", "step", "train_return", "eval_return", "eval_step", "status"]
    assert list(run.episodes.columns) == columns
    assert list(pd.read_csv(run.path / "episodes.csv").columns) == columns
    assert run.episodes.dropna()["eval_return"].tolist() == list(run.returns.values())
    files = {"config.yaml", "learning_curve.png", "last.ckpt", "best.ckpt", "baselines.json"}
    assert files <= {path.name for path in run.path.iterdir()}

    policy = rain.load_policy(folder=run.path, seed=2, checkpoint="last")
    assert policy([0.45]) == rain.Run(path=run.path).policy(seed=2, checkpoint="last")([0.45])
    assert rain.load_policy(run.path)([0.45]) == run.policy(1)([0.45]) != policy([0.45])
    assert run.policy(2, "best")(np.zeros((5, 3, 1))).shape == (5, 3, 1)
    described = [(v.name, v.units, v.low, v.high) for v in (*policy.observations, *policy.actions)]
    assert described == [("temperature", "100 degC", 0, 1), ("heating", "100 K/step", -1, 1)]

    longer = rain.resume(folder=run.path, progress=False, steps=600, device="cpu")
    assert longer.episodes["step"].max() == 600
    again = rain.train(config=run.path / "config.yaml", progress=False, out="again")
    assert again.returns == longer.returns
    with pytest.raises(ValueError, match="tqc") as caught:
        rain.train({"algorithm": {"name": "tqx"}})
    assert isinstance(caught.value, rain.RainError)


@pytest.mark.parametrize("env", SIZES)
def test_environment_ids(env):
    seen, actions = SIZES[env]
    rollout = rain.make_env(env=env, copies=2, device="cpu").rollout(2)
    assert rollout["observation"].shape == (2, 2, seen)
    assert rollout["action"].shape == (2, 2, actions)
    single = gymnasium.make(f"rain:{env}", render_mode="rgb_array")
    assert single.reset()[0].shape == (seen,)
    assert single.action_space.shape == (actions,)


def test_observations_as_keywords():
    import xarray as xr

    rce, kelvin = "RadiativeConvectiveModel-v1", np.array([[250.0, 300.0]] * 2)
    xr.Dataset(
        {"t": (("level", "lat"), kelvin, {"units": "K"})},
        {"level": ("level", [10.0, 1000.0], {"units": "hPa"}), "lat": [0.0, 60.0]},
    ).to_netcdf("era5.nc")
    options = {"observations": "era5.nc", "latitude_band": (-30, 30)}
    single = gymnasium.make(f"rain:{rce}", **options)
    single.reset()
    seen, reward, *_ = single.step(np.array([1.0, 6.5]))
    assert reward == pytest.approx(-np.mean((seen + 273.15 - 250) ** 2), rel=1e-5)
    step = rain.make_env(rce, **options).rollout(1)["next"]
    expected = -((step["observation"] + 273.15 - 250) ** 2).mean().item()
    assert step["reward"].item() == pytest.approx(expected, rel=1e-5)


def test_own_models(call):
    Path("my_model.py").write_text(MODEL)
    flags = ["--algorithm", "dpg", "--steps", 20, "--engine", "eager", "--out", "run"]
    assert "Best constant" in call("fit", "--env", "my_model.py:problem", *flags)
    assert rain.load_policy("run").actions[0].units == "W/m2"
    with pytest.raises(rain.RainError, match="no effect"):
        rain.make_env("my_model.py:positional")
    idle = rain.make_env("my_model.py:positional", allow_idle_parameters=True)
    assert idle.reset()["observation"].shape == (1, 2)


@pytest.mark.parametrize("env", ["Pendulum-v1", "gymnasium.envs:Pendulum-v1"])
def test_gymnasium_ids(env):
    assert rain.make_env(env).rollout(2)["observation"].shape == (1, 2, 3)


def test_commands_on_a_stored_run(call, monkeypatch):
    import torch
    import xarray as xr

    shutil.copytree(STORED / "td3", "run")
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    recorded = rain.Run("run").returns[1]
    assert f"{recorded:.6g}"[:-1] in call("evaluate", "run", "--seed", 1)
    flags = "--seeds 1 --checkpoint best --episodes 2 --out played --animation a.gif --window"
    call("evaluate", "run", *flags.split())
    assert Path("a.gif").exists()
    assert "heating [100 K/step]" in pd.read_csv("played/trajectory.csv")
    with xr.open_dataset("run/trajectory.nc") as data:
        assert data["temperature"].dims == ("seed", "episode", "step")
        assert data["reward"].sum().item() == pytest.approx(recorded)

    flags = "--format fortran --out p.f90 --seed 1 --checkpoint best --module mine"
    call("export", "run", *flags.split())
    text = Path("p.f90").read_text()
    for part in ("module mine", "pure subroutine policy(observation, action)", "n_observations"):
        assert part in text
    for form in ("fortran", "torchscript", "onnx"):
        call("export", "run", "--format", form)
    assert "module rain_policy" in Path("run/policy.f90").read_text()
    assert Path("run/policy.onnx").exists()
    extra = {"rain.json": ""}
    action = torch.jit.load("run/policy.pt", _extra_files=extra)(torch.tensor([0.4]))
    assert action.item() == pytest.approx(rain.load_policy("run")([0.4])[0], abs=1e-5)
    assert json.loads(extra["rain.json"])["outputs"][0]["name"] == "heating"

    call("report", "run", "--out", "pages")
    assert {"report.html", "tables", "figures"} <= {path.name for path in Path("pages").iterdir()}
    call("fit", "--resume", "run", "--steps", 210, "--device", "cpu", "--engine", "eager")
    assert rain.Run("run").episodes["eval_step"].max() == 210


def test_a_stored_sweep_resumes(call):
    shutil.copytree(STORED / "sweep", "sweep")
    recorded = pd.read_csv("sweep/trials.csv")
    assert "Best objective" in call("tune", "--resume", "sweep")
    pd.testing.assert_frame_equal(pd.read_csv("sweep/trials.csv")[recorded.columns], recorded)
    assert "algorithm" in call("fit", "--config", "sweep/best.yaml", "--print_config")


def test_the_studys_flags(call):
    widths = ("optim-L", "homo-64L")
    ids = [f"v{v}-{w}{ideal}" for v in range(3) for w in widths for ideal in ("", "-60k")]
    ids += [f"rce-v{v}-{w}{ideal}" for v in range(2) for w in widths for ideal in ("", "-10k")]
    flags = "--algorithms dpg --trials 0 --steps 400 --seeds 1-2 --dry-run"
    printed = call("benchmark", "--experiment", "all", *ids[-4:], *flags.split())
    assert re.findall(r"^(\S+) dpg", printed, re.MULTILINE) == ids
    flags = "--experiment v0-optim-L --algorithms td3 --dry_run --out x --device cpu --engine eager"
    search = [*as_flags(TUNE_KEYS), "--space", json.dumps(SPACE), "--address", "auto"]
    assert "7 x 2,000" in call("benchmark", *flags.split(), *search)


@pytest.mark.parametrize("name", ["fit", "tune", "benchmark", "evaluate", "export", "report"])
def test_commands_are_modules_and_refuse_with_code_2(name):
    variables = os.environ | {"PYTHONPATH": str(Path(rain.__file__).parents[1])}
    result = subprocess.run(
        [sys.executable, "-m", f"rain.{name}", "--nonsense"],
        env=variables,
        capture_output=True,
        text=True,
        check=False,
    )
    assert (result.returncode, result.stderr[:6]) == (2, "Error:")


def test_the_cache_folder_is_the_users_choice(tmp_path, monkeypatch):
    monkeypatch.setenv("RAIN_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("CXX", "absent")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mine.db")
    rain.train({"algorithm": "dpg", "steps": 5}, progress=False)
    assert list(Path("cache").rglob("*.json"))
    assert not list(Path("cache").rglob("*.so"))
    assert Path("mine.db").exists()
