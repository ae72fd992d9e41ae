"""What other networks and the metrics cost, from interleaved rounds in one process.

Any arguments name the algorithms to time.
"""

import statistics
import sys
import time
from collections.abc import Iterator
from typing import Any

import torch

from rain.config.hyperparameters import ALGORITHMS
from rain.config.loading import load_config
from rain.runs.trainer import build_algorithm

ROUNDS = 9
NETWORKS: dict[str, dict[str, Any]] = {
    **{name: {"activation": name} for name in ("tanh", "gelu", "silu")},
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
    """Return each network's step over ReLU's, and the metrics' share of the time."""
    modules = [
        build_algorithm(load_config({"algorithm": {"name": name, **changes}}), unaltered=True)
        for changes in ({}, *NETWORKS.values())
    ]
    for module in modules:
        module.take_steps(1200)
    rounds = [[seconds(module.take_steps, 400) for module in modules] for _ in range(ROUNDS)]
    assert all(module.runner.engine == "compiled" for module in modules)
    ratios = [statistics.median(each[i] / each[0] for each in rounds) for i in range(len(modules))]
    plain, step = modules[0], statistics.median(each[0] for each in rounds) / 400
    measuring = []
    for _ in range(ROUNDS):
        plain.take_steps(1)
        measuring.append(seconds(plain.record_metrics))
    share = statistics.median(measuring) / (step * plain.config.log_interval)
    cells = [f"{1e3 * step:.3f}", *(f"{ratio:.2f}" for ratio in ratios[1:]), f"{share:.1%}"]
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
