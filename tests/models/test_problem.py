"""What rain.Problem can pose, against sums by hand and climlab stepped directly."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import rain
from rain import evaluate, paths
from rain.envs.factory import make_model
from rain.models.quiet_climlab import climlab
from rain.problems.problem_model import ProblemModel
from rain.rollouts.rollout import EVALUATION_SEED, play_constant, training_seed
from rain.runs.trajectory import as_dataset
from tests.helpers import read_csv, saved_run, small
from tests.toys import Ramp, ramp, ring, ring_truth

STEPS = np.arange(1.0, 5)
RAMP = STEPS[:, None] + [0, 10]
LONGWAVE = [rain.Parameter("LW.A", 170, 250, 210)]


def played(problem, action=None):
    """Play one episode under a constant action, or under the defaults."""
    model = make_model(problem)
    if action is None:
        action = model.description.default_action
    return play_constant(model, np.array(action))


def ebm():
    return climlab.EBM(num_lat=6)


def stepped(model, steps):
    for _ in range(steps):
        model.step_forward()
    return model


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"target": RAMP + STEPS[:, None]}, -(STEPS**2)),
        ({"target": np.vstack([[99, 99], RAMP + 1])}, -np.ones(4)),
        ({"target": RAMP[:2]}, [0, 0, -4, -4]),
        ({"target": STEPS[:, None]}, [-50] * 4),
        ({"target": np.where(np.eye(4, 2), np.nan, RAMP + [1, 3])}, [-9, -1, -5, -5]),  # noqa: RUF005
        ({"weights": [3, 1]}, -(RAMP**2) @ [0.75, 0.25]),
        ({"score": "count"}, -(STEPS**2)),
        ({"substeps": 3, "score": "count"}, -((3 * STEPS - 1) ** 2)),
        ({"spin_up": 5, "score": "count"}, -((STEPS + 5) ** 2)),
        ({"reward": lambda x, target, action: -abs(x - target), "weights": [0, 1]}, -RAMP[:, 1]),
        ({"reward": lambda x, _, action: x[0] - action[0], "target": None}, STEPS - 1),
        (
            {
                "observe": ["x", "count"],
                "reward": lambda x, t, _: x["count"] - t["x"][1],
                "target": {"x": [1, 2], "count": 0},
            },
            STEPS - 2,
        ),
        (
            {
                "observe": [rain.Quantity("x", "K", 2), rain.Quantity("count", "s", 0.5)],
                "target": {"x": RAMP + 2, "count": 0},
            },
            -(2 + 4 * STEPS**2) / 3,
        ),
    ],
)
def test_rewards(changes, expected):
    assert played(ramp(**changes)).rewards[:, 0] == pytest.approx(expected)


def test_the_policy_sees_the_latest_state_and_has_no_say_in_the_spin_up():
    episode = played(ramp(spin_up=5, substeps=2), [2.0])
    assert episode.observations[:, 0, 0].tolist() == [5, 9, 13, 17, 21]
    assert episode.states[1:, 0, 0].tolist() == [8, 12, 16, 20]


def test_area_and_mass_weights_are_climlabs():
    model = stepped(ebm(), 2)
    reward = played(rain.Problem(ebm, LONGWAVE, "Ts", 0, 2, weights="area")).rewards[-1, 0]
    assert reward == pytest.approx(-float(climlab.global_mean(model.Ts**2)))

    def column():
        return climlab.GreyRadiationModel(lev=[100.0, 300, 900])

    problem = rain.Problem(
        column,
        [rain.Parameter("insolation.S0", 300, 400, 341.3)],
        ["Tatm", "Ts"],
        0,
        2,
        "K",
        weights="mass",
    )
    model = stepped(column(), 2)
    air = np.average(np.array(model.Tatm) ** 2, weights=[200, 400, 400])
    assert played(problem).rewards[-1, 0] == pytest.approx(-(3 * air + model.Ts.item() ** 2) / 4)


@pytest.mark.parametrize("local", [False, True])
def test_a_parameter_may_vary_by_latitude(local):
    profile = np.linspace(190, 230, 6)
    parameter = LONGWAVE[0] if local else rain.Parameter("LW.A", profile - 30, 260, profile, "W/m2")
    model = make_model(rain.Problem(ebm, [parameter], "Ts", 0, 3, local=local))
    model.reset()
    for _ in range(3):
        seen = model.step(profile.reshape(model.action.shape))[0]
    direct = ebm()
    direct.subprocess["LW"].A = profile[:, None]
    np.testing.assert_allclose(seen.ravel(), np.ravel(stepped(direct, 3).Ts))
    if not local:
        assert model.low.tolist() == (profile - 30).tolist()
        assert model.description.fields_of("actions")[0].coordinates[0].name == "latitude"


def test_a_target_from_a_file_is_put_in_the_models_order():
    values = np.arange(18.0).reshape(3, 6)
    stored = xr.DataArray(values, {"lat": ebm().lat}, ("time", "lat"), "ts", {"units": "degC"})
    expected = played(rain.Problem(ebm, LONGWAVE, "Ts", values, 3)).rewards
    stored.to_netcdf("ts.nc")
    with netCDF4.Dataset("ts.nc") as file:
        for target in (stored.T[::-1], file["ts"]):
            problem = rain.Problem(ebm, LONGWAVE, "Ts", target, 3, "degC")
            np.testing.assert_array_equal(played(problem).rewards, expected)


@pytest.mark.parametrize(
    ("pose", "message"),
    [
        (lambda: ramp(target=np.zeros((3, 2))), "3 times, and an episode 4 steps"),
        (lambda: ramp(target=np.zeros(4)), r"shape \(times, 2\)"),
        (lambda: ramp(target=None), "Give a 'target'"),
        (lambda: ramp(weights="area"), "coordinates to weight by"),
        (lambda: ramp(weights=[1, -1]), "not negative"),
        (lambda: ramp(observe=[rain.Quantity("x", "K"), "count"]), "different units"),
        (lambda: ramp(observe=["x", "count"], target={"x": 0, "cont": 0}), "Did you mean 'count'"),
        (lambda: ramp(observe=["x", "count"], local=True), "'count' has 1"),
        (lambda: ramp(reward=lambda x: 0), "'reward' failed with TypeError"),
        (lambda: ramp(reward=lambda *_: [1, 2, 3]), "must return one number"),
        (lambda: ramp(parameters=[rain.Parameter("x", [0, 0, 0], 1, 0)]), "holds 2 values"),
        (lambda: ramp(parameters=[rain.Parameter("x", [0, 0], [1, 1, 1], 0)]), "of one shape"),
        (lambda: rain.Parameter(3, 0, 1, 0), "path must be text"),
        (lambda: rain.across_sites({"a": ramp(), "b": ramp()}, None), "list the names of sites"),
        (lambda: rain.Program(["x"], LONGWAVE, 0, 2, inputs={1: "a"}), "input name '1'"),
        (lambda: ring(times=5), "episode needs 7"),
        (lambda: ring(score=lambda model: model.x), "not a state variable"),
        (lambda: ring(hindcast=3), "rain.Hindcast"),
    ],
)
def test_mistakes_are_named(pose, message):
    with pytest.raises(rain.RainError, match=message):
        make_model(pose())


def test_hindcasts_start_in_training_and_evaluation_is_on_the_rest():
    clock = np.arange(100.0)[:, None] * np.ones(4)
    training = make_model(ring(target=clock, steps=3), hindcasts=True)
    free = make_model(ring(target=clock, steps=3), hindcasts=False)
    starts = {training.reset(seeds=[training_seed(1, n)])[0, 0, 0] for n in range(300)}
    assert starts == set(range(77))  # so that the last step is scored on row 79
    for expected in [(-1, False), (-4, False), (-9, True)]:
        _, reward, _, truncated = training.step(np.zeros_like(training.action))
        assert (reward[0], truncated[0]) == expected
    evaluation_starts = {free.reset(seeds=[EVALUATION_SEED + n])[0, 0, 0] for n in range(60)}
    assert evaluation_starts == set(range(80, 94))
    assert max(play_constant(free, np.zeros(1), 10**6 + n).targets.max() for n in range(60)) < 80
    assert "too short" in make_model(ring(times=10)).notice


def test_a_hindcast_of_a_perfect_climlab_model_has_no_error_in_any_season():
    def seasonal():
        return climlab.EBM_seasonal(num_lat=6)

    truth = seasonal()
    record = [np.array(truth.Ts), *(np.array(stepped(truth, 1).Ts) for _ in range(120))]
    problem = rain.Problem(
        seasonal, LONGWAVE, "Ts", record, 3, substeps=2, hindcast=rain.Hindcast(2)
    )
    model = make_model(problem, hindcasts=True)
    assert model.examination.reusable
    for episode in range(9):
        hindcast = play_constant(model, np.array([210.0]), 10**6 + episode)
        assert abs(hindcast.returns[0]) < 1e-20


def test_state_beyond_the_trajectory_does_not_carry_over_between_hindcasts():
    class Remembering(Ramp):
        def step_forward(self):
            super().step_forward()
            self.x = self.x + self.count

    problem = rain.Problem(
        Remembering, ramp().parameters, "x", ring_truth(50, 2), 3, hindcast=rain.Hindcast(2)
    )
    model = make_model(problem, hindcasts=True)
    assert len({play_constant(model, np.ones(1)).returns[0] for _ in range(3)}) == 1


def test_trajectories_have_coordinates():
    Path("model.py").write_text(
        "import climlab, rain\n"
        "problem = rain.Problem(lambda: climlab.EBM(num_lat=6),\n"
        "    [rain.Parameter('LW.A', 170, 250, 210)],\n"
        "    'Ts', 10, 3, 'degC', local=True)\n"
    )
    run = saved_run(small("dpg", env="model.py:problem", steps=3, seeds=1, engine="eager"), "run")
    evaluate.main(["run"])
    with xr.open_dataset("run/trajectory.nc") as data:
        assert data["Ts"].dims == data["LW.A"].dims == ("seed", "episode", "step", "latitude")
        assert data["reward"].sum().item() == pytest.approx(run.returns[1])
    first = read_csv("run/trajectory.csv")[0]
    assert float(first["Ts(latitude=-75) [degC]"]) == pytest.approx(ebm().Ts[0, 0])
    column = make_model("RadiativeConvectiveModel17-v0")
    column.episode_steps = 2
    episode = play_constant(column, np.linspace(1, 9, 18))
    data = as_dataset([episode], [1], column.description).sel(
        seed=1, episode=1, step=2, pressure=1000
    )
    assert (data["temperature"], data["lapse_rate"]) == (episode.observations[2, 0, -1], 9)


@pytest.mark.slow
def test_paths_are_listed_with_whether_they_act(capsys):
    before = dict(climlab.constants.orb_present)
    table = rain.list_paths(lambda: climlab.EBM_seasonal(num_lat=6, ai=0.62))
    acts = table.set_index("path")["acts"]
    acting = ["LW.A", "diffusion.D", "albedo.iceline.param.Tf", "insolation.orb.obliquity"]
    assert acts[acting].all()
    assert not acts[["param.A", "param.Tf"]].any()
    assert not {"Ts", "OLR", "state.Ts"} & set(acts.index)
    assert climlab.constants.orb_present == before
    paths.main([f"{__file__}:Ramp"])
    assert ["rate", "1", "yes"] in [line.split() for line in capsys.readouterr().out.splitlines()]


def test_a_spin_up_is_not_kept_from_before_the_model_changed():
    settings = {"rate": 1.0}

    class Drifting:
        def __init__(self):
            self.x = 0.0
            self.push = 0.0
            self.rate = settings["rate"]

        def step_forward(self):
            self.x += self.rate + self.push

    problem = rain.Problem(Drifting, [rain.Parameter("push", -1, 1, 0)], "x", 0, 2, spin_up=3)
    for rate in (1.0, 2.0):
        settings["rate"] = rate
        assert ProblemModel(1, problem, {}).reset().tolist() == [[3 * rate]]
