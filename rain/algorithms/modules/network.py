"""A network that is a user's module, of which each seed has a copy."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from rain.engine.python_calls import are_left_as_python, python_call
from rain.policies.modules.calling import Calling, memory_size
from rain.policies.modules.slots import holding, in_modes, slots_of
from rain.policies.network import split

Modes = dict[nn.Module, bool]  # whether each part is in training mode


class ModuleNetwork:
    """Stands in for a `Network`. Any seed's tensors are run through the first seed's module.

    Args:
        copies: The modules, by seed and then by member of the ensemble.
        ensemble: (n,) for n members, or () for a single one.
        calling: How the module is called.
        sizes: Its numbers of inputs and outputs, apart from any memory.

    Attributes:
        shapes: The shape of each parameter, by name. An ensemble adds a leading axis.
        buffers: Each buffer of one seed, likewise.
        training_modes: Whether a user has left each part in training mode.
        always_evaluates: Whether even a loss runs it as in evaluation.
    """

    def __init__(
        self,
        copies: list[list[nn.Module]],
        ensemble: tuple[int, ...] = (),
        calling: Calling | None = None,
        sizes: tuple[int, int] = (0, 0),
    ) -> None:
        self.copies = copies
        self.ensemble = ensemble
        self.calling = calling or Calling(0)
        self.sizes = sizes
        self.module = copies[0][0]
        self.memory_size = memory_size(self.module)
        self.shapes = {name: (*ensemble, *x.shape) for name, x in self.module.named_parameters()}
        self.buffers = dict(self.module.named_buffers())
        self.always_evaluates = False
        self._slots = [slots_of(member) for member in copies[0]]
        self.training_modes: Modes = {}
        self.note_modes()

    def note_modes(self) -> bool:
        """Note which parts a user has left in training mode. Return whether that has changed."""
        before = self.training_modes
        self.training_modes = {
            part: part.training for each in self.copies[0] for part in each.modules()
        }
        return self.training_modes != before

    @property
    def is_altered(self) -> bool:
        """Whether parts have been added, replaced or removed since this was made."""
        now, before = slots_of(self.module), self._slots[0]
        return [(id(x.store), x.key) for x in now] != [(id(x.store), x.key) for x in before]

    @property
    def has_hooks(self) -> bool:
        """Whether a user expects to be called whenever some part runs."""
        kinds = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
        is_hooked = any(getattr(part, kind) for part in self.training_modes for kind in kinds)
        return is_hooked or any(x._backward_hooks for x in self.module.parameters())

    def split(self, vectors: Any) -> dict[str, Any]:
        """Return a view of each parameter, by name, in an array or tensor of (seed, vector)."""
        return split(vectors, self.shapes)

    def modes(self, is_learning: bool, rows: int | None = None) -> Modes:
        """Return whether each part is to run in training mode."""
        if not is_learning or self.always_evaluates:
            return dict.fromkeys(self.training_modes, False)
        if rows == 1:  # which has no variance to normalise by
            return {
                x: mode and not isinstance(x, _BatchNorm) for x, mode in self.training_modes.items()
            }
        return self.training_modes

    def members(self, tensors: Mapping[str, Tensor]) -> list[Mapping[str, Tensor]]:
        """Return each member's share of one seed's tensors."""
        if not self.ensemble:
            return [tensors]
        count = math.prod(self.ensemble)
        return [{name: x[member] for name, x in tensors.items()} for member in range(count)]

    @contextmanager
    def holding(self, tensors: Mapping[str, Tensor]) -> Iterator[None]:
        """Give the first seed's modules one seed's tensors, within a `with` block."""
        with ExitStack() as stack:
            for slots, own in zip(self._slots, self.members(tensors), strict=True):
                stack.enter_context(holding(slots, own))
            yield

    def output(self, tensors: Mapping[str, Tensor], x: Tensor, in_loss: bool = False) -> Tensor:
        """Return one member's outputs, followed by any new memory.

        Dropout and batch normalisation train only in a loss that differentiates these weights.
        """
        is_learning = in_loss and is_differentiated(tensors)
        rows = x.reshape(-1, x.shape[-1])
        call = self._call_from_graph if are_left_as_python() else self._call
        return call(self.modes(is_learning, len(rows)), tensors, rows).reshape(*x.shape[:-1], -1)

    def _call(self, modes: Modes, tensors: Mapping[str, Tensor], rows: Tensor) -> Tensor:
        with holding(self._slots[0], tensors), in_modes(modes):
            return self.calling(self.module, rows)

    def _call_from_graph(self, modes: Modes, tensors: Mapping[str, Tensor], rows: Tensor) -> Tensor:
        """Have the graph that is being traced make the call, on copies of what it may change."""
        names = list(tensors)

        def call(inputs: Sequence[Tensor]) -> list[Tensor]:
            given = dict(zip(names, inputs[1:], strict=True))
            buffers = {name: given[name].clone() for name in self.buffers}
            return [self._call(modes, given | buffers, inputs[0].clone()), *buffers.values()]

        outputs, *buffers = python_call(call, [rows, *tensors.values()])
        for name, new in zip(self.buffers, buffers, strict=True):
            tensors[name].copy_(new)
        return outputs


def is_differentiated(tensors: Mapping[str, Tensor]) -> bool:
    """Return whether a gradient would reach any of some tensors."""
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors.values())
