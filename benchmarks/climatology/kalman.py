"""Count the model steps that RAIN and an ensemble Kalman method need to tune the noisy slabs.

    python benchmarks/climatology/kalman.py [--cases network weather constants] [--trials 200]

The goal is an RMS error of 0.1 in the time mean. The Kalman method is ES-MDA (the ensemble smoother
with multiple data assimilation), from the package `iterative-ensemble-smoother`. Its settings are
searched on seeds 101 to 105, and then every method runs on seeds 1 to 10. None is charged for the
runs that measure its error, nor for the search.
"""

import argparse
import math
import tempfile
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from iterative_ensemble_smoother import ESMDA

import rain

POINTS = 64
POSITIONS = np.linspace(-1, 1, POINTS)
MEMORY = 0.8  # the share of the state that is left after a step
NOISE = 0.6  # with that memory, this gives the weather a spread of 1
GOAL = 0.1
SPREAD_TOLERANCE = 0.08
MOST_STEPS = 40_000
MOST_ASSIMILATIONS = 60
MOST_TMAC_STEPS = 7200
MOST_CALIBRATION_STEPS = 1000
CALIBRATION_EPISODE_STEPS = 12  # the best of 8, 12 and 18 on seeds 101 to 110
TMAC_CHECK_INTERVAL = 20  # steps
TUNING_SEEDS = range(101, 106)
SEEDS = range(1, 11)
#: Three shapes of heating. With constants, their amounts are all that either method sets.
SHAPES = np.array([np.ones(POINTS), POSITIONS, np.sin(np.pi * POSITIONS)])
TARGETS = {"network": 2 * np.tanh(2 * POSITIONS), "constants": np.array([0.5, 2.0, 0.7]) @ SHAPES}

#: Chosen from about 20 settings, or 2 for the constants, on seeds 101 to 110.
TUNED_TMAC = {
    "network": {
        "updates_per_step": 8,
        "learning_starts": 20,
        "gamma": 0,
        "steadiness": 0.3,
        "activation": "tanh",
        "actor_critic_layer_size": 32,
    },
    "constants": {
        "updates_per_step": 8,
        "learning_starts": 20,
        "gamma": 0,
        "exploration_noise": 0.2,
    },
}

Heating = Callable[[np.ndarray], np.ndarray]  # of (member, point) states


def advance(x: np.ndarray, heating: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Take one step of the slabs."""
    return MEMORY * x + NOISE * random.normal(size=x.shape) + heating


class Reached(NamedTuple):
    """When a method reached the goal."""

    steps: float  # infinite if the goal was not reached
    spread: float = math.nan  # of the weather then, which should be 1


class Case(NamedTuple):
    """A task that is set to both methods."""

    scheme: str  # "network" or "constants"
    keeps_weather: bool  # whether the goal includes a spread within 8% of the true one

    def reached(self, heating: Heating, steps: int) -> Reached | None:
        """Run the model under a heating scheme, and return None unless that meets the goal.

        The runs come in pairs with opposite noise, so that their mean has almost none.
        """
        random = np.random.default_rng(0)
        target = TARGETS[self.scheme]
        x = np.tile(target, (4, 1))
        states = []
        for _ in range(100):
            noise = NOISE * random.normal(size=(2, POINTS))
            x = MEMORY * x + np.concatenate([noise, -noise]) + heating(x)
            states.append(x)
        spun_up = states[25:]
        error = np.sqrt(np.mean((np.mean(spun_up, (0, 1)) - target) ** 2))
        spread = np.sqrt(np.var(spun_up, (0, 1)).mean())
        is_spoilt = self.keeps_weather and abs(spread - 1) > SPREAD_TOLERANCE
        return Reached(steps, spread) if error <= GOAL and not is_spoilt else None


CASES = {
    "network": Case("network", keeps_weather=False),
    "weather": Case("network", keeps_weather=True),
    "constants": Case("constants", keeps_weather=False),
}


class Kalman(NamedTuple):
    """The settings of ES-MDA. Each member's model goes on from where it was."""

    members: int
    spin_up: int  # steps after each update
    averaged: int  # steps
    inflation: float  # of the variance of a mean, at each assimilation
    hidden_units: int
    first_layer: float  # the standard deviation of its starting weights, which all members share
    spread: float  # of the members' weights at the start
    jitter: float  # the share of that which is added after each update, against collapse
    weather_error: float  # of the squared change in a step, which is observed to keep the weather


#: The least and the most of each of those settings, in their order.
SEARCHED = np.array(
    [(4, 100), (1, 20), (1, 100), (0.003, 30), (4, 64), (0.1, 5), (0.02, 2), (0.01, 2), (1e-3, 1)]
)


def settings_at(place: np.ndarray) -> Kalman:
    """Return the settings at a place in the unit cube, which is logarithmic in each."""
    low, high = SEARCHED.T
    values = low * (high / low) ** place.clip(0, 1)
    rounded = []
    for kind, value in zip(Kalman.__annotations__.values(), values, strict=True):
        rounded.append(round(value) if kind is int else float(f"{value:.2g}"))
    return Kalman(*rounded)


def network(weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the heating from a network with one hidden layer, which sees the state and position.

    `weights` has shape (weight, member), and `x` and the result have shape (member, point).
    """
    blocks = [block.T[:, None] for block in np.split(weights[:-1], 4)]  # (member, 1, hidden unit)
    state_weights, position_weights, hidden_bias, output_weights = blocks
    output_bias = weights[-1][:, None]
    # Both inputs are scaled to about unit size.
    state = x[..., None] / 1.75
    position = POSITIONS[:, None] / POSITIONS.std()
    hidden = np.tanh(state * state_weights + position * position_weights + hidden_bias)
    return 2 * np.tanh((hidden * output_weights).sum(-1) + output_bias)


def constants(weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the heating from fixed amounts of the three shapes, whatever the state."""
    return np.broadcast_to(weights.T @ SHAPES, x.shape)


def kalman(case: Case, settings: Kalman, seed: int, most_steps: float = MOST_STEPS) -> Reached:
    """Assimilate until the ensemble's mean weights reach the goal."""
    random = np.random.default_rng(seed)
    width = settings.hidden_units
    scheme = network if case.scheme == "network" else constants
    centre = np.zeros(4 * width + 1 if scheme is network else len(SHAPES))
    sizes = np.full((len(centre), 1), settings.spread)
    if scheme is network:
        centre[: 3 * width] = settings.first_layer * random.normal(size=3 * width)
        sizes[3 * width :] /= np.sqrt(width)

    def scatter() -> np.ndarray:
        """Return a random change to each member's weights, which leaves their mean alone."""
        noise = sizes * random.normal(size=(len(centre), settings.members))
        return noise - noise.mean(1, keepdims=True)

    weights = centre[:, None] + scatter()
    observed = TARGETS[case.scheme]
    variances = np.full(POINTS, (NOISE / (1 - MEMORY)) ** 2 / settings.averaged)
    if case.keeps_weather:
        observed = np.append(observed, 2 * (1 - MEMORY))  # the true mean squared change in a step
        variances = np.append(variances, settings.weather_error**2)
    covariance = settings.inflation * variances / MOST_ASSIMILATIONS
    smoother = ESMDA(covariance, observed, alpha=MOST_ASSIMILATIONS, seed=random)
    x = random.normal(size=(settings.members, POINTS))
    length = settings.spin_up + settings.averaged
    for done in range(1, MOST_ASSIMILATIONS + 1):
        steps = done * settings.members * length
        if steps > most_steps:
            break
        states = []
        for _ in range(length):
            x = advance(x, scheme(weights, x), random)
            states.append(x)
        outputs = np.mean(states[settings.spin_up :], 0).T
        if case.keeps_weather:
            changes = np.diff(states[settings.spin_up - 1 :], axis=0)
            outputs = np.vstack([outputs, (changes**2).mean((0, 2))])
        smoother.prepare_assimilation(Y=outputs)
        weights = smoother.assimilate_batch(X=weights) + settings.jitter * scatter()
        mean_scheme = partial(scheme, weights.mean(1, keepdims=True))
        if reached := case.reached(mean_scheme, steps):
            return reached
    return Reached(math.inf)


def tuned_kalman(case: Case, trials: int) -> Kalman:
    """Search for the fewest steps in which four of five seeds reach the goal.

    It draws at random until some settings work, and then tries near the best so far.
    """
    random = np.random.default_rng(0)
    best = None
    fewest = float(MOST_STEPS)
    for _ in range(trials):
        place = random.uniform(size=len(SEARCHED))
        if best is not None:
            place = (best + random.uniform(0, 0.25) * random.normal(size=len(best))).clip(0, 1)
        steps = []
        for seed in TUNING_SEEDS:
            steps.append(kalman(case, settings_at(place), seed, fewest).steps)
            if steps.count(math.inf) > 1:
                break
        if steps.count(math.inf) <= 1:
            best = place
            fewest = sorted(steps)[-2]
    if best is None:
        raise SystemExit("No setting reached the goal. Give more --trials.")
    return settings_at(best)


class Slabs:
    """The same model, for RAIN."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.s = POSITIONS.copy()
        self.x = self.random.normal(size=POINTS)
        self.heating = np.zeros(POINTS)
        self.amounts = np.zeros(len(SHAPES))
        self.nothing = 0.0  # a policy that observes only this can only learn constants

    def step_forward(self) -> None:
        self.x = advance(self.x, self.heating + self.amounts @ SHAPES, self.random)


def calibration(seed: int, episode_steps: int) -> Reached:
    """Calibrate the constants with ever larger budgets, and return the first that is enough.

    Each budget starts afresh, as ES-MDA's ensemble does. It is charged in full, with the runs that
    measure its skill.
    """
    problem = rain.Problem(
        build=lambda seed, weather=seed: Slabs(1000 * seed + weather),
        parameters=[rain.Parameter("amounts", -1, 1, np.zeros(len(SHAPES)))],
        observe="nothing",
        target=rain.Observations(TARGETS["constants"], climatology=True),
        episode_steps=episode_steps,
        score="x",
        continuing=True,
    )
    for budget in range(len(SHAPES) + 2, MOST_CALIBRATION_STEPS // episode_steps):
        with tempfile.TemporaryDirectory() as folder:
            found = rain.calibrate(problem, episode_budget=budget, out=folder, progress=False)
        amounts = np.array(list(found.best.values()))[:, None]
        if reached := CASES["constants"].reached(
            partial(constants, amounts), budget * episode_steps
        ):
            return reached
    return Reached(math.inf)


def tmac(case: Case, settings: dict[str, object], seeds: range = SEEDS) -> list[Reached]:
    """Train with TMAC, and return when each seed's policy first reached the goal."""
    is_local = case.scheme == "network"
    heating = rain.Parameter("heating", -2, 2, 0)
    amounts = rain.Parameter("amounts", -1, 1, np.zeros(len(SHAPES)))
    problem = rain.Problem(
        build=Slabs,
        parameters=[heating if is_local else amounts],
        observe=["x", "s"] if is_local else "nothing",
        target=rain.Observations(TARGETS[case.scheme], climatology=True),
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
    for steps in range(TMAC_CHECK_INTERVAL, MOST_TMAC_STEPS + 1, TMAC_CHECK_INTERVAL):
        module.take_steps(TMAC_CHECK_INTERVAL)
        for seed in set(seeds) - found.keys():
            if reached := case.reached(partial(heating_of, module.policy(seed)), steps):
                found[seed] = reached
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
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--trials", type=int, default=200, help="settings of ES-MDA to try")
    options = parser.parse_args()
    for name in options.cases:
        case = CASES[name]
        settings = tuned_kalman(case, options.trials)
        print(f"{name}: {settings}")
        print("  ES-MDA:", summary([kalman(case, settings, seed) for seed in SEEDS]))
        if case.scheme == "constants":
            found = [calibration(seed, CALIBRATION_EPISODE_STEPS) for seed in SEEDS]
            print("  rain calibrate:", summary(found))
        print("  TMAC, as shipped:", summary(tmac(case, {})))
        print("  TMAC, tuned:", summary(tmac(case, TUNED_TMAC[case.scheme])), flush=True)


if __name__ == "__main__":
    main()
