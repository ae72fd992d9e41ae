"""One side of a comparison: for each line read, train for some steps and print the seconds.

ratios.py runs it, under this RAIN, an earlier one, or a Python that has rejax.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from importlib.util import find_spec
from typing import Any

WARM_UP = 1000  # steps before the first update


def rain_rounds(stack: ExitStack, steps: int, config: Any, **settings: Any) -> Callable[[], None]:
    """Set a run up as `rain fit` does, on the cores that this process has."""
    import torch
    from threadpoolctl import threadpool_limits

    from rain.config.loading import load_config
    from rain.runs.trainer import build_algorithm

    checked, cores = load_config(config, settings), len(os.sched_getaffinity(0))
    more = {}
    if cores > 1 and find_spec("rain.runs.worker_processes"):  # release 0.1 has none
        from rain.runs import worker_processes
        from rain.runs.options import QUIET

        worker_processes.has_baselines = lambda _: True  # they are no part of a steady state
        more = {
            "workers": stack.enter_context(worker_processes.Helpers(checked, QUIET)).for_physics()
        }
    module = build_algorithm(checked, **more)
    module.runner.threads = cores
    torch.set_num_threads(1)
    threadpool_limits(1)
    module.take_steps(getattr(checked.algorithm, "learning_starts", 0))

    def one_round() -> None:
        for _ in range(steps // 25):
            module.take_steps(25)
        module.take_steps(steps % 25)

    one_round.state = lambda: float(abs(module.state.read("actor")).sum(dtype=float))
    return one_round


def rejax_rounds(steps: int, seeds: int) -> Callable[[], None]:
    """SAC on Pendulum, with RAIN's sizes, and with its seeds under vmap."""
    import jax
    from rejax import SAC

    sac = SAC.create(env="Pendulum-v1", batch_size=128, fill_buffer=WARM_UP, learning_rate=1e-3)
    sac = sac.replace(buffer_size=20_000)

    def train(state: Any) -> Any:
        return jax.lax.fori_loop(0, steps, lambda _, each: sac.train_iteration(each), state)

    many = jax.vmap if seeds > 1 else lambda function: function
    keys = jax.random.split(jax.random.PRNGKey(0), seeds)
    states, compiled = [many(sac.init_state)(keys if seeds > 1 else keys[0])], jax.jit(many(train))

    def one_round() -> None:
        states[0] = jax.block_until_ready(compiled(states[0]))

    for _ in range(WARM_UP // steps + 1):
        one_round()
    return one_round


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    with ExitStack() as held:
        rounds = rain_rounds(held, **request) if "config" in request else rejax_rounds(**request)
        for _ in sys.stdin:
            began = time.perf_counter()
            rounds()
            seconds = time.perf_counter() - began
            print(json.dumps([seconds, getattr(rounds, "state", list)()]), flush=True)
