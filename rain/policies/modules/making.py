"""Make a user's module from what a config names, or make it again for a stored policy."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor, nn

from rain.policies.modules.calling import Calling
from rain.policies.modules.slots import holding, in_modes, slots_of
from rain.support import user_code
from rain.support.errors import RainError

#: The modules of this process that no graph can hold, by the token of their `Unrecorded`.
UNRECORDED: dict[str, nn.Module] = {}


def made(maker: Any, inputs: int, outputs: int, role: str) -> nn.Module:
    """Return a copy of a module, or a new one from what makes it."""
    if isinstance(maker, nn.Module):
        return copy.deepcopy(maker)
    name = getattr(maker, "__name__", type(maker).__name__)
    with user_code.reporting_failure(f"Making the {role}, as {name}({inputs}, {outputs}),"):
        module = maker(inputs, outputs)
    if not isinstance(module, nn.Module):
        raise RainError(f"The {role} must be an nn.Module, but {name} gave {module!r:.60}.")
    return module


@dataclass(frozen=True)
class Unrecorded:
    """A network that needs its module's code to run.

    Attributes:
        why: What a graph cannot hold, as a clause.
        token: Finds the module for as long as this process has it.
        reference: Names what makes the module, as "file.py:name", if anything does.
        sizes: The numbers of inputs and outputs that it was made with.
        calling: The fields of its `Calling`.
        memory_size: How many of the last inputs and outputs are a memory.
    """

    why: str
    token: str
    reference: str | None
    sizes: list[int]
    calling: dict[str, Any]
    memory_size: int = 0

    @cached_property
    def _module(self) -> nn.Module:
        if self.token in UNRECORDED:
            return UNRECORDED[self.token]
        if not self.reference or self.reference.startswith(user_code.LIVE):
            raise RainError(
                f"This policy needs its network's code, since {self.why}. Pass that again, as in "
                "rain.resume(folder, actor=MyNet), or name it as actor: file.py:MyNet."
            )
        maker = user_code.load(self.reference, "algorithm.actor", "network")
        return made(maker, self.sizes[0], self.sizes[1], "actor")

    def __call__(self, weights: Mapping[str, Tensor], x: Tensor) -> Tensor:
        module = self._module
        single = {key: w.float() if w.is_floating_point() else w for key, w in weights.items()}
        slots = [slot for slot in slots_of(module) if slot.name in single]
        with holding(slots, single), in_modes(dict.fromkeys(module.modules(), False)):
            return Calling(**self.calling)(module, x.float()).to(x.dtype)
