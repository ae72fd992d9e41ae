"""Write a policy as a program of `torch.export`."""

import contextlib
import io
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from rain.policies.exporters import metadata
from rain.policies.policy import Policy
from rain.policies.torch_operations import TORCH
from rain.support.errors import RainError


class PolicyModule(nn.Module):
    """A policy on (row, observation) tensors, which computes in some precision of its own."""

    def __init__(self, policy: Policy, dtype: torch.dtype) -> None:
        super().__init__()
        self.policy = policy
        self.dtype = dtype
        for number, array in enumerate(policy.constants.values()):
            tensor = torch.tensor(array)
            is_float = tensor.is_floating_point()
            self.register_buffer(f"constant{number}", tensor.to(dtype) if is_float else tensor)

    def forward(self, observation: Tensor, memory: Tensor | None = None) -> Any:
        names = self.policy.constants
        constants = {name: getattr(self, f"constant{number}") for number, name in enumerate(names)}
        x = observation if memory is None else torch.cat([observation, memory], -1)
        outputs = self.policy.apply(constants, x.to(self.dtype), TORCH).to(observation.dtype)
        actions = len(self.policy.actions)
        return outputs if memory is None else (outputs[:, :actions], outputs[:, actions:])


def program_of(policy: Policy, dtype: torch.dtype) -> torch.export.ExportedProgram:
    """Return a program from a float32 observation, and any memory, for any number of rows."""
    inputs = [torch.tensor(policy.centre, dtype=torch.float32).repeat(3, 1)]
    if policy.memory_size:
        inputs.append(torch.zeros(3, policy.memory_size))
    module = PolicyModule(policy, dtype).eval()
    module(*inputs)  # so that a fault in loading the policy is reported as that
    shapes = [{0: torch.export.Dim.DYNAMIC}] * len(inputs)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            return torch.export.export(module, tuple(inputs), dynamic_shapes=shapes)
    except Exception as error:
        why = getattr(policy.network, "why", None) or str(error).splitlines()[0]
        raise RainError(
            f"torch.export cannot hold this network, since {why}. Write its forward with torch's "
            "operations alone, and torch.where in place of an 'if' on a value."
        ) from error


def write(policy: Policy, about: dict[str, Any], path: Path) -> None:
    """Write the program, with its description in the extra file "rain.json"."""
    serialised = io.BytesIO()
    extra_files = {"rain.json": metadata(policy, about)}
    torch.export.save(program_of(policy, torch.float64), serialised, extra_files=extra_files)
    path.write_bytes(serialised.getvalue())
