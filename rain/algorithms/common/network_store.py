"""Keep every seed's networks in the state, and show them as a module's own."""

import copy
import math
from itertools import chain
from typing import ClassVar

import numpy as np
import torch
from lightning import LightningModule
from torch import nn

from rain.algorithms.common.history import History
from rain.algorithms.common.networks import AnyNetwork
from rain.algorithms.common.parameters import (
    Link,
    NetworkParameters,
    buffer_key,
    module_links,
    relink,
    stacked_links,
)
from rain.algorithms.common.random_streams import Streams
from rain.algorithms.modules.network import ModuleNetwork
from rain.config.run import Config
from rain.engine.runner import Runner
from rain.engine.state import SeedState
from rain.policies.modules.slots import Slot
from rain.policies.network import Network
from rain.support.arrays import Array
from rain.support.errors import RainError


def _shown(modules: list[nn.Module]) -> nn.Module:
    return modules[0] if len(modules) == 1 else nn.ModuleList(modules)


class NetworkStore(LightningModule):
    """Holds the state that step functions read and write.

    Attributes:
        networks: Each network, by the name of its weights in the state.
        links: The links of each network's tensors, and of each tensor that is trained alone.
        frozen: The names of each one's tensors that a user has frozen.
    """

    #: Which network in the state each set of the loss's parameters stands for.
    loss_weights: ClassVar[dict[str, str]] = {"actor_network_params": "actor"}

    def __init__(self, config: Config, device: torch.device) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.config = config
        self.history = History(config.seeds)
        self.streams = Streams(config.seeds)
        self.links: dict[str, list[Link]] = {}
        self._begin_state(device)

    def _begin_state(self, device: torch.device) -> None:
        """Make a state that has only the settings, in place of any earlier one."""
        config = self.config
        for name in self.links:
            delattr(self, name)
        self.links = {}
        self.frozen: dict[str, set[str]] = {}
        self.networks: dict[str, AnyNetwork] = {}
        self.streams.begin("weights")
        self.state = SeedState(len(config.seeds), device)
        self.runner = Runner(self.state, config.engine)
        self.runner.moment = self.history.moment
        for name, field in type(config.algorithm).model_fields.items():
            if field.annotation is float:
                self.state.add(name, value=getattr(config.algorithm, name))
        self.state.add("learning_rate_factor", value=1.0)

    def _add_weights(self, name: str, initial: Array, trained: bool) -> None:
        shape = initial.shape[1:]
        self.state.add(name, *shape, value=initial)
        if trained:  # Adam's two moments, and its count of steps
            self.state.add(f"{name}_mean", *shape)
            self.state.add(f"{name}_square", *shape)
            self.state.add(f"{name}_updates")

    def add_trained(self, name: str, initial: Array) -> None:
        """Add a (seed, ...) tensor to the state, with its optimiser's moments."""
        self._add_weights(name, initial, trained=True)
        view = self.state.tensors[name]
        self.register_parameter(name, nn.Parameter(view))
        self.links[name] = [Link(Slot(self._parameters, name, name, True), lambda x: x, view)]

    def _copies(self, name: str) -> dict[str, bool]:
        """Return whether a network and any target of it are trained, by their names."""
        has_target = f"target_{name}" in self.loss_weights.values()
        return {name: True, f"target_{name}": False} if has_target else {name: True}

    def _add_own_network(self, name: str, network: Network, output_gain: float) -> None:
        generators = self.streams.generators["weights"]
        initial = np.stack([network.initial(random, output_gain) for random in generators])
        for key, trained in self._copies(name).items():
            self._add_weights(key, initial, trained)
            self.networks[key] = network
            shown = NetworkParameters()
            self.links[key] = stacked_links(network, self.state.tensors[key], shown, trained)
            self.add_module(key, shown)

    def _add_modules(self, name: str, network: ModuleNetwork) -> None:
        for buffer, x in network.buffers.items():
            self.state.add(buffer_key(name, buffer), *network.ensemble, *x.shape, dtype=x.dtype)
        size = sum(map(math.prod, network.shapes.values()))
        for key, trained in self._copies(name).items():
            if not trained:
                copies = copy.deepcopy(network.copies)
                for member in chain(*copies):
                    member.requires_grad_(False)
                network = ModuleNetwork(copies, network.ensemble, network.calling, network.sizes)
            self._add_weights(key, np.zeros((self.state.seeds, size)), trained)
            self.networks[key] = network
            self.links[key] = list(module_links(key, network, self.state))
            relink(self.links[key])
            self.add_module(key, _shown([_shown(members) for members in network.copies]))

    @property
    def module_networks(self) -> dict[str, ModuleNetwork]:
        """The networks that are a user's modules, by name."""
        return {name: x for name, x in self.networks.items() if isinstance(x, ModuleNetwork)}

    def buffer_keys(self, network: str) -> dict[str, str]:
        """Return the name in the state of each of a network's buffers."""
        buffers = getattr(self.networks[network], "buffers", ())
        return {buffer: buffer_key(network, buffer) for buffer in buffers}

    def write_weights(self, network: str, name: str, value: Array) -> None:
        """Set the leading entries of one tensor, in a network and in its target."""
        entries = torch.tensor(value, dtype=torch.float32)  # some devices have no float64
        for key in self._copies(network):
            view = self.networks[key].split(self.state.tensors[key])[name]
            view[..., : value.shape[-1]] = entries

    def take_in_parameters(self) -> None:
        """Make sure that the state holds whatever a user last put in `parameters()`."""
        relink(chain(*self.links.values()))

    def _frozen_in(self, name: str) -> set[str]:
        parameters = [link for link in self.links[name] if link.slot.is_parameter]
        frozen = {link.slot.name for link in parameters if not link.tensor.requires_grad}
        for link in parameters:
            if link.tensor.requires_grad and link.slot.name in frozen:
                raise RainError(
                    f"The {name}'s {link.slot.name} is frozen in only some of its copies. Freeze "
                    f"it in every module of self.{name}, or in none."
                )
        return frozen

    def note_changes(self) -> None:
        """Follow whatever a user has frozen, hooked or put in evaluation mode."""
        frozen = {name: self._frozen_in(name) for name in self.links}
        has_new_modes = [network.note_modes() for network in self.module_networks.values()]
        if frozen != self.frozen or any(has_new_modes):
            self.frozen = frozen
            self.runner.prepared.clear()
        for name, network in self.module_networks.items():
            if network.has_hooks:
                self.runner.use_only_python(f"the {name} has a hook")
