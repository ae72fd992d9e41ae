"""The learning targets, at full length. `make learning` runs these; they take about an hour."""

import os
from pathlib import Path

import numpy as np
import pytest

from rain.config.hyperparameters import ALGORITHMS
from rain.config.loading import load_config
from rain.runs import launch
from rain.runs.folder import Run
from tests.helpers import ROOT

pytestmark = pytest.mark.learning

# Finished runs are kept, and unfinished ones resumed. Delete the folder to start afresh.
FOLDER = Path(os.environ.get("RAIN_LEARNING_DIR", ROOT / "lightning_logs/learning"))


def mean_return(config, folder, **changes):
    folder = FOLDER / folder
    if not (folder / "config.yaml").exists():
        launch.start(load_config(config, {"seeds": "1-10", "out": folder, **changes}))
    elif not (folder / "baselines.json").exists():
        launch.resume(folder, {})
    return np.mean(list(Run(folder).returns.values()))


@pytest.mark.parametrize(
    ("experiment", "env", "everyone", "five", "best"),
    [
        ("v0-homo-64L-60k", "SimpleClimateBiasCorrection-v0", -0.25, -0.01, -0.0008),
        ("v1-homo-64L-60k", "SimpleClimateBiasCorrection-v1", -2.718, -0.3, -0.01),
        ("v2-homo-64L-60k", "SimpleClimateBiasCorrection-v2", -162.718, -160.3, -160.01),
        ("rce-v0-homo-64L-10k", "RadiativeConvectiveModel-v0", -45_000, -43_620, -43_200),
        ("rce-v1-homo-64L-10k", "RadiativeConvectiveModel-v1", -48_740, -43_900, -42_600),
    ],
)
def test_the_papers_environments(experiment, env, everyone, five, best):
    family = "rce" if "rce" in experiment else "scbc"
    means = [
        mean_return(f"{name}_{family}", f"{experiment}/{name}/run", env=env) for name in ALGORITHMS
    ]
    assert np.all(np.sort(means)[[0, 3, 7]] >= [everyone, five, best]), means


@pytest.mark.parametrize("name", ["ddpg", "td3", "sac", "tqc", "ppo", "trpo"])
def test_pendulum(name):
    steps, target = (200_000, -250) if name.endswith("po") else (20_000, -200)
    options = {"env": "Pendulum-v1", "seeds": "1-3", "eval_episodes": 20, "eval_interval": steps}
    assert mean_return(f"{name}_scbc", f"pendulum/{name}", steps=steps, **options) >= target


def test_a_lapse_rate_for_each_level():
    assert mean_return("sac_rce17", "rce17") > -43_200


def test_the_energy_balance_model():
    assert mean_return("sac_ebm", "ebm") > Run(FOLDER / "ebm").baselines.constant_return
