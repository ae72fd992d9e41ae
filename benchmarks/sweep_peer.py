"""Time Stable-Baselines3's TD3 on the hyperparameters in some rows of a sweep's trials.csv."""

import json
import sys
import time

import numpy as np
from stable_baselines3.common.noise import NormalActionNoise
from timing import make_peer

STEPS = 2000


def trial_seconds(row: dict[str, str]) -> float:
    """Return the time taken to make and train an agent with one trial's hyperparameters."""
    start = time.perf_counter()
    noise = NormalActionNoise(np.zeros(1), np.full(1, float(row["exploration_noise"])))
    agent = make_peer(
        "sb3",
        "td3",
        width=int(row["actor_critic_layer_size"]),
        batch_size=int(row["batch_size"]),
        learning_rate=float(row["learning_rate"]),
        tau=float(row["tau"]),
        policy_delay=int(row["policy_frequency"]),
        target_policy_noise=float(row["policy_noise"]),
        target_noise_clip=float(row["noise_clip"]),
        action_noise=noise,
    )
    agent.learn(STEPS)
    return time.perf_counter() - start


if __name__ == "__main__":
    rows = json.loads(sys.argv[1])
    print(json.dumps([trial_seconds(row) for row in rows]))
