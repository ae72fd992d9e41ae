"""Call a user's module as RAIN calls its own networks: on scaled rows, for values before tanh."""

import inspect
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from rain.support.errors import RainError

_NEAREST_A_BOUND = 1 - 1e-6  # of half the range, where float32's tanh still has an inverse


def inverse_tanh(x: Tensor) -> Tensor:
    """Return atanh of values that are first held within (-1, 1)."""
    x = x.clamp(-_NEAREST_A_BOUND, _NEAREST_A_BOUND)
    return 0.5 * ((1 + x) / (1 - x)).log()


@dataclass(frozen=True)
class Calling:
    """How a module takes its inputs and gives its outputs.

    Attributes:
        observed: How many of the inputs are the observation. The rest are an action or a memory.
        is_squashed: Whether its outputs already lie in [-1, 1], so that RAIN undoes a tanh.
        units: If it works in physical units, the inputs' centre and spread, and the actions' lower
            and upper bounds.
    """

    observed: int
    is_squashed: bool = False
    units: tuple[list[float], ...] | None = None

    def __call__(self, module: nn.Module, x: Tensor) -> Tensor:
        """Return the (row, output) values for (row, input) ones. Any new memory follows them."""
        if self.units:
            centre, spread, low, high = (x.new_tensor(each) for each in self.units)
            observation = x[:, : self.observed] * spread + centre
            x = torch.cat([observation, x[:, self.observed :]], -1)
        values, memory = self.raw(module, x)
        if self.units:
            values = 2 * (values - low) / (high - low) - 1
        if self.units or self.is_squashed:
            values = inverse_tanh(values)
        return values if memory is None else torch.cat([values, memory], -1)

    def raw(self, module: nn.Module, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return what the module itself gives, and its new memory if it has one."""
        if hasattr(module, "in_keys"):
            return self._from_torchrl(module, x), None
        if memory_size(module):
            values, memory = module(x[:, : self.observed], x[:, self.observed :])
            return values, memory
        if x.shape[-1] > self.observed and _takes_two(module):
            values = module(x[:, : self.observed], x[:, self.observed :])
        else:
            values = module(x)
        if not isinstance(values, Tensor):
            raise RainError(
                f"{type(module).__name__} returns a {type(values).__name__}. Return one tensor: "
                "for a Gaussian, torch.cat([mean, log_std], -1)."
            )
        return (values[:, None] if values.ndim == 1 else values), None

    def _from_torchrl(self, module: Any, x: Tensor) -> Tensor:
        from tensordict import TensorDict

        parts = {"observation": x[:, : self.observed], "action": x[:, self.observed :]}
        batch = TensorDict({key: parts[key] for key in module.in_keys}, x.shape[:1])
        if hasattr(module, "get_dist_params"):
            batch = module.get_dist_params(batch)
        else:
            batch = module(batch)
        if "scale" in batch:
            return torch.cat([batch["loc"], batch["scale"].log()], -1)
        return batch[module.out_keys[-1]]


def memory_size(module: nn.Module) -> int:
    """Return how many numbers a module carries from one step to the next."""
    return getattr(module, "memory_size", 0)


def _takes_two(module: nn.Module) -> bool:
    parameters = inspect.signature(module.forward).parameters.values()
    required = [x for x in parameters if x.default is x.empty and x.kind is x.POSITIONAL_OR_KEYWORD]
    return len(required) == 2
