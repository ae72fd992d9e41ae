"""The verdicts of rain verify, on a slab that warms by its forcing F: dT = (F + u - T) / 5."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rain
from rain import export, report, verify
from rain.baselines.settled import settled_constant
from rain.config.algorithms import settings_class
from rain.config.shipped import ALGORITHMS
from rain.envs.factory import make_model
from rain.scoring.surface import surface_weights
from rain.verification import measurements
from rain.verification.table import rows as verdict_rows
from rain.verification.verdict import judge
from rain.verification.weather_checks import MOST_ZIGZAG
from tests.helpers import AVG, ROOT, built, mlflow_runs, read_csv, resume, saved_run, small, trained
from tests.targets import playback
from tests.toys import RING, SLABS

ENV = f"{ROOT}/tests/toys.py:SLABS"


def judged(controller, env=SLABS, seen=None, **settings):
    """Return the verdict, its sentences, and the first value of each (controller, check)."""
    config = small("dpg", env=env, steps=2000, **settings)
    measured = measurements.measure(config, controller, [1], seen)
    fitness = judge(measured, [0])
    values = {}
    for row in verdict_rows(measured):
        values.setdefault((row["controller"], row["check"]), row["value"])
    return fitness.verdict, " ".join(fitness.sentences), values


def constant(seen):
    return np.full((len(seen), 1), 3.0)


def test_a_constant_passes():
    verdict, text, values = judged(constant)
    assert verdict == "passed"
    assert "keeps the warming in the scenario 'warmer' (2 K" in text
    # It settles at 3 and 3, against a target of 2 and 4; default physics at 0 and 0.
    expected = {
        ("agent", "settled_error"): 1,
        ("default", "settled_error"): 10**0.5,
        ("constant", "settled_error"): 1,
        ("default", "response"): 2,
        ("agent", "flicker"): 0,
    }
    assert {key: values[key] for key in expected} == pytest.approx(expected, abs=1e-3)
    assert "error is 1 K, against 3.16 K with default physics" in text


def test_a_thermostat_fails():
    verdict, text, values = judged(lambda seen: 3 - 4 * (seen.mean(1, keepdims=True) - 3))
    assert values["agent", "response"] == pytest.approx(2 / (1 + 4))
    assert verdict == "failed"
    assert "cancels 80% of the warming" in text
    assert "acts as a thermostat, and is unfit for projections" in text


def counting(action):
    """Return a controller whose action is a function of the steps since the run began."""
    step = 0

    def controller(seen):
        nonlocal step
        is_start = (seen == 20).all()
        step = 0 if is_start else step + 1
        return np.full((1, 1), action(step))

    return controller


@pytest.mark.parametrize(
    ("action", "said", "check", "value"),
    [
        (lambda step: 3.0 + (-1) ** step, "u flickers by 10.0% of its range", "flicker", 0.1),
        (lambda step: 5.0 if step > 200 else 3.0, "does not settle", "drift", 2),
        (
            lambda step: np.nan if step > 200 else 3.0,
            "400 steps: its action is not finite",
            "drift",
            np.nan,
        ),
        (lambda step: 10.0, "spoils the climate", "saturation", 1),
    ],
)
def test_each_fault_fails(action, said, check, value):
    verdict, text, values = judged(counting(action))
    assert verdict == "failed", text
    assert said in text
    assert values["agent", check] == pytest.approx(value, abs=1e-3, nan_ok=True)


def test_following_a_slow_cycle_is_not_flicker():
    verdict, _, values = judged(counting(lambda step: 3 + 0.5 * np.sin(step * np.pi / 5)))
    assert values["agent", "flicker"] > MOST_ZIGZAG
    assert verdict == "passed"


def test_what_cannot_be_checked_never_passes():
    verdict, text, values = judged(constant, replace(SLABS, scenarios=None))
    assert verdict == "not fully checked"
    assert "the problem has no scenario" in text
    assert ("agent", "response") not in values
    options = {"env": "tests.slabs:Slab-v0", "scenarios": {"drifting": {"drift": 0.1}}}
    verdict, text, _ = judged(lambda seen: 0 * seen, **options)
    assert verdict == "not fully checked"
    assert "ends episodes before step 200" in text


def test_inputs_beyond_training_are_counted():
    _, text, values = judged(constant, seen=np.array([[[2.5, 2.5]], [[4, 4]]]))
    # From 20 towards 3, a fifth of the way a step, it takes 13 steps to come under 4.
    assert values["agent", "extrapolation"] == pytest.approx(13 / 400)
    assert "In the scenario 'warmer', the policy extrapolates 100% of the time" in text


def test_the_surface_is_the_lowest_level_or_the_mean_by_area():
    by_level, units = surface_weights(make_model("RadiativeConvectiveModel-v1").description)
    assert by_level.tolist() == [0] * 16 + [1]
    assert units == "K"
    by_latitude, _ = surface_weights(make_model("EnergyBalanceModel-v0").description)
    latitudes = np.deg2rad(np.linspace(-90, 90, 193)[1::2])
    assert by_latitude @ np.sin(latitudes) ** 2 == pytest.approx(1 / 3, abs=1e-3)


def test_the_settled_constant_is_not_the_best_for_the_return():
    config = small("dpg", env=SLABS)
    assert settled_constant(config, np.zeros(1)) == pytest.approx([3], abs=0.01)
    run = saved_run(small("dpg", env=ENV, steps=2, engine="eager"), "run")
    assert run.baselines.constant_action["u"] < 2.5


def test_the_command_and_what_carries_its_results(capsys):
    run = rain.train(small("sac", env=ENV, steps=1500).as_dict(), out="run", progress=False)
    export.main(["run", "--format", "fortran"])
    assert "unverified" in capsys.readouterr().err
    verify.main(["run"])
    assert "acts as a thermostat" in capsys.readouterr().out
    rows = read_csv("run/verification.csv")
    assert list(rows[0])[:5] == ["controller", "seed", "check", "value", "units"]
    assert {row["controller"] for row in rows} == {"default", "constant", "linear", "agent"}
    names = {
        "settled_error",
        "response",
        "drift",
        "flicker",
        "saturation",
        "extrapolation",
        "return",
    }
    assert {row["check"] for row in rows if row["seed"] == "2"} == names
    first = {(r["seed"], r["check"]): float(r["value"]) for r in reversed(rows)}
    assert first["2", "return"] == pytest.approx(run.returns[2])
    assert first["2", "extrapolation"] < 0.2
    (logged,) = [each.data for each in mlflow_runs()[1] if each.data.params["seed"] == "2"]
    assert logged.tags["verification"] == "failed"
    assert logged.metrics["response"] == first["2", "response"]
    export.main(["run", "--format", "fortran"])
    assert "Warning: verification: failed" in capsys.readouterr().err
    assert "! verification: failed" in Path("run/policy.f90").read_text()
    report.main(["run"])
    page = Path("run/report.html").read_text()
    assert "thermostat" in page
    assert "<td>Linear feedback" in page
    resume("run", steps=1510)
    export.main(["run", "--format", "fortran"])
    assert "unverified" in capsys.readouterr().err


def test_preserve_response_blinds_the_policy_calibrates_it_and_resumes_exactly():
    def config(steps):
        return small(
            "sac", {"initial_action": "default"}, env=ENV, steps=steps, preserve_response=True
        )

    whole = saved_run(config(300), "whole")
    saved_run(config(130), "parts")
    assert resume("parts", steps=300).returns == whole.returns
    policy = whole.policy(2)
    seen = np.random.default_rng(0).normal(size=(9, 2))
    np.testing.assert_allclose(policy(seen + 5), policy(seen), atol=1e-9)
    assert np.ptp(policy(seen)) > 1e-4
    module = trained(config(300))
    fresh = built(config(300))
    fresh.load_state_dict(module.state_dict())
    assert module.offsets.any()
    np.testing.assert_array_equal(fresh.policy(2)(seen), policy(seen))
    _, text, values = judged(policy)
    assert values["agent", "response"] == pytest.approx(2, abs=1e-3), text
    assert values["agent", "settled_error"] < 1.15
    with pytest.raises(rain.RainError, match="needs a changed climate"):
        saved_run(small("sac", env="Pendulum-v1", preserve_response=True), "none")


@pytest.mark.parametrize("name", [*ALGORITHMS, AVG], ids=lambda name: name[-9:])
def test_smoothness_steadies_every_algorithm(name):
    """The best policy for the ring is steep, and its state jumps about from step to step."""

    def slope(smoothness):
        wanted = {
            "smoothness": smoothness,
            "learning_rate": 0.01,
            "policy_lr": 0.01,
            "num_steps": 16,
            "actor_adam_lr": 0.01,
            "actor_lr": 0.01,
            "target_kl": 0.5,
        }
        settings = {key: v for key, v in wanted.items() if key in settings_class(name).model_fields}
        module = built(small(name, settings, env=RING, seeds=1, log_interval=999))
        module.take_steps(400)
        return np.ptp(module.policy()(np.linspace(-0.5, 0.5, 9)[:, None]))

    assert slope(100.0) < slope(1e-9) / 3


def test_a_miss_that_weather_could_explain_is_neither_passed_nor_failed():
    found = measurements.measure(small("dpg", env=SLABS, steps=2000), constant, [1])
    (means,) = found.scenarios["warmer"].settled.surface.values()
    means[:, -1] += 0.6 + np.resize([1.0, -1.0], len(means))
    either = [replace(found, is_random=each, is_smooth=not each) for each in (False, True)]
    verdicts = [judge(each, [0]).verdict for each in either]
    assert verdicts == ["failed", "not fully checked"]


def test_with_no_grid_the_weights_stand_for_the_areas():
    posed = playback.problem([[1, 5], [1, 5]], 0, weights=[0.9, 0.1])
    weights, _ = surface_weights(playback.model_of(posed).description)
    assert weights @ [1, 5] == pytest.approx(1.4)
