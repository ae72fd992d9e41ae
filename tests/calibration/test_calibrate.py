"""`rain calibrate`, on problems whose best constants and intervals are known."""

import os
import secrets
import tempfile
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import rain
from rain import cache
from rain.calibrate import main
from rain.calibration.methods import gauss_newton
from rain.simulators.python.simulator import PythonSession
from rain.support.errors import RainError
from tests.calibration import models
from tests.calibration.models import PARAMETERS, STEPS, TRUTH, Linear, linear, true_states
from tests.helpers import SCBC, command, mlflow_runs, read_csv, wait_for
from tests.programs import build, needs_gfortran
from tests.servers import BIN, background, free_port, isolated, needs_namespace

LINEAR = f"{models.__file__}:problem"


def calibrated(problem, **settings):
    return rain.calibrate(problem, progress=False, **settings)


def values(found):
    return np.array(list(found.best.values()))


def said(found):
    return " ".join(found.findings)


class Level:
    """One number that is the parameter itself."""

    level = height = 0.0

    def step_forward(self):
        self.height = self.level


def level(target, parameter=None, **keywords):
    parameters = [parameter or rain.Parameter("level", -10, 10, 0)]
    target = np.reshape(target, (-1, 1))
    return rain.Problem(Level, parameters, "height", target, len(target), **keywords)


@settings(max_examples=5)
@given(st.lists(st.floats(-0.9, 0.9), min_size=3, max_size=3))
def test_a_linear_model_is_exact_within_three_episodes_more_than_its_parameters(truth):
    found = calibrated(linear(target=true_states(np.array(truth)) + 1e-9), episode_budget=3 + 3)
    assert found.episodes <= 3 + 3
    assert values(found) == pytest.approx(truth, abs=1e-6)


@needs_gfortran
@pytest.mark.slow
def test_a_linear_program_is_exact_as_soon_and_a_later_fit_does_not_search_again(tmp_path):
    tally = tmp_path / "starts"
    program = rain.Program(
        [build("linear.f90", tmp_path / "build"), tally],
        PARAMETERS,
        target=true_states(),
        episode_steps=STEPS,
    )
    found = calibrated(program, episode_budget=3 + 3)
    assert found.episodes <= 3 + 3
    assert values(found) == pytest.approx(TRUTH, abs=1e-6)

    run = rain.train(env=program, algorithm="sac", steps=STEPS, engine="eager", progress=False)
    assert run.baselines.constant_action == found.best
    assert run.baselines.episodes_tried == found.episodes


def test_a_later_fit_takes_the_calibration_as_its_best_constant():
    problem = linear(target=true_states() + np.random.default_rng(0).normal(0, 0.1, (STEPS, 5)))
    found = calibrated(problem, episode_budget=20, method="kalman")
    run = rain.train(env=problem, algorithm="sac", steps=STEPS, engine="eager", progress=False)
    assert run.baselines.constant_action == found.best


@pytest.mark.parametrize("method", ["gauss_newton", "kalman", "quasi_newton", "cma_es"])
def test_every_method_finds_the_constant(method):
    found = calibrated(level([3.0] * 4), method=method, episode_budget=150)
    assert found.best["level"] == pytest.approx(3.0, abs=0.02)


def test_the_interval_of_a_mean_is_about_students():
    observed = np.random.default_rng(1).normal(2.0, 1.0, 400)
    row = calibrated(level(observed)).constants.iloc[0]
    low, high = stats.t.interval(0.95, 399, observed.mean(), stats.sem(observed))
    assert row.best == pytest.approx(observed.mean(), abs=1e-6)
    assert row.high - row.low == pytest.approx(high - low, rel=0.35)


def test_repeating_each_observation_does_not_narrow_the_interval():
    observed = np.random.default_rng(2).normal(2.0, 1.0, 40)
    once, often = (
        calibrated(level(np.repeat(observed, times))).constants.iloc[0] for times in (1, 25)
    )
    assert often.high - often.low > 0.7 * (once.high - once.low)  # independent facts give 0.2


def one_observation(**keywords):
    """Return a problem whose only observation is that the mean height is 3."""
    target = rain.Observations(3.0, climatology=True)
    parameter = rain.Parameter("level", -10, 10, 0, **keywords)
    height = rain.Quantity("height", error=0.5)
    return rain.Problem(Level, [parameter], "height", target, 4, score=height)


def test_the_observations_own_error_widens_an_interval_that_would_be_empty():
    row = calibrated(one_observation()).constants.iloc[0]
    assert (row.low, row.best, row.high) == pytest.approx((3 - 0.98, 3, 3 + 0.98), abs=0.05)


def test_a_prior_and_an_observation_combine_by_their_precisions():
    row = calibrated(one_observation(prior=(1.0, 0.5))).constants.iloc[0]
    assert row.best == pytest.approx(2.0, abs=0.05)
    assert row.high - row.low == pytest.approx(2 * 1.96 * 0.5 / np.sqrt(2), rel=0.15)


def test_a_log_scale_finds_a_value_many_decades_below_the_upper_bound():
    class Logarithm(Level):
        def step_forward(self):
            self.height = float(np.log10(self.level))

    parameter = rain.Parameter("level", 1e-9, 1.0, 0.1, log=True)
    found = calibrated(rain.Problem(Logarithm, [parameter], "height", -7.0, 4), episode_budget=4)
    assert found.best["level"] == pytest.approx(1e-7, rel=1e-5)


def test_it_names_the_parameters_that_cannot_be_told_apart_and_no_others():
    found = calibrated(linear([*PARAMETERS, rain.Parameter("twin_of_a", -1, 1, 0)]))
    assert "cannot tell a and twin_of_a apart" in said(found)
    members = found.ensemble
    assert members.a.std() > 0.2
    assert (members.a + members.twin_of_a).to_numpy() == pytest.approx(TRUTH[0], abs=1e-3)


def test_it_says_which_parameter_sits_at_a_bound():
    found = calibrated(level([12.0] * 4))
    assert found.best["level"] == 10
    assert "level sits at its upper bound" in said(found)


def test_it_survives_runs_that_crash():
    class Fragile(Linear):
        def step_forward(self):
            if self.b > 0.01:
                raise FloatingPointError("unstable")
            super().step_forward()

    found = calibrated(linear(model=Fragile))
    assert values(found) == pytest.approx(TRUTH, abs=1e-5)


def test_the_ensemble_gives_a_range_of_responses():
    parameters = [*PARAMETERS, rain.Parameter("twin_of_a", -1, 1, 0)]
    problem = linear(parameters, target=true_states()[-1], scenarios={"warm": {"forcing": 1.0}})
    found = calibrated(problem)
    responses = found.responses
    expected = 2 * found.ensemble.a[responses.member]  # the forcing times a, over 1 - 1/2
    assert responses.value.to_numpy() == pytest.approx(expected.to_numpy(), abs=0.01)
    assert np.ptp(responses.value) > 0.5


def test_effects_cover_watched_fields_and_skill_covers_held_out_data():
    north = models.climate(0, 1) > 0.9
    found = calibrated(models.globe(hold_out=north), episode_budget=60)
    effects = found.effects.set_index(["parameter", "variable", "metric"]).value
    assert effects["offset", "temperature", "mean"] == pytest.approx(0.4, abs=1e-3)
    assert effects["offset", "rainfall", "mean"] == pytest.approx(1.2, abs=1e-3)
    assert effects["offset", "temperature", "spread"] == pytest.approx(0, abs=1e-3)
    errors = found.skill.query("metric == 'rmse' and part == 'held_out'").set_index("controller")
    assert errors.value["constant"] < 0.1 * errors.value["default"]
    assert "<img" in (found.path / "report.html").read_text()


def test_one_constant_is_calibrated_over_the_trained_sites_alone():
    sites = {"a": level([1.0] * 4), "b": level([3.0] * 4), "c": level([9.0] * 4)}
    found = calibrated(rain.across_sites(sites, hold_out=["c"]))
    assert found.best["level"] == pytest.approx(2.0)
    error = found.skill.query(
        "controller == 'constant' and part == 'held_out' and metric == 'rmse'"
    )
    assert error.value.item() == pytest.approx(7.0)


def test_a_reward_of_ones_own_is_what_is_tuned():
    observed = [0.0, 1.0, 9.0]
    problem = level(observed, reward=lambda state, target, action: -abs(state - target).sum())
    assert calibrated(problem).best["level"] == pytest.approx(np.median(observed), abs=0.02)


class Dial(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-1, 1, (1,))
    action_space = gymnasium.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.steps += 1
        return np.zeros(1, np.float32), -float((action[0] - 0.4) ** 2), False, self.steps == 3, {}


def test_an_environment_with_only_a_reward_can_be_calibrated():
    assert values(calibrated(Dial)) == pytest.approx([0.4], abs=0.01)
    with pytest.raises(RainError, match="gauss_newton"):
        calibrated(Dial, method="gauss_newton")


def test_the_command_writes_its_files_and_logs_to_mlflow():
    output = command(f"calibrate --env {SCBC} --episode_budget 30 --out constants")
    (row,) = read_csv("constants/constants.csv")
    assert list(row) == ["parameter", "best", "low", "high"]
    assert float(row["low"]) <= float(row["best"]) <= float(row["high"])
    assert float(row["best"]) == pytest.approx(-0.1995, abs=1e-3)
    assert "Outputs: constants" in output
    _, (logged,) = mlflow_runs()
    assert logged.data.metrics["best/heating"] == pytest.approx(float(row["best"]))


def test_a_dry_run_writes_nothing(capsys):
    main(["--env", LINEAR, "--episode_budget", "12", "--dry-run", "--out", "constants"])
    assert "12" in capsys.readouterr().out
    assert not list(Path().iterdir())


def test_an_interrupted_calibration_resumes_with_the_runs_that_it_made(monkeypatch):
    steps = []
    step = PythonSession._step
    monkeypatch.setattr(PythonSession, "_step", lambda session: steps.append(step(session)))
    calibrated(LINEAR, out="first")  # this also makes the checks, which the rest share
    steps.clear()
    whole = calibrated(LINEAR, out="whole")
    steps_of_a_whole = len(steps)

    def interrupted(evaluator, search=gauss_newton.search):
        search(evaluator)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(gauss_newton, "search", interrupted)
        with pytest.raises(KeyboardInterrupt):
            calibrated(LINEAR, out="parts")
    with pytest.raises(RainError, match="--resume"):
        rain.Calibration("parts")
    steps.clear()
    assert calibrated(None, resume="parts").best == whole.best
    assert len(steps) <= steps_of_a_whole - whole.episodes * STEPS


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "kalmann"}, "Did you mean 'kalman'"),
        ({"steps": 100}, "setting of a calibration"),
        ({"resume": "nowhere"}, "nowhere"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(RainError, match=message):
        calibrated(LINEAR, **settings)


def test_the_cache_is_shown_and_cleared(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("RAIN_CACHE_DIR", str(tmp_path / "cache"))
    calibrated(LINEAR)

    def entries(*arguments):
        cache.main(arguments)
        lines = capsys.readouterr().out.splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("baselines"))

    assert entries() > 0
    assert entries("--clear", "kernels") > 0
    assert entries("--clear") == 0


def calibrate_on_ray(executable):
    Path("problem.py").write_text(
        "from tests.calibration.models import *\n"
        f"problem = rain.Program([{executable!r}, '/dev/null'], PARAMETERS, target=true_states(),"
        " episode_steps=STEPS)\n"
    )
    address = f"127.0.0.1:{free_port()}"
    options = f"--node-ip-address 127.0.0.1 --port {address.split(':')[1]} --num-cpus 2"
    quiet = "--include-dashboard false --disable-usage-stats"
    head = [BIN / "ray", "start", "--head", "--block", *options.split(), *quiet.split()]
    os.environ.update(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=secrets.token_hex(32))
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # keeps it to loopback, on Linux too
    Path("ray_bootstrap_config.yaml").write_text("{}")  # or Ray asks which cloud it is in
    sockets = tempfile.TemporaryDirectory(dir="/tmp")  # whose paths must be short
    head += ["--object-store-memory=100000000", f"--temp-dir={sockets.name}"]
    with sockets, background(head, PYTHONUNBUFFERED="1", HOME=str(Path.cwd())) as process:
        wait_for(lambda: "Ray runtime started" in Path("servers.log").read_text(), process)
        command(f"calibrate --env problem.py:problem --address {address} --out constants")


@pytest.mark.slow
@needs_gfortran
@needs_namespace
def test_a_programs_copies_run_on_a_ray_cluster(tmp_path):
    isolated(calibrate_on_ray, str(build("linear.f90", tmp_path / "build")))
    assert values(rain.Calibration("constants")) == pytest.approx(TRUTH, abs=1e-6)
