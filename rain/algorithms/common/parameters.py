"""Show the state's weights as a module's parameters and buffers, sharing their memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from rain.algorithms.modules.network import ModuleNetwork
from rain.engine.state import SeedState
from rain.policies.modules.slots import Slot, slots_of
from rain.policies.network import Network


class NetworkParameters(nn.Module):
    """The tensors of one of RAIN's own networks, each with a leading seed axis."""


@dataclass
class Link:
    """Ties a parameter or a buffer to its part of a tensor of the state.

    Attributes:
        slot: Where its module keeps it.
        part: Gives its part of that tensor, or of another like it, such as the gradient.
        view: Its part of the state.
        position: Its seed's place, or None if it has a leading axis of seeds.
    """

    slot: Slot
    part: Callable[[Tensor], Tensor]
    view: Tensor
    position: int | None = None

    @property
    def tensor(self) -> Tensor:
        """The parameter or the buffer."""
        return self.slot.store[self.slot.key]


def _part(network: Network | ModuleNetwork, name: str, at: tuple[int, ...], x: Tensor) -> Tensor:
    return network.split(x)[name][at]


def stacked_links(network: Network, vectors: Tensor, shown: nn.Module, trained: bool) -> list[Link]:
    """Give a module a parameter for each of a network's tensors, and return their links."""
    views = network.split(vectors)
    for name, view in views.items():
        shown.register_parameter(name, nn.Parameter(view, requires_grad=trained))
    return [Link(x, partial(_part, network, x.name, ()), views[x.name]) for x in slots_of(shown)]


def buffer_key(network: str, buffer: str) -> str:
    """Return the name of a buffer in the state. A target network shares the trained one's."""
    return f"{network.removeprefix('target_')}/{buffer}"


def module_links(name: str, network: ModuleNetwork, state: SeedState) -> Iterator[Link]:
    """Yield the links of every seed's modules."""
    for position, members in enumerate(network.copies):
        for number, member in enumerate(members):
            at = (position, number) if network.ensemble else (position,)
            for slot in slots_of(member):
                part = partial(_part, network, slot.name, at)
                if slot.is_parameter:
                    view = part(state.tensors[name])
                else:
                    view = state.tensors[buffer_key(name, slot.name)][at]
                yield Link(slot, part, view, position)


@torch.no_grad()
def relink(links: Iterable[Link]) -> None:
    """Copy any tensor that has other memory into the state, and make it share the state's.

    `module.to`, `load_state_dict(assign=True)` and `vector_to_parameters` all give other memory.
    """
    for link in links:
        if link.tensor.data_ptr() != link.view.data_ptr():
            link.tensor.data = link.view.copy_(link.tensor)
