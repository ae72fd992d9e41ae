"""One side of a comparison: for each line read, train for some steps and print the seconds.

ratios.py runs it, under this RAIN, an earlier one, or a Python that has rejax.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

WARM_UP = 1000  # steps before the first update
BATCH_STEPS = 25
# The module that steps a model in other processes, under its present name and its earlier one.
WORKER_MODULES = ("rain.runs.worker_processes", "rain.runs.helpers")


class Side(NamedTuple):
    """A library that is ready to train."""

    train_one_round: Callable[[], None]
    checksum: Callable[[], float | None]  # of the actor's weights


def worker_arguments(stack: ExitStack, config: Any) -> dict[str, Any]:
    """Start the processes that step the model, and return them as `build_algorithm` takes them."""
    names = [name for name in WORKER_MODULES if find_spec(name)]
    if not names:  # as in release 0.1
        return {}
    from rain.runs.options import QUIET

    module = import_module(names[0])
    module.has_baselines = lambda _: True  # the search for them is no part of a steady state
    if hasattr(module, "RunWorkers"):
        workers = module.RunWorkers(config, QUIET, Path.cwd())
    else:  # as in release 0.2
        workers = module.Helpers(config, QUIET)
    return {"workers": stack.enter_context(workers).for_physics()}


def rain_side(stack: ExitStack, steps: int, config: Any, **settings: Any) -> Side:
    """Set a run up as `rain fit` does, on the cores that this process has."""
    import torch
    from threadpoolctl import threadpool_limits

    from rain.config.loading import load_config
    from rain.runs.trainer import build_algorithm

    config = load_config(config, settings)
    cores = len(os.sched_getaffinity(0))
    workers = worker_arguments(stack, config) if cores > 1 else {}
    module = build_algorithm(config, **workers)
    module.runner.threads = cores
    torch.set_num_threads(1)
    threadpool_limits(1)
    module.take_steps(getattr(config.algorithm, "learning_starts", 0))

    def train_one_round() -> None:
        for _ in range(steps // BATCH_STEPS):
            module.take_steps(BATCH_STEPS)
        module.take_steps(steps % BATCH_STEPS)

    def checksum() -> float:
        return float(abs(module.state.read("actor")).sum(dtype=float))

    return Side(train_one_round, checksum)


def rejax_side(steps: int, seeds: int) -> Side:
    """Set up rejax's SAC on Pendulum, with RAIN's sizes, and with its seeds under vmap."""
    import jax
    from rejax import SAC

    sac = SAC.create(env="Pendulum-v1", batch_size=128, fill_buffer=WARM_UP, learning_rate=1e-3)
    sac = sac.replace(buffer_size=20_000)

    def train(state: Any) -> Any:
        return jax.lax.fori_loop(0, steps, lambda _, current: sac.train_iteration(current), state)

    keys = jax.random.split(jax.random.PRNGKey(0), seeds)
    if seeds > 1:
        state = jax.vmap(sac.init_state)(keys)
        compiled = jax.jit(jax.vmap(train))
    else:
        state = sac.init_state(keys[0])
        compiled = jax.jit(train)

    def train_one_round() -> None:
        nonlocal state
        state = jax.block_until_ready(compiled(state))

    for _ in range(WARM_UP // steps + 1):
        train_one_round()
    return Side(train_one_round, checksum=lambda: None)


def main() -> None:
    request = json.loads(sys.argv[1])
    with ExitStack() as stack:
        side = rain_side(stack, **request) if "config" in request else rejax_side(**request)
        for _ in sys.stdin:
            began = time.perf_counter()
            side.train_one_round()
            seconds = time.perf_counter() - began
            print(json.dumps([seconds, side.checksum()]), flush=True)


if __name__ == "__main__":
    main()
