"""Lorenz-96 and the missing ice, against published figures and independent integrations."""

from pathlib import Path

import gymnasium
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from rain import report
from rain.models import ice_albedo, lorenz96, lorenz96_truth
from rain.verification import twins
from rain.verification.twins import lorenz96 as lorenz96_twin
from tests.helpers import read_csv, saved_run, small


def test_the_truth_has_its_known_climate_and_arnolds_cubic():
    x, coupling = lorenz96_truth.truth(20, lorenz96.RECORD, seed=0)
    assert (x.mean(), x.std()) == pytest.approx((3.79, 5.08), abs=0.06)
    # Arnold fitted a forward difference over 0.005: halfway between the term and one over 0.01.
    resolved = np.roll(x, 1, 1) * (np.roll(x, -1, 1) - np.roll(x, 2, 1)) - x + 20
    missing = (coupling[:-1] + resolved[:-1] - np.diff(x, axis=0) / 0.01) / 2
    fitted = np.polynomial.Polynomial.fit(x[:-1].ravel(), missing.ravel(), 3)
    grid = np.arange(-5, 13)
    assert fitted(grid) == pytest.approx(lorenz96_twin.ARNOLDS_CUBIC(grid), abs=0.2)


def test_the_model_solves_its_equation_and_shows_five_neighbours():
    env = gymnasium.make("rain:Lorenz96-v0", hindcasts=True)
    seen = env.reset(seed=3)[0]
    u = np.linspace(-9, 20, 8)
    x = seen[:, 2].astype(float)
    np.testing.assert_array_equal(seen, np.stack([np.roll(x, -shift) for shift in range(-2, 3)], 1))

    def rate(_, x):
        return [-x[k - 1] * (x[k - 2] - x[(k + 1) % 8]) - x[k] + 20 - u[k] for k in range(8)]

    after, _, _, truncated, _ = env.step(u[:, None])
    np.testing.assert_allclose(
        after[:, 2], solve_ivp(rate, (0, 0.01), x, rtol=1e-10).y[:, -1], atol=1e-4
    )
    assert truncated
    starts = env.unwrapped.model.task.starts
    assert max(starts.choose(seed, for_training=True).step for seed in range(30_000)) + 1 < 20_000


def test_lorenz96s_conventional_closures(monkeypatch):
    # A sixth of the full length, whose truth is already there. It blurs the climate's score.
    monkeypatch.setattr(
        lorenz96_twin, "separate_truth", lambda _: lorenz96_truth.truth(20, lorenz96.RECORD, 0)
    )
    monkeypatch.setattr(lorenz96_twin, "_conventional", lorenz96_twin._conventional.__wrapped__)
    monkeypatch.setattr(lorenz96_twin, "UNSEEN_FORCING", 21)
    run = saved_run(small("dpg", env="Lorenz96-v0", steps=50, seeds=1, engine="eager"), "run")
    report.main([str(run.path)])
    rows = {row["Closure"]: row for row in read_csv("run/tables/Lorenz96-v0-closures.csv")}
    known = {
        "No closure": 4.06,
        "Constant": 3.64,
        "Linear in five inputs": 0.838,
        "Arnold's cubic": 0.797,
        "Refitted quartic": 0.62,
    }
    assert {name: float(rows[name]["RMSE at 0.5"]) for name in known} == pytest.approx(
        known, rel=0.1
    )
    assert float(rows["No closure"]["Climate at F = 20"]) == pytest.approx(0.255, abs=0.03)
    page = Path("run/report.html").read_text()
    assert "cannot tell whether the policy beats the best conventional closure" in page
    exploding = lorenz96_twin.outcome(lambda seen: np.full_like(seen[..., :1], np.nan))
    assert set(exploding.scores.values()) == {np.inf}


@pytest.mark.parametrize("forcing", [0, 4])
def test_with_the_true_albedo_the_ice_model_is_climlabs(forcing):
    env = gymnasium.make("rain:IceAlbedo-v0", forcing=forcing)
    truth = ice_albedo.climlab_model(A=210 - forcing)
    model = env.unwrapped.model
    truth.Ts[:] = model.reset()[0]
    for _ in range(100):
        truth.step_forward()
        seen = model.step(ice_albedo.true_extra_albedo(model.observation[..., 0])[..., None])[0]
    np.testing.assert_allclose(seen[0], truth.Ts, atol=1e-8)


def test_the_ices_known_figures():
    found = twins.assess("ice_albedo", {})
    scores = {name: list(each.scores.values()) for name, each in found.conventional.items()}
    assert scores["No closure"] == pytest.approx([4.14, 2], abs=0.005)
    assert scores["Fixed albedo by latitude"] == pytest.approx([1.2, 2], abs=0.005)
    assert found.truth.scores == pytest.approx({"Warming, K": 2.96}, abs=0.005)
    area = np.cos(np.deg2rad(ice_albedo.LATITUDES))
    assert np.average(ice_albedo.reference_year().mean(0), weights=area) == pytest.approx(
        12.42, abs=0.005
    )
