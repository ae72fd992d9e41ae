"""Write a policy as TorchScript, which a Fortran model can load through FTorch."""

import io
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from rain.policies.exporters import metadata
from rain.policies.exporters.torch_export import PolicyModule
from rain.policies.network import Network
from rain.policies.policy import Policy
from rain.support.errors import RainError

_CHUNK = 64  # rows


class _Module(nn.Module):
    """The traced policy, wrapped to check the input's size and to answer in its precision.

    A trace can do neither, so this class is compiled from its source instead.
    """

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        # The trace of a user's module holds for only the number of rows that it was made with.
        self.chunk = 0 if isinstance(policy.network, Network) else _CHUNK
        rows = torch.tensor(policy.centre).repeat(_CHUNK, 1)
        self.policy = torch.jit.trace(PolicyModule(policy, torch.float64), rows)
        self.inputs = len(policy.centre)

    def forward(self, observation: Tensor) -> Tensor:
        if observation.dim() == 0 or observation.size(-1) != self.inputs:
            raise ValueError(f"The observation's last axis must hold {self.inputs} value(s).")
        rows = observation.double().reshape(-1, self.inputs)
        if self.chunk > 0:
            padded = torch.cat([rows, rows[:1].expand(-rows.size(0) % self.chunk, -1)])
            action = torch.cat([self.policy(x) for x in padded.split(self.chunk)])[: rows.size(0)]
        else:
            action = self.policy(rows)
        action = action.to(observation.dtype)
        return action.reshape(list(observation.shape[:-1]) + [action.size(1)])  # noqa: RUF005


def write(policy: Policy, about: dict[str, Any], path: Path) -> None:
    """Write the module, with its description in the extra file "rain.json"."""
    if policy.memory_size or hasattr(policy.network, "why"):
        what = "it has a memory" if policy.memory_size else policy.network.why  # type: ignore[attr-defined]
        raise RainError(f"TorchScript cannot hold this policy, since {what}. Use torch_export.")
    serialised = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # torch deprecates what FTorch still needs
        module = torch.jit.script(_Module(policy))
        torch.jit.save(module, serialised, {"rain.json": metadata(policy, about)})
    path.write_bytes(serialised.getvalue())
