"""Gymnasium environments whose true values and best actions are known."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box


class Probe(gymnasium.Env):
    observation_space = Box(-1, 1, (1,), np.float64)
    action_space = Box(-1, 1, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([self.first_state()])
        return self.state, {}

    def first_state(self):
        return 0.0


class LastState(Probe):
    """One step from -1 or +1 to +1, with the state left as the reward: 0 or 1.

    With gamma 0.5, V(-1) is 0 under termination and 1 when the true last state is bootstrapped.
    Bootstrapping from the state after the reset would give 0.5.
    """

    def __init__(self, terminates):
        self.terminates = terminates

    def first_state(self):
        return self.np_random.choice([-1.0, 1.0])

    def step(self, action):
        return np.ones(1), float(self.state[0] > 0), self.terminates, not self.terminates, {}


class Bounds(Probe):
    """The best action lies near the top of one range and near the bottom of another."""

    action_space = Box(np.array([-1.0, 10.0]), np.array([3.0, 50.0]), dtype=np.float64)
    best = np.array([2.4, 16.0])

    def step(self, action):
        return self.state, -float((((action - self.best) / [4, 40]) ** 2).sum()), True, False, {}


class EndsEarly(Probe):
    """A noisy walk that ends when it strays, so episodes differ in length."""

    def first_state(self):
        return self.np_random.uniform(-0.5, 0.5)

    def step(self, action):
        self.state = self.state + 0.2 * action + self.np_random.normal(0, 0.2)
        return (
            self.state.clip(-1, 1),
            0.1 * (1 - self.state[0] ** 2),
            abs(self.state[0]) > 1,
            False,
            {},
        )


gymnasium.register("Truncates-v0", LastState, max_episode_steps=1, kwargs={"terminates": False})
gymnasium.register("Terminates-v0", LastState, max_episode_steps=1, kwargs={"terminates": True})
gymnasium.register("Bounds-v0", Bounds, max_episode_steps=1)
gymnasium.register("EndsEarly-v0", EndsEarly, max_episode_steps=30)
