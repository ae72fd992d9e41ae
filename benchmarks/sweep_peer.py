"""Time Stable-Baselines3's TD3 on the hyperparameters of one row of a sweep's trials.csv."""

import json
import sys
import time

import numpy as np
from stable_baselines3.common.noise import NormalActionNoise
from timing import make_peer

if __name__ == "__main__":
    seconds = []
    for row in json.loads(sys.argv[1]):
        start = time.perf_counter()
        make_peer(
            "sb3",
            "td3",
            width=int(row["actor_critic_layer_size"]),
            batch_size=int(row["batch_size"]),
            learning_rate=float(row["learning_rate"]),
            tau=float(row["tau"]),
            policy_delay=int(row["policy_frequency"]),
            target_policy_noise=float(row["policy_noise"]),
            target_noise_clip=float(row["noise_clip"]),
            action_noise=NormalActionNoise(
                np.zeros(1), np.full(1, float(row["exploration_noise"]))
            ),
        ).learn(2000)
        seconds.append(time.perf_counter() - start)
    print(json.dumps(seconds))
