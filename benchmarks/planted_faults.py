"""Plant faults in right targets, and count how many the test against the model's own run catches.

    python benchmarks/planted_faults.py [--first 1] [--problem model.py:problem]

The made-up worlds have maps, zonal means and stations. Each is tried with a perfect model, and with
one that is biased and noisy. `--problem` tries a real model's fields in their place.
"""

import argparse
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from rain.coordinates.axis_kinds import LATITUDE, LONGITUDE
from rain.coordinates.fields import Coordinate, field_slices
from rain.observations.matching.fill_values import check_blocks
from rain.observations.matching.findings import Findings
from rain.problems.episode import Episode
from rain.problems.examination import run_control
from rain.problems.likely_faults import likely_fault
from rain.problems.plausibility import are_far
from rain.problems.task import build_task
from rain.rollouts.comparisons import TRAINED
from rain.support import user_code

WORLDS = 10
NORTH = Coordinate(LATITUDE, "degrees_north", np.linspace(-86, 86, 24))
EAST = Coordinate(LONGITUDE, "degrees_east", np.arange(48) * 7.5)
#: What turns a pattern with a spread of 1 into each quantity.
QUANTITIES = {
    "temperature": lambda x: 280 + 14 * x,
    "rain": lambda x: 2 * np.exp(0.7 * x),
    "flux": lambda x: 10 + 50 * x,
}


class Pair(NamedTuple):
    """A model's (period, *axes) values, and the right target."""

    model: np.ndarray
    target: np.ndarray
    axes: Sequence[Coordinate]
    is_hourly: bool = False


def smooth(random: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    """Return noise with a spread of 1, which is alike over some cells of each axis."""
    noise = gaussian_filter(random.normal(size=shape), width, mode="wrap")
    return (noise - noise.mean()) / noise.std()


def patterns(number: int, error: float) -> Iterator[Pair]:
    """Yield one world's maps, zonal means and stations. A model's `error` is 0 or 1.

    The biased model has a pattern of bias that is 40% of the field's spread, cycles that are up to
    30% too large or small, seasons up to ten days out, days up to an hour out, and its own weather.
    """
    random = np.random.default_rng(number)
    sine = np.sin(np.deg2rad(NORTH.values))[:, None]
    land, bias = smooth(random, (24, 48), 2.5), smooth(random, (24, 48), 3)
    gain, late = 1 + 0.3 * error * random.uniform(-1, 1), error * random.uniform(-1, 1)
    months = np.arange(12)[:, None, None]

    def maps(gain: float, late: float) -> np.ndarray:
        seasons = np.cos(np.pi * (months - 6 - late / 3) / 6) * sine * (0.6 + 0.25 * land)
        return 1 - 2.2 * sine**2 + 0.2 * sine + 0.45 * land + gain * seasons

    weather = np.array([smooth(random, (24, 48), 1.5) for _ in months])
    model, truth = maps(gain, late) + error * (0.4 * bias + 0.15 * weather), maps(1, 0)
    yield Pair(model, truth, (NORTH, EAST))
    yield Pair(model.mean(0)[None], truth.mean(0)[None], (NORTH, EAST))
    yield Pair(model.mean(2), truth.mean(2), (NORTH,))
    yield Pair(model[:, 19, 0], truth[:, 19, 0], ())
    hours = np.arange(24 * 20)
    fronts = 0.5 * smooth(random, hours.shape, 24)
    own = error * (0.4 * bias[0, 0] + 0.4 * smooth(random, hours.shape, 6))
    model = gain * np.sin(np.pi * (hours - late) / 12) + fronts + own
    yield Pair(model, np.sin(np.pi * hours / 12) + fronts, (), is_hourly=True)


def made_up(first: int, error: float) -> Iterator[Pair]:
    for number, to_values in product(range(first, first + WORLDS), QUANTITIES.values()):
        for pair in patterns(number, error):
            yield pair._replace(model=to_values(pair.model), target=to_values(pair.target))


def of_problem(reference: str) -> Iterator[Pair]:
    """Yield each field that has a target, from one episode under the defaults."""
    task = build_task(user_code.load(reference, "env", "model"), {})
    compared = defaultdict(list)

    def note_comparisons(episode: Episode) -> None:
        for part, comparison in episode.reported:
            if part == TRAINED:
                compared[comparison.row.series].append(comparison)

    run_control(task, lambda: compared.clear() or note_comparisons)
    task.simulator.close()
    for periods, (field, at) in product(compared.values(), field_slices(task.layout.scored)):
        axes = task.layout.axes_of(field)
        both = np.array([[each.state[..., at], each.target[..., at]] for each in periods])
        model, target = both.swapaxes(0, 1).reshape(2, len(periods), *(len(x.values) for x in axes))
        if len(np.unique(target[np.isfinite(target)])) > 1:  # a single number has no pattern
            yield Pair(model, target, axes)


def faults(pair: Pair) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each fault that would change a target, with the target that it leaves."""
    target = pair.target
    changed = [("opposite sign", -target), ("offset of 273.15", target - 273.15)]
    changed += [("factor of units", target * factor) for factor in (100, 1 / 9.80665)]
    if pair.is_hourly:
        changed += [("shift of hours", np.roll(target, hours, 0)) for hours in (-3, 8)]
    else:
        changed += [("shift of a period", np.roll(target, lag, 0)) for lag in (-1, 1)]
    for place, axis in enumerate(pair.axes, start=1):
        changed.append((f"flipped {axis.name}", np.flip(target, place)))
        if axis.name == LONGITUDE:
            changed.append(
                ("longitude half a turn out", np.roll(target, len(axis.values) // 2, place))
            )
    if len(pair.axes) == 2:
        blocked = target.copy()
        blocked[:, 4:10, 4:14] = 0.0
        changed.append(("block of zeros", blocked))
    for name, values in changed:
        if (abs(values - target) > 1e-9 * abs(target)).any():
            yield name, values


def is_warned_of(pair: Pair, target: np.ndarray) -> bool:
    findings = Findings("")
    check_blocks(target, findings)
    both = np.isfinite(pair.model + target)
    is_far = are_far(target[both], pair.model[both])
    return bool(findings.cautions or is_far or likely_fault(pair.model, target, pair.axes, ""))


def report(title: str, pairs: Iterator[Pair]) -> None:
    tried, warned = Counter(), Counter()
    for pair in pairs:
        for name, target in [("right target", pair.target), *faults(pair)]:
            tried[name] += 1
            warned[name] += is_warned_of(pair, target)
    print(title, *(f"  {name}: {warned[name]} of {tried[name]}" for name in tried), sep="\n")
    del tried["right target"], warned["right target"]
    print(
        f"  all faults: {warned.total()} of {tried.total()}, {warned.total() / tried.total():.0%}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1, help="the first world's number")
    parser.add_argument("--problem")
    options = parser.parse_args()
    if options.problem:
        report(options.problem, of_problem(options.problem))
    else:
        report("A perfect model", made_up(options.first, 0.0))
        report("A biased, noisy model", made_up(options.first, 1.0))


if __name__ == "__main__":
    main()
