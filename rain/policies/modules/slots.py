"""Lend a module other tensors than its own, so that one module can run any seed's weights."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

from torch import Tensor, nn


class Slot(NamedTuple):
    """A place where a module keeps a parameter or a buffer. Tied tensors have one name."""

    store: dict[str, Any]
    key: str
    name: str
    is_parameter: bool


def slots_of(module: nn.Module) -> list[Slot]:
    """Return every place where a module, or any of its parts, keeps a tensor."""
    names = {x: name for name, x in chain(module.named_parameters(), module.named_buffers())}
    slots = []
    for part in module.modules():
        for store in (part._parameters, part._buffers):
            for key, tensor in store.items():
                if tensor is not None:
                    slots.append(Slot(store, key, names[tensor], store is part._parameters))
    return slots


@contextmanager
def holding(slots: list[Slot], tensors: Mapping[str, Tensor]) -> Iterator[None]:
    """Put tensors in their slots within a `with` block. A buffer's new value is written to them."""
    own = [slot.store[slot.key] for slot in slots]
    for slot in slots:
        slot.store[slot.key] = tensors[slot.name]
    try:
        yield
        for slot in slots:
            if not slot.is_parameter and slot.store[slot.key] is not tensors[slot.name]:
                tensors[slot.name].copy_(slot.store[slot.key].detach())
    finally:
        for slot, tensor in zip(slots, own, strict=True):
            slot.store[slot.key] = tensor


@contextmanager
def in_modes(modes: Mapping[nn.Module, bool]) -> Iterator[None]:
    """Set whether each of some modules is training, within a `with` block."""
    before = {part: part.training for part in modes}
    for part, is_training in modes.items():
        vars(part)["training"] = is_training  # a Module's own setter is slow
    try:
        yield
    finally:
        for part, is_training in before.items():
            vars(part)["training"] = is_training
