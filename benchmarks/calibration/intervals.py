"""Count how often `rain calibrate`'s 95% intervals hold the truth, in twin experiments.

    python benchmarks/calibration/intervals.py [--twins 100] [--first 1] [--kinds white red]

Each twin draws true parameters, makes observations from them with some kind of error, and
calibrates. The kinds take turns.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import rain
from rain.baselines.constant import constants_evaluator
from rain.baselines.fingerprint import cached_fingerprints
from rain.reports.calibration import constant_rows
from rain.verification.calibration import calibrate
from rain.workflow.calibration import config_of

Random = np.random.Generator
Twin = tuple[rain.Problem, np.ndarray]  # with its true parameters

GRID = {"lat": np.arange(-86.25, 90, 7.5), "lon": np.arange(0, 360, 7.5)}
LATITUDES, LONGITUDES = np.deg2rad(np.meshgrid(*GRID.values(), indexing="ij"))
PATTERNS = np.array([np.ones_like(LATITUDES), np.sin(LATITUDES), np.cos(3 * LONGITUDES)])
SLAB_PARAMETERS = [rain.Parameter("damping", 0.02, 0.6, 0.3), rain.Parameter("heating", -1, 1, 0)]
AMOUNTS = [rain.Parameter("amounts", -2, 2, np.zeros(3))]


def red_noise(random: Random, shape: tuple[int, ...], lag1: float) -> np.ndarray:
    """Return noise with a spread of 1, which is correlated along its first axis."""
    noise = random.normal(size=shape)
    for step in range(1, len(noise)):
        noise[step] = lag1 * noise[step - 1] + np.sqrt(1 - lag1**2) * noise[step]
    return noise


def smooth(noise: np.ndarray, cells: float) -> np.ndarray:
    """Return maps of noise, smoothed over some cells, with a spread of about 1."""
    return gaussian_filter(noise, cells, mode="wrap", axes=(-2, -1)) * np.sqrt(4 * np.pi) * cells


class Slab:
    """A temperature under a known forcing. It is not linear in its damping."""

    def __init__(self, phase: float = 0.0) -> None:
        self.time = phase
        self.temperature = 0.0
        self.damping = 0.3
        self.heating = 0.0

    def step_forward(self) -> None:
        self.time += 1
        forcing = np.sin(self.time / 9) + 0.5 * np.sin(self.time * 1.1)
        self.temperature += forcing + self.heating - self.damping * self.temperature


def slab_record(truth: np.ndarray, steps: int, phase: float = 0.0) -> np.ndarray:
    slab = Slab(phase)
    slab.damping, slab.heating = truth
    record = np.zeros((steps, 1))
    for row in record:
        slab.step_forward()
        row[0] = slab.temperature
    return record


def record(random: Random, lag1: float) -> Twin:
    truth = random.uniform([0.1, -0.5], [0.5, 0.5])
    observed = slab_record(truth, 300) + 0.5 * red_noise(random, (300, 1), lag1)
    return rain.Problem(Slab, SLAB_PARAMETERS, "temperature", observed, 300), truth


def sites(random: Random) -> Twin:
    """Each site's instrument has an offset of its own."""
    truth = random.uniform([0.1, -0.5], [0.5, 0.5])
    problems = {}
    for number in range(8):
        errors = 0.5 * random.normal() + 0.3 * random.normal(size=(40, 1))
        observed = slab_record(truth, 40, 7 * number) + errors
        problems[f"site {number}"] = rain.Problem(
            lambda number=number: Slab(7 * number), SLAB_PARAMETERS, "temperature", observed, 40
        )
    return rain.across_sites(problems), truth


class Maps:
    """A field that relaxes to a sum of three patterns, under weather of some size and extent."""

    def __init__(self, seed: int, weather: float, cells: float) -> None:
        self.random = np.random.default_rng(seed)
        self.weather = weather
        self.cells = cells
        self.amounts = np.zeros(3)
        self.x = np.zeros(LATITUDES.shape)

    def step_forward(self) -> None:
        self.x = 0.3 * self.x + 0.7 * np.tensordot(self.amounts, PATTERNS, 1)
        if self.weather:
            self.x += self.weather * smooth(self.random.normal(size=self.x.shape), self.cells)


def time_mean(random: Random, cells: float, weather: float, error: float) -> Twin:
    truth = random.uniform(-1, 1, 3)
    errors = error * smooth(random.normal(size=LATITUDES.shape), cells)
    observed = xr.DataArray(np.tensordot(truth, PATTERNS, 1) + errors, GRID)
    own_seed = int(random.integers(1000))
    problem = rain.Problem(
        lambda seed: Maps(1000 * seed + own_seed, weather, cells),
        AMOUNTS,
        "x",
        rain.Observations(observed, climatology=True),
        40,
        grid=GRID,
        weights="area",
        continuing=True,
    )
    return problem, truth


def maps_in_time(random: Random) -> Twin:
    """The errors are correlated in both space and time."""
    truth = random.uniform(-1, 1, 3)
    course = 1 - 0.3 ** np.arange(1, 25)
    errors = 0.5 * smooth(red_noise(random, (24, *LATITUDES.shape), 0.7), 2.0)
    observed = course[:, None, None] * np.tensordot(truth, PATTERNS, 1) + errors
    return rain.Problem(lambda: Maps(0, 0, 0), AMOUNTS, "x", observed, 24, grid=GRID), truth


class Balance:
    """Three global means, each of which depends on two parameters."""

    def __init__(self) -> None:
        self.amounts = np.zeros(3)
        self.means = np.zeros(3)

    def step_forward(self) -> None:
        self.means = self.amounts + 0.4 * np.roll(self.amounts, 1)


def stated_error(random: Random) -> Twin:
    """There are only as many observations as parameters, and their error is given."""
    model = Balance()
    model.amounts = random.uniform(-1, 1, 3)
    model.step_forward()
    observed = rain.Observations(model.means + 0.1 * random.normal(size=3), climatology=True)
    means = rain.Quantity("means", error=0.1)
    return rain.Problem(Balance, AMOUNTS, means, observed, 4), model.amounts


class Lorenz96:
    """A chaotic ring of 24 points, whose forcing has a mean and a wave."""

    WAVE = np.sin(2 * np.pi * np.arange(24) / 24)

    def __init__(self, seed: int) -> None:
        self.x = 2 + 3 * np.random.default_rng(seed).normal(size=24)
        self.forcing = 8.0
        self.wave = 0.0

    def tendency(self, x: np.ndarray) -> np.ndarray:
        ring = np.concatenate([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - x + self.forcing + self.wave * self.WAVE

    def step_forward(self) -> None:
        for _ in range(16):
            self.x = self.x + 0.025 * self.tendency(self.x + 0.0125 * self.tendency(self.x))


def chaos(random: Random) -> Twin:
    truth = random.uniform([6.5, -2], [9.5, 2])
    model = Lorenz96(int(random.integers(1000)))
    model.forcing, model.wave = truth
    states = []
    for _ in range(1500):
        model.step_forward()
        states.append(model.x)
    own_seed = int(random.integers(1000))
    problem = rain.Problem(
        lambda: Lorenz96(own_seed),
        [rain.Parameter("forcing", 4, 14, 8), rain.Parameter("wave", -4, 4, 0)],
        "x",
        rain.Observations(np.mean(states[20:], 0), climatology=True),
        100,
        continuing=True,
    )
    return problem, truth


KINDS: dict[str, Callable[[Random], Twin]] = {
    "white": lambda random: record(random, 0.0),
    "red": lambda random: record(random, 0.9),
    "sites": sites,
    "fine_map": lambda random: time_mean(random, 1.0, weather=0.0, error=0.5),
    "smooth_map": lambda random: time_mean(random, 3.0, weather=0.0, error=0.5),
    "maps_in_time": maps_in_time,
    "weather": lambda random: time_mean(random, 3.0, weather=1.0, error=0.0),
    "weather_and_error": lambda random: time_mean(random, 2.0, weather=1.0, error=0.1),
    "stated_error": stated_error,
    "chaos": chaos,
}


@cached_fingerprints()
def intervals(problem: rain.Problem, method: str) -> np.ndarray:
    """Return each parameter's best value and the ends of its interval, as (3, parameter)."""
    config = config_of(None, {"env": problem, "episode_budget": 60})
    found = calibrate(config, constants_evaluator(config, 60, in_full=True), method)
    return np.array([[row[end] for row in constant_rows(found)] for end in ("best", "low", "high")])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--twins", type=int, default=100)
    parser.add_argument("--first", type=int, default=1, help="the first twin's number")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--method", default="auto")
    options = parser.parse_args()
    results = defaultdict(list)
    for count in range(options.twins):
        kind = options.kinds[count % len(options.kinds)]
        problem, truth = KINDS[kind](np.random.default_rng(options.first + count))
        best, low, high = intervals(problem, options.method)
        rows = np.transpose([(low <= truth) & (truth <= high), best - truth, (high - low) / 2])
        results[kind] += list(rows)
        results["all"] += list(rows)
    for kind in [*options.kinds, "all"]:
        holds, errors, half_widths = np.transpose(results[kind])
        print(
            f"{kind:18} {holds.sum():4.0f} of {len(holds):4} hold the truth ({holds.mean():.1%}); "
            f"median error {np.median(abs(errors)):.3f}, half-width {np.median(half_widths):.3f}"
        )


if __name__ == "__main__":
    main()
