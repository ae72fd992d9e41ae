"""Count how often RAIN claims a gain over the best constant, with and without a true one.

    python benchmarks/calibration/gains.py [--problems 120] [--first 1]

Each problem has points that relax towards the sum of a parameter and a forcing. Its kind, memory,
noise, size, calendar and budget are drawn at random. The policies are written down, not learnt, so
that their true gain is known:

- Where the truth is a constant, the policy is that very constant. No learnt policy could do better,
  so this is the hardest case. If the target is a time mean, a second one also damps the weather.
- Where the truth varies with an input, the policy follows it just far enough to remove a fifth of
  the best constant's error.
"""

import argparse
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

import rain
from rain.baselines.constant import baselines_for
from rain.baselines.fingerprint import cached_fingerprints
from rain.config.loading import load_config
from rain.runs.preflight import with_model_defaults
from rain.verification.skill import measure_skill

KINDS = ("long run", "episodes", "months", "held out", "record", "sites", "own reward")
TRUE_GAIN = 0.2  # as a share of the best constant's RMS error


@dataclass(frozen=True)
class Case:
    """One problem, whose true parameter is `constant + slope * input`."""

    number: int
    kind: str
    points: int
    memory: float
    noise: float
    constant: float
    slope: float
    budget: int | None

    @classmethod
    def drawn(cls, number: int) -> "Case":
        random = np.random.default_rng(number)
        return cls(
            number=number,
            kind=KINDS[number % len(KINDS)],
            points=int(random.choice([8, 16, 48])),
            memory=random.uniform(0.2, 0.9),
            noise=random.uniform(0.1, 1.0),
            constant=random.uniform(-1.5, 1.5),
            slope=random.uniform(0.5, 1.5),
            budget=[8, 12, 30, None][random.integers(4)],
        )

    @property
    def is_record(self) -> bool:
        return self.kind in ("record", "sites", "own reward")


class Points:
    """The input is a point's position, or for a record a forcing that varies in time."""

    def __init__(self, case: Case, seed: int | None, site: int = 0) -> None:
        self.case = case
        self.random = None if seed is None else np.random.default_rng([seed, case.number])
        self.time = 17 * site
        self.x = np.zeros(case.points)
        self.u = np.zeros(case.points)

    @property
    def input(self) -> np.ndarray:
        position = np.linspace(-1, 1, self.case.points)
        return np.sin(self.time / 6 + 3 * position) if self.case.is_record else position

    def step_forward(self) -> None:
        memory = self.case.memory
        self.x = memory * self.x + (1 - memory) * self.u
        if self.random:
            weather = self.random.normal(size=len(self.x)) + 0.5 * self.random.normal()
            self.x += self.case.noise * np.sqrt(1 - memory**2) * weather
        self.time += 1


def run_with(case: Case, site: int, slope: float) -> np.ndarray:
    """Return the states of a model with no weather, under the true constant and some slope."""
    model = Points(case, None, site)
    states = []
    for _ in range(150):
        model.u = case.constant + slope * model.input
        model.step_forward()
        states.append(model.x)
    return np.array(states)


def record_errors(case: Case, site: int) -> np.ndarray:
    random = np.random.default_rng([case.number, site])
    return 0.1 * case.noise * random.normal(size=(150, case.points))


def problem_of(case: Case) -> rain.Problem:
    shared = {"parameters": [rain.Parameter("u", -4, 4, 0)], "observe": ["x", "input"]}
    shared |= {"score": "x", "local": True}

    def at_site(site: int, **keywords: object) -> rain.Problem:
        observed = run_with(case, site, case.slope) + record_errors(case, site)
        return rain.Problem(
            lambda: Points(case, None, site),
            target=observed,
            episode_steps=150,
            **shared | keywords,
        )

    if case.kind == "record":
        return at_site(0)
    if case.kind == "own reward":
        return at_site(0, reward=lambda state, target, _: -abs(state - target))
    if case.kind == "sites":
        return rain.across_sites({str(site): at_site(site) for site in range(5)}, ["3", "4"])

    mean = case.constant + case.slope * np.linspace(-1, 1, case.points)
    keywords = {"target": rain.Observations(mean, climatology=True), "episode_steps": 100}
    if case.kind == "months":
        monthly = xr.DataArray(np.tile(mean, (12, 1)), {"month": range(1, 13)}, ("month", "point"))
        clock = rain.Clock("2001-01-01", "7D" if case.number % 2 else "5D", "standard")
        keywords = {"target": monthly, "clock": clock, "episode_steps": 73}
    if case.kind == "held out":
        keywords["hold_out"] = np.isin(np.arange(case.points) % 4, (0, 3))
    continuing = case.kind != "episodes"
    return rain.Problem(lambda seed: Points(case, seed), continuing=continuing, **shared | keywords)


def share_followed(case: Case) -> float:
    """Return how much of the true slope removes a fifth of the error, with the record's own."""
    if not case.is_record:
        return TRUE_GAIN
    signal = np.mean((run_with(case, 0, case.slope) - run_with(case, 0, 0.0)) ** 2)
    noise = np.mean(record_errors(case, 0) ** 2)
    left = (1 - TRUE_GAIN) ** 2 * (signal + noise) - noise
    return float(1 - np.sqrt(max(left, 0.0) / signal))


@cached_fingerprints()
def verdicts(case: Case, rules: dict[str, tuple[float, float]]) -> dict[str, str]:
    """Return the verdict on each rule, which is a slope on the input and a damping of the state."""
    settings = {"env": problem_of(case), "episode_budget": case.budget, "algorithm": "dpg"}
    config = with_model_defaults(load_config(None, settings))
    baselines = baselines_for(config)
    constant = case.constant
    if case.kind == "episodes":  # the best constant makes up for the cold start
        constant /= np.mean(1 - case.memory ** np.arange(1, 101))
    found = {}
    for name, (slope, damping) in rules.items():

        def policy(seen: np.ndarray, slope: float = slope, damping: float = damping) -> np.ndarray:
            return constant + slope * seen[..., 1:] - damping * (seen[..., :1] - constant)

        found[name] = measure_skill(config, policy, [1], baselines).gain.verdict.value
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=120)
    parser.add_argument("--first", type=int, default=1, help="the first problem's number")
    options = parser.parse_args()
    played: Counter[str] = Counter()
    wins: dict[str, Counter[str]] = {}
    for number in range(options.first, options.first + options.problems):
        case = Case.drawn(number)
        no_gain = {"the true constant": (0.0, 0.0)}
        if case.kind in ("long run", "months", "held out"):
            no_gain["the true constant, damping the weather"] = 0.0, 1.0
        found = verdicts(replace(case, slope=0.0), no_gain)
        found |= verdicts(case, {"a fifth better": (share_followed(case) * case.slope, 0.0)})
        for name, verdict in found.items():
            played[name] += 1
            wins.setdefault(name, Counter())[case.kind] += verdict == "beats"
    for name, by_kind in wins.items():
        print(f"{name}: a win in {by_kind.total()} of {played[name]}; by kind {dict(by_kind)}")


if __name__ == "__main__":
    main()
