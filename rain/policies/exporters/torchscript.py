"""Write a policy as TorchScript, which a Fortran model can load through FTorch."""

import io
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from rain.policies.exporters import metadata
from rain.policies.policy import Policy
from rain.policies.torch_operations import TORCH


class _InDoublePrecision(nn.Module):
    """The policy on float64 tensors, with its constants as buffers, ready to be traced."""

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.policy = policy
        for name, array in policy.constants.items():
            self.register_buffer(name, torch.tensor(array))

    def forward(self, observation: Tensor) -> Tensor:
        return self.policy.apply(dict(self.named_buffers()), observation, TORCH)


class _Module(nn.Module):
    """The traced policy, wrapped to check the input's size and to answer in its precision.

    A trace can do neither, so this class is compiled from its source instead.
    """

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.policy = torch.jit.trace(_InDoublePrecision(policy), torch.tensor(policy.centre))
        self.inputs = len(policy.centre)

    def forward(self, observation: Tensor) -> Tensor:
        if observation.dim() == 0 or observation.size(-1) != self.inputs:
            raise ValueError(f"The observation's last axis must hold {self.inputs} value(s).")
        return self.policy(observation.double()).to(observation.dtype)


def write(policy: Policy, about: dict[str, Any], path: Path) -> None:
    """Write the module, with its description in the extra file "rain.json"."""
    serialised = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # torch deprecates what FTorch still needs
        module = torch.jit.script(_Module(policy))
        torch.jit.save(module, serialised, {"rain.json": metadata(policy, about)})
    path.write_bytes(serialised.getvalue())
