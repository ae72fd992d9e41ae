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

ROUNDS = 15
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


def build(name: Any = "sac", activation: Any = None) -> SAC:
    algorithm = {"name": name, "batch_size": BATCH, "learning_starts": WARM_UP}
    algorithm["policy_frequency"] = 1
    if activation:
        algorithm["actor"] = algorithm["critic"] = lambda *sizes: sequential(*sizes, activation)
    return rain.build(env=ENV, algorithm=algorithm, steps=10**6, eval_interval=10**6)


def in_turn(module: SAC, other: Callable[[], float]) -> list[tuple[float, float]]:
    """Return the milliseconds of a step in each round, for a module and for another side."""
    rounds = []

    class Turns(lightning.Callback):
        def on_train_batch_start(self, *_: object) -> None:
            self.first_step, self.began = module.history.steps, time.perf_counter()

        def on_train_batch_end(self, trainer: lightning.Trainer, *_: object) -> None:
            seconds = time.perf_counter() - self.began
            if self.first_step > WARM_UP:  # after any tracing
                rounds.append((1e3 * seconds / (module.history.steps - self.first_step), other()))
            trainer.should_stop = len(rounds) == ROUNDS

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(max_epochs=-1, callbacks=[Turns()], **quiet).fit(module)
    return rounds


def built_in_side(steps: int) -> Callable[[], float]:
    module = build()
    module.take_steps(WARM_UP + 1)

    def more() -> float:
        began = time.perf_counter()
        module.take_steps(steps)
        return 1e3 * (time.perf_counter() - began) / steps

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
        "nn.Sequential, against the built-in": (build(activation=nn.ReLU), built_in_side(300)),
        "Traced, with nn.Mish, against SB3": (
            build(activation=nn.Mish),
            peer_side(25, nn.Mish),
        ),
        "Plain Python, against SB3": (
            build(activation=Untraceable),
            peer_side(25, Untraceable),
        ),
        "torch's Adam, against SB3": (build(OwnAdam), peer_side(25)),
    }
    print("| Work | First, ms | Second, ms | Ratio |")
    for title, sides in pairs.items():
        rounds = in_turn(*sides)
        first, second = (statistics.median(times) for times in zip(*rounds, strict=True))
        ratios = [a / b for a, b in rounds]
        spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        print(f"| {title} | {first:.3g} | {second:.3g} | {spread} |", flush=True)


if __name__ == "__main__":
    main()
