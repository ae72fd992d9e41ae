"""Sites keep their names, dates, weights, scales and defaults."""

import logging

import numpy as np
import pandas as pd
import pytest
import torch

import rain
from rain.envs.factory import make_model
from rain.rollouts.rollout import play_constant
from tests.helpers import read_csv

STEPS = 10


class Gauge:
    level = flow = 0.0

    def __init__(self, air=0.0):
        self.air = air

    def step_forward(self):
        self.flow = self.level
        self.air += 0.1


def site(observed, default=1.0, air=0.0, **keywords):
    level = rain.Parameter("level", 0, 10, default)
    keywords = {"score": "flow"} | keywords
    return rain.Problem(lambda: Gauge(air), [level], "air", observed, STEPS, **keywords)


def dated(value, year):
    start = f"{year}-03-01"
    observed = pd.Series(value, pd.date_range(start, periods=STEPS))
    return site(observed, clock=rain.Clock(start, "1D"))


def trained(sites, steps=STEPS, **keywords):
    problem = rain.across_sites(sites, **keywords)
    settings = {"name": "sac", "learning_starts": 5, "batch_size": 8}
    return rain.train(env=problem, algorithm=settings, steps=steps, engine="eager", progress=False)


def test_a_sites_weight_counts_against_the_other_sites():
    run = trained({"small": site(2.0, weights=[100.0]), "large": site(8.0, weights=[1.0])})
    assert run.baselines.constant == pytest.approx([(2 * 100 + 8) / 101])


def test_each_site_has_its_own_scale():
    sites = {
        name: site(observed, score=rain.Quantity("flow", scale=scale))
        for name, observed, scale in (("brook", 2.0, 1.0), ("river", 8.0, 3.0))
    }
    assert trained(sites).baselines.constant == pytest.approx([(2 + 8 / 9) / (1 + 1 / 9)])


def test_a_policy_corrects_each_sites_own_default():
    baselines = trained({"a": site(3.0, default=2.0), "b": site(9.0, default=8.0)}).baselines
    assert baselines.default_return == pytest.approx(-STEPS)
    assert baselines.constant_action == pytest.approx({"level_change": 1.0})


def test_an_export_for_one_site_adds_that_sites_default():
    run = trained({"a": site(3.0, default=2.0), "b": site(9.0, default=8.0)})
    exported = torch.jit.load(run.export("b.pt", format="torchscript", site="b"))
    assert exported(torch.tensor([0.5])).item() == pytest.approx(8 + run.policy()([0.5]).item())


def test_a_held_out_site_has_no_effect_on_the_policy():
    actions = []
    for air in (0.0, 100.0):
        sites = {"a": site(2.0), "b": site(4.0), "test": site(3.0, air=air)}
        actions.append(trained(sites, steps=30, hold_out=["test"]).policy()([0.5]))
    np.testing.assert_array_equal(*actions)


def test_names_and_dates_reach_every_output():
    run = trained({"Rhine": dated(2.0, 1990), "<Elbe>": dated(4.0, 2005)})
    run.evaluate()
    trajectory = run.trajectory
    assert trajectory["site"].values.tolist() == ["Rhine", "<Elbe>"]
    assert "2005-03" in str(trajectory.sel(site="<Elbe>").coords)
    errors = {
        row["site"]: float(row["value"])
        for row in read_csv(run.path / "site_skill.csv")
        if (row["controller"], row["metric"]) == ("default", "rmse")
    }
    assert errors == pytest.approx({"Rhine": 1.0, "<Elbe>": 3.0})
    page = run.report().read_text()
    assert "&lt;Elbe&gt;" in page
    assert "<Elbe>" not in page


def test_sites_that_the_policy_never_saw_are_called_unseen():
    run = trained({"a": site(2.0), "b": site(3.0)})
    run.evaluate(env=rain.across_sites({"b": site(3.0), "new": site(7.0)}))
    rows = read_csv(run.path / "site_skill.csv")
    parts = {(row["site"], row["part"]) for row in rows if row["metric"] == "rmse"}
    assert parts == {("b", "trained"), ("new", "unseen")}


def test_a_remark_that_holds_for_every_site_is_made_once(caplog):
    problem = rain.across_sites({f"river {i}": dated(float(i), 1990) for i in range(5)})
    with caplog.at_level(logging.INFO, "rain"), make_model(problem):
        pass
    assert caplog.text.count("daily means") == 1


def test_a_site_that_draws_random_numbers_keeps_its_own_stream():
    class Noisy(Gauge):
        def step_forward(self):
            self.flow = self.level + np.random.normal()

    noisy = rain.Problem(
        Noisy, [rain.Parameter("level", 0, 10, 1.0)], "air", 1.0, STEPS, score="flow"
    )
    with make_model(rain.across_sites({"quiet": site(1.0), "noisy": noisy}), 2) as model:
        states = play_constant(model, np.array([1.0])).states
    assert states[1:, 0, 1].std() > 0.3
    np.testing.assert_array_equal(states[:, 0], states[:, 1])
