"""Input that would take minutes or gigabytes is refused early, and plain numbers load no reader."""

import gzip
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest

import rain
from rain.envs.factory import make_model
from rain.observations import sources
from tests.observations.samples import load
from tests.slabs import Slab
from tests.targets.playback import problem, rewards

COLUMN = {"grid": {"lev": [500, 850]}, "clock": rain.Clock("1900", "1D")}
both_readers = pytest.mark.parametrize(
    "read", [load, lambda path: rewards(problem(np.ones((2, 2)), path, **COLUMN))]
)


def unwritten(times, latitudes, longitudes):
    """Write a file that declares a variable of some size, but holds none of its values."""
    axes = {
        "time": (np.arange(times), "days since 1900-01-01"),
        "plev": (np.linspace(1000, 10, 17), "hPa"),
        "lat": (np.linspace(-89, 89, latitudes), "degrees_north"),
        "lon": (np.linspace(0, 360, longitudes, endpoint=False), "degrees_east"),
    }
    with netCDF4.Dataset("big.nc", "w") as file:
        for name, (values, units) in axes.items():
            file.createDimension(name, len(values))
            axis = file.createVariable(name, "f8", (name,))
            axis[:] = values
            axis.units = units
        file.createVariable("ta", "f4", tuple(axes), chunksizes=(1, 1, 50, 50)).units = "K"
    return Path("big.nc")


@both_readers
@pytest.mark.parametrize(
    ("shape", "message"),
    [((1, 100_000, 200_000), "100,000 x 200,000. The limits"), ((100_000, 73, 144), "is empty")],
)
def test_a_huge_or_empty_file_is_refused(read, shape, message):
    with pytest.raises(rain.RainError, match=message):
        read(unwritten(*shape))


@both_readers
def test_a_file_that_unpacks_to_far_more_than_it_holds_is_refused(read, monkeypatch):
    monkeypatch.setattr(sources, "SMALL_BYTES", 100_000)
    Path("bomb.gz").write_bytes(gzip.compress(b"CDF\x01" + bytes(10_000_000)))
    with pytest.raises(rain.RainError, match="over the limit"):
        read(Path("bomb.gz"))


@both_readers
def test_a_very_long_line_is_refused(read):
    Path("line.csv").write_text("pressure,temperature\n" + "1 " * 2_000_000)
    with pytest.raises(rain.RainError, match="line of 4,000,000 characters"):
        read(Path("line.csv"))


@pytest.mark.parametrize(
    "keywords",
    [{"episode_steps": 10**9}, {"episode_steps": 10**6, "substeps": 10**6}, {"spin_up": 10**9}],
)
def test_an_endless_episode_is_refused(keywords):
    with pytest.raises(rain.RainError, match="the limit is"):
        problem(np.ones(2), 0, **keywords)


def test_the_same_for_hindcasts_grids_and_gymnasium():
    for pose in (
        lambda: rain.Hindcast(10**9),
        lambda: problem(np.ones(2), 0, grid={"y": range(10**5), "x": range(10**5)}),
        lambda: make_model(Slab, max_episode_steps=10**9),
    ):
        with pytest.raises(rain.RainError, match="the limit is"):
            pose()


def test_an_episode_that_memory_cannot_hold_is_refused():
    with pytest.raises(rain.RainError, match="GB of memory"):
        rewards(problem(np.ones((2, 10**6)), 0, episode_steps=10**7))


def test_a_problem_of_plain_numbers_imports_no_reader():
    script = (
        "import sys, rain\n"
        "from rain.problems.problem_model import ProblemModel\n"
        "class Box:\n"
        "    x = bias = 0.0\n"
        "    def step_forward(self): self.x += self.bias\n"
        "ProblemModel(1, rain.Problem(Box, [rain.Parameter('bias', -1, 1, 0)], 'x', 1, 2), {})\n"
        "print(sorted(sys.modules.keys() & {'xarray', 'cftime', 'cf_units', 'netCDF4', 'pandas'}))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
