"""A policy as TorchScript, which FTorch loads."""

import io
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from rain.models.model import bounds
from rain.policies.exporters import metadata
from rain.policies.policy import Policy


class _Module(nn.Module):
    """Works in double precision, and answers in the precision that it was given."""

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for weight, bias in policy.layers:
            linear = nn.utils.skip_init(nn.Linear, *weight.shape, dtype=torch.float64)
            linear.load_state_dict({"weight": torch.tensor(weight.T), "bias": torch.tensor(bias)})
            layers += [linear, nn.ReLU()]
        self.network = nn.Sequential(*layers[:-1], nn.Tanh()).requires_grad_(False)
        self.centre, self.spread = (
            nn.Buffer(torch.tensor(policy.centre)),
            nn.Buffer(torch.tensor(policy.spread)),
        )
        self.low, self.high = (nn.Buffer(torch.tensor(limit)) for limit in bounds(policy.actions))

    def forward(self, observation: Tensor) -> Tensor:
        unit = self.network((observation.double() - self.centre) / self.spread)
        return (self.low + (unit + 1) * (self.high - self.low) / 2).to(observation.dtype)


def write(policy: Policy, about: dict[str, Any], path: Path) -> None:
    """Write the module, with its description in the extra file "rain.json"."""
    serialised = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # torch deprecates what FTorch still needs
        torch.jit.save(
            torch.jit.script(_Module(policy)), serialised, {"rain.json": metadata(policy, about)}
        )
    path.write_bytes(serialised.getvalue())
