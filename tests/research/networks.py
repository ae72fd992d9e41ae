"""Networks as researchers write them, and a quiet way to train."""

import lightning
import torch
from torch import nn

from rain.config.algorithms import algorithm_class, settings_class
from tests.helpers import small

QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "max_epochs": -1,
}
#: The least that makes every algorithm update a few times.
TINY = {"learning_starts": 20, "batch_size": 8, "num_steps": 12, "update_epochs": 1}


def tiny(name, algorithm=(), kind=None, **settings):
    """Return a module that trains in a moment, without tracing."""
    fields = settings_class(name).model_fields
    chosen = {key: x for key, x in TINY.items() if key in fields} | dict(algorithm)
    steps = 200 if name == "reinforce" else 26
    config = small(name, chosen, **{"steps": steps, "engine": "eager", **settings})
    return (kind or algorithm_class(name))(config)


def fit(module, *callbacks, **options):
    trainer = lightning.Trainer(**QUIET | options, callbacks=list(callbacks))
    trainer.fit(module)
    return module


def weights(module, prefix=""):
    return {key: x.clone() for key, x in module.state_dict().items() if key.startswith(prefix)}


def same(first, second, tolerance=0.0):
    assert first.keys() == second.keys()
    return all(torch.allclose(first[key], second[key], 0, tolerance) for key in first)


def sequential(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 16), nn.ReLU(), nn.Linear(16, outputs))


class Awkward(nn.Module):
    """Has batch normalisation, dropout and a frozen layer."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.frozen = nn.Linear(inputs, 8).requires_grad_(False)
        self.norm = nn.BatchNorm1d(8)
        self.drop = nn.Dropout(0.2)
        self.last = nn.Linear(8, outputs)

    def forward(self, x):
        return self.last(self.drop(self.norm(self.frozen(x)).relu()))


class Branching(nn.Linear):
    """No graph can hold it."""

    def forward(self, x):
        y = super().forward(x)
        return y if self.weight.sum().item() < 1e9 else -y


class Levels(nn.Module):
    """Has most of what the Fortran and C exports promise."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.spread = nn.Linear(inputs, 12)
        self.column = nn.Sequential(
            nn.Conv1d(2, 4, 3, padding=1),
            nn.BatchNorm1d(4),
            nn.ELU(),
            nn.Conv1d(4, 4, 2, stride=2, dilation=2, groups=2, padding=1, padding_mode="replicate"),
            nn.GroupNorm(2, 4),
            nn.GELU(),
        )
        self.norm = nn.LayerNorm(12)
        self.gate = nn.Sequential(nn.Linear(4, 12), nn.Softmax(-1))
        self.last = nn.Sequential(nn.Softplus(), nn.Linear(12 + inputs, outputs), nn.Tanh())

    def forward(self, x):
        wide = nn.functional.leaky_relu(self.spread(x))
        column = self.column(wide.view(-1, 2, 6))
        mixed = self.norm(column.flatten(1) + wide) * self.gate(column.mean(-1))
        return self.last(torch.cat([nn.functional.silu(mixed), x], -1))
