"""Real records: several sites with files of their own, and restart files that only come near."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rain
from rain import evaluate, export, report, verify
from rain.envs.factory import make_model
from rain.rollouts.rollout import play_constant
from tests import toys
from tests.helpers import read_csv, saved_run, small, trained
from tests.programs import build, needs_gfortran

pytestmark = needs_gfortran
CORRECTION = rain.Parameter("correction", -1, 1, 0)
STEPS = 20


@pytest.fixture(scope="module")
def executable(tmp_path_factory):
    return build("bucket.f90", tmp_path_factory.mktemp("bucket"))


def rainfall(seed):
    return np.random.default_rng(seed).uniform(0, 1, 200)


def water(rainfall, catch=1.5):
    """Return the water before each step. In truth, a bucket catches half as much again."""
    levels = [0.0]
    for amount in rainfall:
        levels.append(levels[-1] / 2 + catch * amount)
    return np.array(levels)


def site(executable, seed, catch=1.5):
    file = Path(f"rain_{seed}.txt").resolve()
    np.savetxt(file, rainfall(seed))
    target = water(rainfall(seed), catch)[1 : STEPS + 1, None]
    given = {"observe": 0, "score": 1, "inputs": {"rain.txt": file}}
    return rain.Program([executable], [CORRECTION], target, STEPS, **given)


def three_sites(executable, catch_at_third=1.5):
    sites = {"a": site(executable, 1), "b": site(executable, 2)}
    sites["c"] = site(executable, 3, catch_at_third)
    return rain.across_sites(sites, hold_out=["c"])


def errors_by_default(seed):
    return (water(rainfall(seed), 1.0) - water(rainfall(seed)))[1 : STEPS + 1]


def test_the_return_is_the_mean_of_the_sites_that_are_not_held_out(executable):
    with make_model(three_sites(executable)) as model:
        found = play_constant(model, np.zeros(1)).rewards.sum()
    assert found == pytest.approx(-np.mean([(errors_by_default(s) ** 2).sum() for s in (1, 2)]))


@pytest.mark.slow
def test_a_held_out_sites_target_does_not_reach_the_policy(executable):
    histories = []
    for catch in 1.5, -40.0:
        algorithm = trained(small("sac", env=three_sites(executable, catch), steps=70, seeds=1))
        algorithm.close()
        histories.append(algorithm.history.evaluations)
    assert histories[0] == histories[1]


@pytest.mark.slow
def test_one_policy_learns_at_two_sites_and_is_scored_at_a_third(executable):
    Path("sites.py").write_text(
        f"from {__name__} import three_sites\nproblem = three_sites({str(executable)!r})\n"
    )
    saved_run(small("sac", env="sites.py:problem", steps=1500, seeds=1), "run")
    for command in evaluate, verify, report:
        command.main(["run"])
    assert "an episode at each site" in Path("run/report.html").read_text()
    rows = read_csv("run/skill.csv")
    errors = {
        row["controller"]: float(row["value"])
        for row in rows
        if (row["part"], row["metric"]) == ("held_out", "rmse")
    }
    assert errors["default"] == pytest.approx(np.sqrt((errors_by_default(3) ** 2).mean()))
    assert errors["agent"] < 0.6 * errors["constant"]
    export.main(["run", "--format", "coupler", "--out", "trained.f90"])
    build("bucket.f90", ".", module="trained.f90")


def test_python_models_can_be_sites_too():
    problem = rain.across_sites({"a": toys.SLABS, "b": replace(toys.SLABS, target=[0, 1])})
    returns = []
    for env in problem, toys.SLABS, replace(toys.SLABS, target=[0, 1]):
        with make_model(env) as model:
            returns.append(play_constant(model, np.ones(1)).rewards.sum())
    assert returns[0] == pytest.approx(np.mean(returns[1:]))


@pytest.mark.parametrize(
    ("sites", "hold_out", "message"),
    [
        ([toys.SLABS] * 2, [], "two or more problems by name"),
        ({"ab": toys.SLABS, "cd": toys.SLABS}, ["abb"], "Did you mean 'ab'"),
        ({"a": toys.SLABS, "b": toys.SLABS}, ["a", "b"], "none to train on"),
        ({"a": toys.SLABS, "b": replace(toys.SLABS, substeps=2)}, [], "'b' differs.*substeps"),
    ],
)
def test_sites_that_cannot_be_joined_are_refused(sites, hold_out, message):
    with pytest.raises(rain.RainError, match=message):
        rain.across_sites(sites, hold_out)


def test_other_ways_to_ask_for_sites_point_to_this_one():
    with pytest.raises(rain.RainError, match="across_sites"):
        rain.train(env=[toys.SLABS, toys.SLABS])
    with pytest.raises(rain.RainError, match="across_sites"):
        replace(toys.SLABS, target=lambda seed: 0)


def hindcasts(executable, restart_at):
    observed = water(rainfall(1))[:100]
    for row in range(0, 100, 10):
        Path(f"water_{row}.txt").write_text(str(restart_at(observed, row)))
    problem = site(executable, 1)
    inputs = {**problem.inputs, "water.txt": Path("water_{start}.txt").resolve()}
    hindcast = rain.Hindcast(3, every=10)
    return replace(problem, target=observed[:, None], hindcast=hindcast, inputs=inputs)


def test_a_hindcast_may_start_only_near_the_observations(executable, caplog):
    problem = hindcasts(executable, lambda observed, row: observed[row] + 0.05)
    with caplog.at_level(logging.INFO, "rain"), make_model(problem, hindcasts=True) as model:
        error = play_constant(model, np.zeros(1)).rewards[0, 0]
    assert "hindcasts start 0.05 from the observations" in caplog.text
    assert "Check that they start" not in caplog.text
    first_errors = 0.025 - 0.5 * rainfall(1)[::10]
    assert np.isclose(error, -(first_errors**2)).any()


def test_restart_files_of_the_wrong_time_are_refused(executable):
    with pytest.raises(rain.RainError, match=r"first call is not row \d+ of 'target', but row"):
        make_model(hindcasts(executable, lambda observed, row: observed[row + 1]))


def test_restart_files_far_from_the_observations_are_warned_of(executable, caplog):
    make_model(hindcasts(executable, lambda observed, row: observed[row] + 5)).close()
    assert "Check that they start at the right times" in caplog.text
