"""The learning targets, at full length. `make learning` runs these."""

import os
import runpy
import time

import numpy as np
import pandas as pd
import pytest

from rain.baselines.linear import linear_feedback
from rain.config.loading import load_config
from rain.config.shipped import ALGORITHMS
from rain.rollouts.rollout import play
from rain.runs import launch
from rain.runs.folder import RunFolder
from rain.runs.stored_skill import skill_of
from rain.runs.stored_verification import store, verification_of
from rain.verification import twins
from rain.verification.measurements import measure
from tests.helpers import ROOT

pytestmark = pytest.mark.learning

# The tests share their runs, but never those of an earlier call, which older code may have made.
FOLDER = ROOT / "lightning_logs/learning" / f"{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}"


def mean_return(config, folder, **changes):
    folder = FOLDER / folder
    if not folder.exists():
        launch.start(load_config(config, {"seeds": "1-10", "out": folder, **changes}))
    return np.mean(list(RunFolder(folder).returns.values()))


@pytest.mark.parametrize(
    ("experiment", "env", "everyone", "five", "best"),
    [
        ("v0-homo-64L-60k", "SimpleClimateBiasCorrection-v0", -0.25, -0.01, -0.0008),
        ("v1-homo-64L-60k", "SimpleClimateBiasCorrection-v1", -2.718, -0.3, -0.01),
        ("v2-homo-64L-60k", "SimpleClimateBiasCorrection-v2", -162.718, -160.3, -160.01),
        ("rce-v0-homo-64L-10k", "RadiativeConvectiveModel-v0", -45_000, -43_620, -43_200),
        # With smoothness on, the best must beat the best constant. Any more would be spin-up.
        ("rce-v1-homo-64L-10k", "RadiativeConvectiveModel-v1", -48_740, -43_900, -42_836),
    ],
)
def test_the_papers_environments(experiment, env, everyone, five, best):
    family = "rce" if "rce" in experiment else "scbc"
    means = [
        mean_return(f"{name}_{family}", f"{experiment}/{name}/run", env=env) for name in ALGORITHMS
    ]
    assert np.all(np.sort(means)[[0, 3, 7]] > [everyone, five, best]), means


@pytest.mark.parametrize("name", ["ddpg", "td3", "sac", "tqc", "ppo", "trpo"])
def test_pendulum(name):
    steps, target = (200_000, -250) if name.endswith("po") else (20_000, -200)
    options = {"env": "Pendulum-v1", "seeds": "1-3", "eval_episodes": 20, "eval_interval": steps}
    assert mean_return(f"{name}_scbc", f"pendulum/{name}", steps=steps, **options) >= target


def test_a_lapse_rate_for_each_level():
    assert mean_return("sac_rce17", "rce17") > -43_200


def test_the_energy_balance_model():
    assert mean_return("sac_ebm", "ebm") > RunFolder(FOLDER / "ebm").baselines.constant_return


def twin_scores(config, twin):
    mean_return(config, twin)
    run = RunFolder(FOLDER / twin)
    found = twins.assess(twin, {seed: run.policy(seed) for seed in run.history.seeds})
    return np.array([list(each.scores.values()) for each in found.agents.values()])


def test_lorenz96():
    forecast, _, climate, unseen = twin_scores("ppo_lorenz96", "lorenz96").mean(0)
    assert np.all(np.array([forecast, climate, unseen]) <= [0.5, 0.02, 0.025])


def test_the_missing_ice():
    error, warming = np.median(twin_scores("sac_ice", "ice_albedo"), 0)
    assert error <= 0.6
    assert warming == pytest.approx(2.96, rel=0.1)


def agents_means(config, folder, **changes):
    """Return the mean over seeds of the first value of each check."""
    mean_return(config, folder, **changes)
    run = RunFolder(FOLDER / folder)
    seeds = run.history.seeds
    found = verification_of(run)
    if found is None:
        found = store(run, "last", measure(run.config, run.policies(), seeds), run.config)
    checks = {row["check"] for row in found.rows}
    return {name: np.mean([found.first("agent", name, seed) for seed in seeds]) for name in checks}


def test_preserving_the_response():
    env = "RadiativeConvectiveModel-v1"
    column = agents_means("tqc_rce", "preserved/rce", env=env, preserve_response=True)
    assert column["response"] == pytest.approx(1.36, rel=0.05)
    assert column["return"] > -42_836
    ebm = agents_means("sac_ebm", "preserved/ebm", preserve_response=True)
    assert ebm["response"] == pytest.approx(2, rel=0.1)
    assert ebm["settled_error"] < 3


@pytest.mark.parametrize("name", ["sac", "tqc"])
@pytest.mark.parametrize("version", ["v0", "v1"])
def test_the_column_does_not_flicker(name, version):
    folder, env = f"rce-{version}-homo-64L-10k/{name}/run", f"RadiativeConvectiveModel-{version}"
    assert agents_means(f"{name}_rce", folder, env=env)["flicker"] < 0.005


def test_linear_feedback_on_the_energy_balance_model():
    config = load_config("sac_ebm")
    assert play(config.make_model(), linear_feedback(config)).returns[0] >= -6000


def agents_skill(folder, **changes):
    """Return the rows of skill.csv for each seed's agent, and those for default physics."""
    mean_return("tmac_slabs", f"means/{folder}", **changes)
    rows = pd.DataFrame(skill_of(RunFolder(FOLDER / "means" / folder)).rows)
    return [
        rows[rows["controller"] == name].pivot(index=["seed", "part"], columns="metric")["value"]
        for name in ("agent", "default")
    ]


@pytest.mark.parametrize(
    ("variant", "memory"),
    [
        (None, 0.8),
        ("long_memory", 0.93),
        ("monthly", 0.6),
        ("seasonal", 0.88),
        ("restarted", 0.7),
        ("whole_state", 0.7),
    ],
)
def test_the_slabs(variant, memory):
    env = f"{ROOT}/benchmarks/climatology/variants.py:{variant}" if variant else "NoisySlabs-v0"
    agents, _ = agents_skill(variant or "slabs", env=env)
    assert (agents["rmse"] <= 0.12).all()
    assert agents["spread"].between(0.92, 1.08).all()
    assert agents["lag1_correlation"].between(memory - 0.06, memory + 0.06).all()


@pytest.mark.parametrize(("name", "steps"), [("lorenz96", 20_000), ("threshold", 7200)])
def test_the_examples_of_time_means(name, steps):
    path = ROOT / f"examples/climatology/{name}.py"
    truth = runpy.run_path(path)["true_weather"]
    agents, default = agents_skill(name, env=f"{path}:problem", steps=steps)
    assert (agents["rmse"] <= default["rmse"].item() / 4).all()
    assert agents["spread"].to_numpy() == pytest.approx(truth["spread"], rel=0.1)
    assert agents["lag1_correlation"].to_numpy() == pytest.approx(truth["lag1"], rel=0.1)
