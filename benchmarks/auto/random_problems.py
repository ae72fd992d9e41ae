"""Run `auto` on problems that are drawn at random, and set its error beside the best constant's.

    python benchmarks/auto/random_problems.py [--problems 60] [--first 1]

Each is a ring of points with a memory of 2 to 200 steps. It may have a delay, an effect downstream,
a slow global feedback, a response that saturates or depends on an input, and an input that follows
the action. The truth is the same model under a rule, which is a constant in a quarter of the
problems. The target is its time mean, given with its variability, or its noisy record at one or at
several sites.

The errors are against observations of the truth, in a long run under new weather or at new sites.
Each run has 40 episodes in all, of at least 360 steps and five memories.
"""

import argparse
import tempfile
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import rain

EPISODES = 40
Rule = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Case:
    number: int
    kind: str  # of target
    points: int
    parameters: int
    memory: float
    delay: int
    downstream: float  # the share of the effect that arrives at another point
    feedback: float  # the share of the mean effect that is slowly taken back
    feedback_steps: float
    response: str
    following: float  # how much the second input follows the state
    weather: float
    truth: str

    @classmethod
    def drawn(cls, number: int) -> "Case":
        random = np.random.default_rng(number)

        def sometimes(value: float) -> float:
            return value * (random.random() < 0.4)

        kind = ("mean", "record", "mean", "sites")[number % 4]
        return cls(
            number=number,
            kind=kind,
            points=int(random.choice([12, 32, 48] if kind == "mean" else [1, 4, 12])),
            parameters=int(random.integers(1, 3)),
            memory=float(np.exp(random.uniform(np.log(2), np.log(200)))),
            delay=int(sometimes(random.integers(1, 30))),
            downstream=sometimes(random.uniform(0.3, 1.3)),
            feedback=sometimes(random.choice([0.5, 0.8, 1.5, 2.0])),
            feedback_steps=random.uniform(20, 100),
            response=random.choice(["linear", "saturating", "by input"]),
            following=sometimes(random.uniform(0.1, 0.4)),
            weather=random.uniform(0.1, 0.6),
            truth=random.choice(["constant", "linear", "threshold", "folded"]),
        )

    @property
    def steps(self) -> int:
        return max(360, round(5 * self.memory))

    def true_rule(self, seen: np.ndarray) -> np.ndarray:
        random = np.random.default_rng([self.number, 1])
        offsets = random.uniform(-0.4, 0.4, self.parameters)
        angle = random.uniform(0, 2 * np.pi)
        amount = np.cos(angle) * seen[:, :1] + np.sin(angle) * seen[:, 1:2]
        shapes = {
            "constant": 0 * amount,
            "linear": 0.7 * amount,
            "threshold": 0.6 * np.tanh(4 * amount),
            "folded": 1.2 * abs(amount) - 0.6,
        }
        return offsets + shapes[self.truth] * random.choice([-1, 1], self.parameters)


class Ring:
    """A record's weather is the same in every run, as if it were prescribed."""

    def __init__(self, case: Case, seed: int) -> None:
        self.case = case
        self.random = np.random.default_rng([case.number, seed])
        self.angle = 2 * np.pi * np.arange(case.points) / case.points
        self.drivers = self.random.normal(size=(2, case.points))
        self.x = np.zeros(case.points)
        self.u0 = np.zeros(case.points)
        self.u1 = np.zeros(case.points)
        self.on_the_way = deque([np.zeros(case.points)] * case.delay)
        self.taken_back = 0.0

    @property
    def seen(self) -> np.ndarray:
        inputs = 0.7 * self.drivers
        if self.case.kind == "mean":
            inputs = 0.2 * inputs + [np.sin(self.angle), np.cos(self.angle)]
        return np.transpose([inputs[0], inputs[1] + self.case.following * np.tanh(self.x)])

    def step_forward(self) -> None:
        case = self.case
        effect = self.u0 + 0.5 * self.u1 * self.seen[:, 1]
        if case.response == "saturating":
            effect = 0.8 * np.tanh(1.5 * effect)
        elif case.response == "by input":
            effect = effect * (1 + 0.6 * np.tanh(self.seen[:, 0]))
        self.on_the_way.append(effect)
        effect = self.on_the_way.popleft()
        effect = effect + case.downstream * (np.roll(effect, max(case.points // 8, 1)) - effect)
        self.taken_back += (case.feedback * effect.mean() - self.taken_back) / case.feedback_steps
        kept = 1 - 1 / case.memory
        weather = case.weather * np.sqrt(1 - kept**2) * self.random.normal(size=case.points)
        self.x = kept * self.x + 2 * (effect - self.taken_back) / case.memory + weather
        self.drivers = 0.97 * self.drivers + 0.243 * self.random.normal(size=self.drivers.shape)


def states(case: Case, rule: Rule, seed: int, steps: int) -> np.ndarray:
    model = Ring(case, seed)
    found = []
    for _ in range(steps):
        for index, values in enumerate(rule(model.seen).T):
            setattr(model, f"u{index}", values)
        model.step_forward()
        found.append(model.x)
    return np.array(found)


def settled(case: Case, rule: Rule, seed: int) -> np.ndarray:
    return states(case, rule, seed, 20 * case.steps)[3 * case.steps :]


def problem_of(case: Case) -> rain.Problem:
    shared = {"observe": "seen", "score": "x", "episode_steps": case.steps}
    shared["local"] = case.points > 1
    shared["parameters"] = [rain.Parameter(f"u{i}", -2, 2, 0) for i in range(case.parameters)]
    if case.kind == "mean":
        truth = settled(case, case.true_rule, 0)
        weather = truth - truth.mean(0)
        lag1 = np.mean(weather[1:] * weather[:-1]) / weather.var()
        return rain.Problem(
            lambda seed: Ring(case, seed),
            target=rain.Observations(truth.mean(0), climatology=True),
            variability={"x": {"spread": weather.std(), "lag1": lag1}},
            continuing=True,
            **shared,
        )

    def at_site(site: int) -> rain.Problem:
        record = states(case, case.true_rule, site, case.steps)
        record += 0.1 * np.random.default_rng([case.number, site, 2]).normal(size=record.shape)
        return rain.Problem(lambda: Ring(case, site), target=record, **shared)

    if case.kind == "record":
        return at_site(0)
    return rain.across_sites({str(site): at_site(site) for site in range(4)})


def errors_of(case: Case, rules: list[Rule]) -> list[float]:
    """Return each rule's RMS error, in new weather and with the noise of the observations."""
    if case.kind == "mean":
        observed = settled(case, case.true_rule, 0).mean(0)
        return [np.sqrt(np.mean((settled(case, x, 1).mean(0) - observed) ** 2)) for x in rules]

    def at_new_sites(rule: Rule) -> np.ndarray:
        return np.array([states(case, rule, site, case.steps) for site in range(10, 16)])

    truth = at_new_sites(case.true_rule)
    return [np.sqrt(np.mean((at_new_sites(x) - truth) ** 2) + 0.1**2) for x in rules]


def result_of(case: Case) -> tuple[float, float, float, str]:
    """Return the errors of the best constant, of `auto` and of the truth, and what was chosen."""
    with tempfile.TemporaryDirectory() as out:
        settings = {"steps": EPISODES * case.steps, "seeds": case.number, "eval_episodes": 1}
        run = rain.train(env=problem_of(case), out=out, progress=False, **settings)
        constant = np.tile(run.baselines.constant, (case.points, 1))
        errors = errors_of(case, [lambda _: constant, run.policy(), case.true_rule])
        return errors[0], errors[1], errors[2], run.history.rungs[case.number]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=60)
    parser.add_argument("--first", type=int, default=1, help="the first problem's number")
    options = parser.parse_args()
    found = []
    for number in range(options.first, options.first + options.problems):
        case = Case.drawn(number)
        constant, auto, truth, rung = result_of(case)
        found.append((constant, auto, truth))
        print(
            f"{number:4} {case.kind:6} {case.truth:9} memory {case.memory:3.0f}: constants "
            f"{constant:.3f}, auto {auto:.3f} ({rung}), truth {truth:.3f}",
            flush=True,
        )
    constant, auto, truth = np.transpose(found)
    can_halve = truth <= constant / 2
    has_half = constant - auto >= (constant - truth) / 2
    print(f"Over 10% worse than the constants: {np.sum(auto > 1.1 * constant)} of {len(auto)}")
    print(f"With half of a possible halving: {np.sum(has_half & can_halve)} of {can_halve.sum()}")


if __name__ == "__main__":
    main()
