"""A forced slab with a memory of 100 steps, whose missing cooling is a rule of the sunlight.

    python benchmarks/auto/slow_slab.py [--seeds 1-10]

The target is the truth's record at three sites, and three more are held out. A run has 20 episodes
beyond its calibration. Each seed has sites of its own.
"""

import argparse
import tempfile
from collections.abc import Callable

import numpy as np

import rain
from rain.config.seeds import parse_seeds

MEMORY = 100  # steps
STEPS = 270
#: Each truth's cooling, and the bound on the parameter.
TRUTHS = {
    "linear": (lambda sun: 0.3 + 0.15 * sun, 1.0),
    "not linear": (lambda sun: 0.8 * abs(sun) - 0.3, 1.5),
}


class Slab:
    """The wind has no effect, and is there to mislead."""

    def __init__(self, site: int) -> None:
        self.winds, noise = np.random.default_rng(site).normal(size=(2, 3000))
        self.sunlight = np.sin(np.arange(3000) / 43) + 0.3 * noise
        self.day = 0
        self.T = 0.0
        self.cooling = 0.0

    @property
    def wind(self) -> float:
        return self.winds[self.day]

    @property
    def sun(self) -> float:
        return self.sunlight[self.day]

    def step_forward(self) -> None:
        self.T += 0.1 * (self.sun - self.cooling) - self.T / MEMORY
        self.day += 1


def at_site(site: int, rule: Callable[[float], float], bound: float) -> rain.Problem:
    truth = Slab(site)
    record = []
    for _ in range(STEPS):
        truth.cooling = rule(truth.sun)
        truth.step_forward()
        record.append([truth.T])
    cooling = rain.Parameter("cooling", -bound, bound, 0)
    return rain.Problem(lambda: Slab(site), [cooling], ["wind", "sun"], record, STEPS, score="T")


def problem(truth: str, seed: int) -> rain.Problem:
    sites = {str(number): at_site(6 * seed + number, *TRUTHS[truth]) for number in range(6)}
    return rain.across_sites(sites, hold_out=["3", "4", "5"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", default="1-10")
    for truth in TRUTHS:
        for seed in parse_seeds(parser.parse_args().seeds):
            settings = {"steps": 20 * STEPS, "seeds": seed, "episode_budget": 10}
            with tempfile.TemporaryDirectory() as out:
                run = rain.train(env=problem(truth, seed), out=out, progress=False, **settings)
                run.evaluate()
                skill = run.skill.query("metric == 'rmse' and part == 'held_out'")
                errors = skill.set_index("controller")["value"]
                share = (errors["agent"] / errors["constant"]) ** 2
                print(f"{truth}, seed {seed}: {share:.4f}. {run.remarks[seed][0]}", flush=True)


if __name__ == "__main__":
    main()
