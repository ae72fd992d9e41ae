"""Gymnasium environments as a modeller writes them, faults and all. A slab is to stay at 288 K."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box


class Slab(gymnasium.Env):
    open = 0

    def __init__(self, bounds=(270, 306), size=1, length=20, gain=1.0, drift=0.0, spread=6.0):
        Slab.open += 1
        self.length, self.gain, self.drift, self.spread = length, gain, drift, spread
        self.observation_space = Box(*bounds, (size,), np.float32)
        self.action_space = Box(-1, 1, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.kelvin, self.count = 288 + self.spread * self.np_random.uniform(-1, 1), 0
        return np.float32([self.kelvin]), {}

    def step(self, action):
        self.kelvin += self.drift + self.gain * float(action[0])
        self.count += 1
        return (
            np.float32([self.kelvin]),
            -abs(self.kelvin - 288),
            False,
            self.count >= self.length,
            {},
        )

    def close(self):
        Slab.open -= 1


class LegacySeed(Slab):
    def reset(self, *, seed=None, options=None):
        np.random.seed(seed)
        return super().reset(seed=seed)

    def step(self, action):
        self.kelvin += np.random.normal(0, 0.1)
        return super().step(action)


class Unseeded(Slab):
    def step(self, action):
        self.kelvin += np.random.default_rng().normal(0, 0.3)
        return super().step(action)


class ArrayReward(Slab):
    def step(self, action):
        seen, _, *rest = super().step(action)
        return seen, -abs(seen - 288), *rest


class Raises(Slab):
    def step(self, action):
        if self.kelvin > 295:
            raise RuntimeError("solver did not converge")
        return super().step(action)


class OldStep(Slab):
    def step(self, action):
        return super().step(action)[:4]


class OldReset(Slab):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed)[0]


class NeedsArgument(Slab):
    def __init__(self, depth):
        super().__init__(gain=1 / depth)


for kind in (Slab, Unseeded, LegacySeed, ArrayReward, Raises, OldStep, OldReset, NeedsArgument):
    gymnasium.register(f"{kind.__name__}-v0", kind, max_episode_steps=20)
gymnasium.register("Unlimited-v0", Slab)
