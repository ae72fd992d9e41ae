"""Measure what other kinds of network, and the logging of metrics, add to the time of a step.

The networks take turns in one process. Any arguments name the algorithms to time.
"""

import statistics
import sys
import time
from collections.abc import Iterator
from typing import Any

import torch

from rain.config.loading import load_config
from rain.config.shipped import ALGORITHMS
from rain.runs.trainer import build_algorithm

ROUNDS = 9
ROUND_STEPS = 400
WARM_UP_STEPS = 1200
NETWORKS: dict[str, dict[str, Any]] = {
    "tanh": {"activation": "tanh"},
    "gelu": {"activation": "gelu"},
    "silu": {"activation": "silu"},
    "layer_norm": {"layer_norm": True},
    "gelu and layer_norm": {"activation": "gelu", "layer_norm": True},
    "3 hidden layers": {"hidden_layers": 3},
}


def seconds(call: Any, *arguments: Any) -> float:
    """Time one call."""
    start = time.perf_counter()
    call(*arguments)
    return time.perf_counter() - start


def row(name: str) -> str:
    """Return a row: the step with ReLU, each other network's over it, and the metrics' share."""
    modules = []
    for changes in ({}, *NETWORKS.values()):
        config = load_config({"algorithm": {"name": name, **changes}})
        modules.append(build_algorithm(config, unaltered=True))
    for module in modules:
        module.take_steps(WARM_UP_STEPS)
    rounds = []  # (round, network)
    for _ in range(ROUNDS):
        rounds.append([seconds(module.take_steps, ROUND_STEPS) for module in modules])
    assert all(module.runner.engine == "compiled" for module in modules)

    relu = modules[0]
    step_seconds = statistics.median(times[0] for times in rounds) / ROUND_STEPS
    cells = [f"{1e3 * step_seconds:.3f}"]
    for index in range(1, len(modules)):
        ratio = statistics.median(times[index] / times[0] for times in rounds)
        cells.append(f"{ratio:.2f}")

    metrics_seconds = []
    for _ in range(ROUNDS):
        relu.take_steps(1)
        metrics_seconds.append(seconds(relu.record_metrics))
    share = statistics.median(metrics_seconds) / (step_seconds * relu.config.log_interval)
    cells.append(f"{share:.1%}")
    return f"| {name.upper()} | {' | '.join(cells)} |"


def lines() -> Iterator[str]:
    """Yield the results as Markdown."""
    torch.set_num_threads(1)
    yield f"| | ReLU, ms | {' | '.join(NETWORKS)} | Metrics |"
    yield "|---" * (len(NETWORKS) + 3) + "|"
    yield from map(row, sys.argv[1:] or ALGORITHMS)


if __name__ == "__main__":
    for line in lines():
        print(line, flush=True)
