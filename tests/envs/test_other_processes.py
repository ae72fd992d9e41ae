"""Built-in environments in spawned processes, as vector libraries run them."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import pickle, sys, warnings
import cloudpickle, gymnasium, numpy as np, rain
from rain.envs.registry import BUILT_IN

class All(gymnasium.Env):
    # Every built-in in one worker, since each new process takes seconds to import its libraries.
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (len(BUILT_IN),))
    action_space = gymnasium.spaces.Box(0, 1, (1,))

    def __init__(self, pickled):
        self.envs = pickle.loads(pickled)

    def reset(self, *, seed=None, options=None):
        return np.float32([env.reset(seed=1)[0].mean() for env in self.envs]), {}

    def step(self, action):
        seen = [env.step(env.action_space.low)[0].mean() for env in self.envs]
        return np.float32(seen), 0.0, False, False, {}

if __name__ == "__main__":
    from stable_baselines3.common.vec_env import SubprocVecEnv
    from torchrl.envs import ParallelEnv

    warnings.simplefilter("ignore")
    envs = [gymnasium.make(name) for name in BUILT_IN]
    for env in envs:
        env.reset()
    pickled = cloudpickle.dumps(envs)
    action = np.zeros((1, 1), np.float32)
    here = All(pickled)
    here.reset()
    expected = here.step(action)[0]
    makers = [lambda: All(pickled)]
    spawned = gymnasium.vector.AsyncVectorEnv(makers, context="spawn")
    for vector in (spawned, SubprocVecEnv(makers, "spawn")):
        vector.reset()
        np.testing.assert_array_equal(vector.step(action)[0][0], expected)
        vector.close()
    column = rain.make_env("RadiativeConvectiveModel-v1")
    parallel = ParallelEnv(1, lambda: column, mp_start_method="spawn")
    found = parallel.rollout(2)[0]
    parallel.close()
    column.reset()
    first = column.step(found[:, 0].exclude("next"))
    np.testing.assert_array_equal(first["next", "observation"], found[:, 0]["next", "observation"])
    print("same")
"""


@pytest.mark.slow
def test_pickled_environments_step_alike_under_each_library():
    Path("spawning.py").write_text(SCRIPT)
    output = subprocess.check_output([sys.executable, "spawning.py"], text=True, timeout=400)
    assert output.endswith("same\n")
