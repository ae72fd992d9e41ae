"""Show how much speed is left to gain, by timing work beside its unavoidable core.

An update is compared with its matrix products alone, and a step of the radiative-convective model
(RCE) with its calls to the RRTMG radiation code alone.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial

import torch

from rain.config.loading import load_config
from rain.engine.tracing import trace
from rain.envs.factory import make_model
from rain.runs.trainer import build_algorithm


def milliseconds(call: Callable[[], object], repeats: int = 100) -> float:
    """Return the milliseconds that one call takes, as the median of five timings."""
    times = []
    for _ in range(5):
        start = time.perf_counter()
        for _ in range(repeats):
            call()
        times.append((time.perf_counter() - start) / repeats * 1e3)
    return statistics.median(times)


def update_and_products(name: str) -> tuple[float, float, float]:
    """Return ms for a critic and an actor update, ms for their products in torch, and GFLOP/s."""
    algorithm = build_algorithm(load_config({"algorithm": name, "steps": 2000}))
    algorithm.take_steps(1100)  # past the random steps that come before the first update
    updates = (algorithm.update_critic, algorithm.update_actor)
    products = []
    operations = 0
    for update in updates:
        for node in trace(update, algorithm.state.of_seed(0)).graph.graph.nodes:
            if node.target in (torch.ops.aten.mm.default, torch.ops.aten.bmm.default):
                left, right = (torch.rand(argument.meta["val"].shape) for argument in node.args)
                products.append(partial(torch.matmul, left, right, out=left @ right))
                operations += 2 * left.numel() * right.shape[-1]
    update_ms = milliseconds(lambda: [algorithm.run(update) for update in updates])
    products_ms = milliseconds(lambda: [product() for product in products])
    gigaflops = operations / update_ms / 1e6
    return update_ms, products_ms, gigaflops


def rce_step_and_radiation() -> list[float]:
    """Return three times in ms for ten columns: a plain step, a TorchRL step, and RRTMG alone."""
    from rain.envs.torchrl_env import ClimateEnv

    env = ClimateEnv(make_model("RadiativeConvectiveModel-v1", 10))
    action = env.rand_action(env.reset())
    radiation = env.model.radiation
    env.rollout(50)
    calls = (
        lambda: env.model.step(env.model.action),
        lambda: env.step(action),
        lambda: [routine() for routine in radiation.routines],
    )
    # Interleaved, so that a drift in the machine's speed touches all three alike.
    rounds = [[milliseconds(call, 10) for call in calls] for _ in range(9)]
    return [statistics.median(each) for each in zip(*rounds, strict=True)]


def lines() -> Iterator[str]:
    """Yield the results as Markdown."""
    torch.set_num_threads(1)
    yield "| Update | ms | Its products alone in torch, ms | Ratio | GFLOP/s |"
    yield "|---|---|---|---|---|"
    for name in ("ddpg", "td3", "sac", "tqc"):
        whole, products, rate = update_and_products(name)
        ratio = whole / products
        yield f"| {name.upper()} | {whole:.3f} | {products:.3f} | {ratio:.2f} | {rate:.0f} |"
    in_training, through_torchrl, radiation = rce_step_and_radiation()
    yield f"\nTen RCE columns: RRTMG alone {radiation:.2f} ms"
    for label, step in (("in training", in_training), ("through TorchRL", through_torchrl)):
        yield f"A step {label}: {step:.2f} ms, ratio {step / radiation:.2f}"


if __name__ == "__main__":
    for line in lines():
        print(line, flush=True)
