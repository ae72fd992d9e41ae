"""Model steps to bring the slabs' error of the mean to 0.1: TMAC, and an ensemble Kalman method.

    python benchmarks/climatology/kalman.py [--cases network constants] [--trials 300]

It needs `iterative-ensemble-smoother`, whose ES-MDA it uses. ES-MDA's settings are searched on
seeds 101 to 105, and then both methods run on seeds 1 to 10. Neither is charged for the runs that
measure its error, nor for the search.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from iterative_ensemble_smoother import ESMDA

import rain

POINTS = 64
POSITIONS = np.linspace(-1, 1, POINTS)
MEMORY = 0.8
NOISE = 0.6
GOAL = 0.1
MOST_STEPS = 60_000
MOST_ASSIMILATIONS = 40
TUNING_SEEDS = range(101, 106)
SEEDS = range(1, 11)
#: Three shapes of heating. In the second case, their amounts are all that either method sets.
SHAPES = np.array([np.ones(POINTS), POSITIONS, np.sin(np.pi * POSITIONS)])
TARGETS = {"network": 2 * np.tanh(2 * POSITIONS), "constants": np.array([0.5, 2.0, 0.7]) @ SHAPES}

Heating = Callable[[np.ndarray], np.ndarray]  # of (member, point) states


def advance(x: np.ndarray, heating: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return MEMORY * x + NOISE * random.normal(size=x.shape) + heating


class Reached(NamedTuple):
    steps: float  # infinite if the goal was not reached
    spread: float = math.nan  # of the weather then, which should be 1


def climate(heating: Heating, target: np.ndarray) -> tuple[float, float]:
    """Return the error of the mean, and the spread.

    The mean is exactly that of the heating over (1 - MEMORY), which has far less noise than x's.
    """
    random = np.random.default_rng(0)
    x = np.tile(target, (12, 1))
    heatings, states = [], []
    for _ in range(150):
        heatings.append(heating(x))
        x = advance(x, heatings[-1], random)
        states.append(x)
    mean = np.mean(heatings[30:], (0, 1)) / (1 - MEMORY)
    return np.sqrt(np.mean((mean - target) ** 2)), np.sqrt(np.var(states[30:], (0, 1)).mean())


class Kalman(NamedTuple):
    """The settings of ES-MDA. Each member's model goes on from where it was."""

    members: int
    spin_up: int  # steps after each update
    averaged: int  # steps
    inflation: float  # of the variance of a mean, at each assimilation
    hidden_units: int
    input_prior: float  # standard deviations
    output_prior: float

    @classmethod
    def drawn(cls, random: np.random.Generator) -> "Kalman":
        def between(low: float, high: float) -> float:
            return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.2g}")

        counts = [round(between(*each)) for each in ((4, 80), (2, 20), (2, 100))]
        width = round(between(2, 32))
        return cls(*counts, between(0.3, 30), width, between(0.1, 2), between(0.03, 1))


def network(weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """One hidden layer on x and s, each of about unit size. `weights` is (weight, member)."""
    of_x, of_s, bias, output = (each.T[:, None] for each in np.split(weights[:-1], 4))
    inputs = x[..., None] / 1.75 * of_x + POSITIONS[:, None] / POSITIONS.std() * of_s
    return 2 * np.tanh((np.tanh(inputs + bias) * output).sum(-1) + weights[-1][:, None])


def constants(weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.broadcast_to(weights.T @ SHAPES, x.shape)


def kalman(case: str, settings: Kalman, seed: int, most_steps: float = MOST_STEPS) -> Reached:
    """Assimilate until the ensemble's mean weights reach the goal."""
    random, target, width = np.random.default_rng(seed), TARGETS[case], settings.hidden_units
    scheme, prior = constants, np.full(3, settings.output_prior)
    if case == "network":
        outputs = np.full(width + 1, settings.output_prior / np.sqrt(width))
        scheme, prior = network, np.r_[np.full(3 * width, settings.input_prior), outputs]
    weights = prior[:, None] * random.normal(size=(len(prior), settings.members))
    variance = (NOISE / (1 - MEMORY)) ** 2 / settings.averaged
    covariance = np.full(POINTS, settings.inflation * variance / MOST_ASSIMILATIONS)
    smoother = ESMDA(covariance, target, alpha=MOST_ASSIMILATIONS, seed=random)
    x = random.normal(size=(settings.members, POINTS))
    length = settings.spin_up + settings.averaged
    for done in range(1, MOST_ASSIMILATIONS + 1):
        steps = done * settings.members * length
        if steps > most_steps:
            break
        states = [x := advance(x, scheme(weights, x), random) for _ in range(length)]
        smoother.prepare_assimilation(Y=np.mean(states[settings.spin_up :], 0).T)
        weights = smoother.assimilate_batch(X=weights)
        error, spread = climate(partial(scheme, weights.mean(1, keepdims=True)), target)
        if error <= GOAL:
            return Reached(steps, spread)
    return Reached(math.inf)


def tuned_kalman(case: str, trials: int) -> Kalman:
    """Search at random for the fewest steps in which four of five seeds reach the goal."""
    random = np.random.default_rng(0)
    best, fewest = None, float(MOST_STEPS)
    for _ in range(trials):
        settings, steps = Kalman.drawn(random), []
        for seed in TUNING_SEEDS:
            steps.append(kalman(case, settings, seed, fewest).steps)
            if steps.count(math.inf) > 1:
                break
        else:
            best, fewest = settings, sorted(steps)[-2]
    if best is None:
        raise SystemExit("No setting reached the goal. Give more --trials.")
    return best


class Slabs:
    """The same model, for RAIN."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.s = POSITIONS.copy()
        self.x = self.random.normal(size=POINTS)
        self.heating = np.zeros(POINTS)
        self.amounts = np.zeros(len(SHAPES))
        self.nothing = 0.0

    def step_forward(self) -> None:
        self.x = advance(self.x, self.heating + self.amounts @ SHAPES, self.random)


def tmac(case: str, settings: dict[str, int], seeds: range = SEEDS) -> list[Reached]:
    """Train, and look at each seed's policy every 20 steps."""
    is_local = case == "network"
    heating = rain.Parameter("heating", -2, 2, 0)
    amounts = rain.Parameter("amounts", -1, 1, np.zeros(len(SHAPES)))
    problem = rain.Problem(
        Slabs,
        [heating if is_local else amounts],
        ["x", "s"] if is_local else "nothing",
        rain.Observations(TARGETS[case], climatology=True),
        episode_steps=100,
        score="x",
        local=is_local,
        continuing=True,
    )

    def heating_of(policy: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        if is_local:
            return policy(np.stack([x, np.broadcast_to(POSITIONS, x.shape)], -1))[..., 0]
        return np.broadcast_to(policy(np.zeros(1)) @ SHAPES, x.shape)

    module = rain.build("tmac_slabs", env=problem, seeds=list(seeds), algorithm=settings)
    found: dict[int, Reached] = {}
    for steps in range(20, 7201, 20):
        module.take_steps(20)
        for seed in set(seeds) - found.keys():
            error, spread = climate(partial(heating_of, module.policy(seed)), TARGETS[case])
            if error <= GOAL:
                found[seed] = Reached(steps, spread)
        if len(found) == len(seeds):
            break
    module.close()
    return [found.get(seed, Reached(math.inf)) for seed in seeds]


def summary(results: list[Reached]) -> str:
    steps, spreads = np.array(results).T
    return (
        f"median {np.median(steps):,.0f} steps, from {steps.min():,.0f} to {steps.max():,.0f}; "
        f"{np.isinf(steps).sum()} never; spread {np.nanmin(spreads):.2f} to "
        f"{np.nanmax(spreads):.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--trials", type=int, default=300, help="settings of ES-MDA to try")
    options = parser.parse_args()
    for case in options.cases:
        settings = tuned_kalman(case, options.trials)
        print(f"{case}: {settings}")
        print("  ES-MDA:", summary([kalman(case, settings, seed) for seed in SEEDS]))
        print("  TMAC:  ", summary(tmac(case, {})), flush=True)


if __name__ == "__main__":
    main()
