import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import rain
from rain import export
from rain.envs.factory import make_model
from rain.rollouts.rollout import play
from tests.coupling.points import expected, law, program
from tests.helpers import saved_run, small
from tests.programs import STRICT, build, needs_gfortran

pytestmark = needs_gfortran
FLANG = next(filter(shutil.which, ("flang-new-19", "flang-new")), "flang")
BUILDS = {
    "gfortran": (
        "points.F90",
        "-std=f2008",
        "-fcheck=all",
        "-ffpe-trap=invalid,zero,overflow",
        *STRICT,
    ),
    "gfortran, big-endian": (
        "points.F90",
        "-fconvert=big-endian",
        "-fdefault-real-8",
        "-fdefault-integer-8",
    ),
    FLANG: ("points.F90", "-std=f2018"),
    "gcc": ("points.c", "-std=c11", "-DREAL=float", *STRICT),
    "g++": ("points.c", "-xc++", "-DREAL=double", *STRICT),
}


def built(name, **options):
    if not shutil.which(compiler := name.partition(",")[0]):
        pytest.skip(f"{compiler} is not installed")
    source, *flags = BUILDS[name]
    return build(source, ".", *flags, compiler=compiler, **options)


def printed(executable):
    return np.loadtxt(subprocess.check_output([executable], text=True).splitlines(), ndmin=2)


@pytest.mark.parametrize("name", BUILDS)
def test_one_source_runs_alone_and_under_rain(name):
    executable = built(name)
    alone = expected(5, lambda _: np.full((5, 2), 0.25))[..., 1]
    np.testing.assert_allclose(printed(executable), alone, rtol=1e-8)
    for points in (5, 10_001, *[1] * name.startswith(("gcc", "g++"))):  # more than a pipe holds
        with make_model(program(executable, points=points), 2) as model:
            found = play(model, law).observations[:, 1].reshape(7, points, 2)
        np.testing.assert_allclose(found, expected(points), atol=1e-6)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A local policy that sees one of two values, and decides at every other call."""
    folder = tmp_path_factory.mktemp("coupled")
    env = program(build("points.F90", folder), observe=1, substeps=2, spin_up=1)
    network = {"activation": "gelu", "layer_norm": True, "learning_starts": 5}
    return saved_run(
        small("ddpg", network, env=env, steps=12, seeds=1, episode_budget=8), folder / "run"
    )


@pytest.mark.parametrize("name", BUILDS)
def test_with_the_policy_inside_it_earns_what_rain_reported(name, run, monkeypatch):
    module = "rain_coupler.h" if BUILDS[name][0].endswith(".c") else "rain_coupler.f90"
    export.main([str(run.path), "--format", "coupler", "--out", module])
    monkeypatch.setenv("RAIN_STEPS", "13")
    states = printed(built(name, module=module))[2:].reshape(6, 2, 5).mean(1)
    assert -(states**2).mean(1).sum() == pytest.approx(run.returns[1], rel=1e-4)
    assert np.ptp(run.policy()(states.reshape(-1, 1)), 0).min() > 1e-3  # it is no constant


def test_a_policy_refuses_a_call_of_the_wrong_size(run):
    export.main([str(run.path), "--format", "coupler", "--out", "inside.f90"])
    executable = build("slabs.f90", ".", module="inside.f90")
    done = subprocess.run([executable], capture_output=True, text=True, check=False)
    assert done.returncode
    assert "the policy sets 2 parameter(s)" in done.stderr


def test_a_hindcast_is_told_its_row_and_given_that_rows_input():
    rows = np.arange(1.0, 101)[:, None].repeat(5, 1)
    for row in range(0, 100, 10):
        Path(f"restart_{row}").write_text(str(row))
    command = "sh", "-c", '[ "$(cat restart)" = "$RAIN_START" ] && exec "$0"', built("gfortran")
    inputs = {"restart": Path("restart_{start}").resolve()}
    env = program(*command, target=rows, hindcast=rain.Hindcast(2, every=10), inputs=inputs)
    with make_model(env, 20, hindcasts=True) as model:
        starts = model.reset(seeds=range(20))[:, 0, 1] - 1
    assert set(starts) == set(range(0, 80, 10))  # the last fifth is held out


def test_export_spares_a_users_source_and_needs_a_language():
    Path("model.f90").write_text("program model\nend\n")
    for out, message in (("model.f90", "not an earlier export"), ("coupler.txt", "with .f90")):
        with pytest.raises(rain.RainError, match=message):
            export.main(["--format", "coupler", "--out", out])
    assert Path("model.f90").read_text() == "program model\nend\n"
    with pytest.raises(rain.RainError, match="Name the run's folder"):
        export.main(["--format", "fortran"])
