"""Count how often `rain verify` fails a correct policy in a noisy model, and catches a wrong one.

    python benchmarks/climatology/verdicts.py [--trials 100]

Each trial has other weather, and slabs of another size and memory. The policies are not learnt:
all remove the bias, and the wrong ones add a feedback on the weather.
"""

import argparse
from collections import Counter

import numpy as np
from variants import Slabs, slabs, time_mean

import rain
from rain.config.loading import load_config
from rain.verification import measurements
from rain.verification.verdict import judge

#: Each policy's lag-1 correlation, as a function of the slabs' memory, and the words in which the
#: verdict should name its fault.
POLICIES = {
    "correct": (lambda memory: memory, ""),
    "weak damper": (lambda memory: memory - 0.2, "spoils the variability"),
    "damper": (lambda memory: 0.0, "spoils the variability"),
    "flickerer": (lambda memory: -0.6, "flickers"),
}


def trial(number: int) -> dict[str, str]:
    """Return each policy's verdict, on slabs that are drawn at random from the trial's number."""
    random = np.random.default_rng(number)
    points = int(random.choice([2, 4, 16, 64]))
    memory = random.uniform(0.5, 0.9)
    episode_steps = int(random.choice([100, 360]))

    def build(seed: int, forcing: float = 0.0) -> Slabs:
        return Slabs(1000 * seed + number, points, memory, forcing)

    heating = rain.Parameter("heating", -8, 8, 0)
    problem = slabs(
        points,
        memory,
        time_mean(points),
        build=build,
        parameters=[heating],
        episode_steps=episode_steps,
    )
    # A feedback on the anomaly adds its gain to the memory, and so to the lag-1 correlation.
    gains = np.array([lag1(memory) - memory for lag1, _ in POLICIES.values()])[:, None, None]

    def policies(seen: np.ndarray) -> np.ndarray:
        state = seen[..., :1]
        position = seen[..., 1:2]
        target = 2 * np.tanh(2 * position)
        return (1 - memory) * target + gains * (state - target)

    config = load_config("tmac_slabs", {"env": problem, "episode_budget": 12, "eval_episodes": 1})
    found = measurements.measure(config, policies, range(len(POLICIES)))
    outcomes = {}
    for position, (name, (_, fault)) in enumerate(POLICIES.items()):
        judged = judge(found, [position])
        is_named = bool(fault) and any(fault in sentence for sentence in judged.sentences)
        outcomes[name] = f"{judged.verdict}, with the fault named" if is_named else judged.verdict
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--first", type=int, default=1, help="the first trial's number")
    options = parser.parse_args()
    trials = [trial(options.first + count) for count in range(options.trials)]
    for name in POLICIES:
        counts = Counter(verdicts[name] for verdicts in trials)
        print(f"{name}: {dict(counts)}")


if __name__ == "__main__":
    main()
