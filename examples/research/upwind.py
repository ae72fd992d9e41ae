"""A problem that needs a memory: python examples/research/upwind.py.

A station upwind measures random warm and cold air, which reaches a valley two steps later. The
policy sees only the station, and heats or cools the valley to hold its temperature. What it sees
now says nothing of what is arriving, so with no memory the best return is that of doing nothing.
"""

from collections import deque

import gymnasium
import numpy as np

import rain

DELAY = 2  # steps
STEPS = 100  # in an episode


class Upwind(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-1.0, 1.0, (1,), np.float64)  # K
    action_space = gymnasium.spaces.Box(-1.5, 1.5, (1,), np.float64)  # K

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.air = deque(np.zeros((DELAY + 1, 1)), DELAY + 1)  # from the valley to the station
        return self.air[-1], {}

    def step(self, heating):
        error = self.air[0] + heating
        self.air.append(self.np_random.uniform(-1, 1, 1))
        return self.air[-1], -(error.item() ** 2), False, False, {}


def upwind():
    return gymnasium.wrappers.TimeLimit(Upwind(), STEPS)


MEMORIES = {
    "none": {},
    "three observations": {"stacked_observations": DELAY + 1},
    "GRU": {"actor": {"memory": "gru"}},
    "LSTM": {"actor": {"memory": "lstm"}},
}

if __name__ == "__main__":
    for name, memory in MEMORIES.items():
        algorithm = {"name": "ppo", "gamma": 0.5, "num_steps": 400, **memory}
        run = rain.train(env=upwind, algorithm=algorithm, seeds="1-3", eval_episodes=10)
        print(f"{name}: {np.round(list(run.returns.values()), 2)}")
