"""Time a user's own networks and optimisers, beside RAIN's and Stable-Baselines3's.

    python benchmarks/modules.py

Each side trains one seed of SAC on one core, with two layers of 64 and batches of 128. The sides
take turns, and the table gives the median time of a step in steady state.
"""

import logging
import statistics
import time
from collections.abc import Callable
from typing import Any

import lightning
import torch
from timing import BATCH, ENV, WIDTH, make_peer
from torch import nn

import rain
from rain.algorithms import SAC

ROUNDS = 5
WARM_UP = 200  # steps


def sequential(inputs: int, outputs: int, activation: type[nn.Module]) -> nn.Module:
    hidden = [nn.Linear(inputs, WIDTH), activation(), nn.Linear(WIDTH, WIDTH), activation()]
    return nn.Sequential(*hidden, nn.Linear(WIDTH, outputs))


class Untraceable(nn.Module):
    """Looks at a value, so it runs as plain Python."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x.relu() if x.detach()[0, 0].item() < 1e30 else x


class OwnAdam(SAC):
    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-3)


def rain_side(steps: int, name: Any = "sac", activation: Any = None) -> Callable[[], float]:
    """Return a function that takes more steps, and returns the milliseconds of each."""
    algorithm = {"name": name, "batch_size": BATCH, "learning_starts": WARM_UP}
    algorithm["policy_frequency"] = 1
    if activation:
        algorithm["actor"] = algorithm["critic"] = lambda *sizes: sequential(*sizes, activation)
    module = rain.build(env=ENV, algorithm=algorithm, steps=10**6, eval_interval=10**6)

    class Timer(lightning.Callback):
        def on_train_batch_end(self, *_: object) -> None:
            marks.append((module.history.steps, time.perf_counter()))

    def more() -> float:
        marks.clear()
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        last = max(module.history.steps, WARM_UP) + steps
        trainer = lightning.Trainer(
            max_steps=last, callbacks=[Timer()], enable_model_summary=False, **quiet
        )
        trainer.fit(module)
        (first_step, began), (last_step, ended) = marks[0], marks[-2]  # after any tracing
        return 1e3 * (ended - began) / (last_step - first_step)

    marks = []
    return more


def peer_side(steps: int, activation: type[nn.Module] = nn.ReLU) -> Callable[[], float]:
    agent = make_peer("sb3", "sac", activation=activation, learning_starts=WARM_UP)
    agent.learn(WARM_UP)

    def more() -> float:
        began = time.perf_counter()
        agent.learn(steps, reset_num_timesteps=False)
        return 1e3 * (time.perf_counter() - began) / steps

    return more


def main() -> None:
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    pairs = {
        "nn.Sequential, against the built-in": (
            rain_side(3000, activation=nn.ReLU),
            rain_side(3000),
        ),
        "Traced, with nn.Mish, against SB3": (
            rain_side(400, activation=nn.Mish),
            peer_side(150, nn.Mish),
        ),
        "Plain Python, against SB3": (
            rain_side(200, activation=Untraceable),
            peer_side(150, Untraceable),
        ),
        "torch's Adam, against SB3": (rain_side(800, OwnAdam), peer_side(150)),
    }
    print("| Work | First, ms | Second, ms | Ratio |")
    for title, sides in pairs.items():
        _, *rounds = [[side() for side in sides] for _ in range(ROUNDS + 1)]
        first, second = (statistics.median(times) for times in zip(*rounds, strict=True))
        ratios = [a / b for a, b in rounds]
        spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        print(f"| {title} | {first:.3g} | {second:.3g} | {spread} |", flush=True)


if __name__ == "__main__":
    main()
