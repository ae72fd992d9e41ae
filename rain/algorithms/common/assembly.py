"""Build an algorithm's networks, from its own choices and from whatever a user puts in their place.

A module that `build` makes is wanted once for each seed, so `build` is then called once for each.
"""

import copy
from abc import abstractmethod
from dataclasses import replace
from itertools import chain
from typing import Any, ClassVar

import numpy as np
import torch
from torch import nn
from torchrl.envs import EnvBase
from torchrl.objectives import LossModule

from rain.algorithms.common.learner import Learner
from rain.algorithms.common.networks import AnyNetwork
from rain.algorithms.modules import adoption, preparing
from rain.algorithms.modules.network import ModuleNetwork
from rain.config.hyperparameters import GaussianActor, MaximumEntropy
from rain.config.network_choice import ROLES, NetworkChoice
from rain.config.run import Config
from rain.policies.modules.calling import Calling
from rain.policies.network import Network
from rain.support.arrays import Array
from rain.support.errors import RainError

_TORCHRLS_GAMMA = 0.99  # which a loss has unless it is told another
Members = list[nn.Module]  # of one seed's ensemble


class Assembly(Learner):
    """Calls `build`, and takes in the modules that are chosen, added or assigned."""

    #: Whether its actor may have a memory.
    can_remember: ClassVar[bool] = False

    observation_size: int
    action_size: int

    def __init__(self, config: Config, device: torch.device) -> None:
        super().__init__(config, device)
        self._given: dict[str, list[Members]] = {}  # by seed, in place of what `build` adds
        self._made: dict[str, Members] | None = None  # by `build`, while it runs
        self._assigned: dict[str, Any] = {}  # after it

    @abstractmethod
    def _build_all(self) -> None:
        """Fill the state, and set `self.loss`."""

    @abstractmethod
    def _physical_units(self) -> tuple[list[float], ...]:
        """Return the `units` of a `Calling`."""

    def _build_for(self, seed: int) -> dict[str, Members]:
        """Build afresh, and return the modules that a user's code made on the way."""
        self._begin_state(self.state.device)
        made: dict[str, Members] = {}
        self._made = made
        try:
            with preparing.seeded_for(seed, "build"):
                self._build_all()
            made |= self._modules_of_loss()
        finally:
            self._made = None
        return made

    def _modules_of_loss(self) -> dict[str, Members]:
        """Return the modules that the loss was given directly, by the network that they are."""
        found = {}
        for attribute, name in self.loss_weights.items():
            module = adoption.own_module(self.loss, attribute)
            is_known = module is getattr(self.networks.get(name), "module", None)
            if module and not is_known and not name.startswith("target_"):
                found[name] = adoption.members_of(self.loss, attribute)
        return found

    def assemble(self) -> None:
        """Make the state and the loss."""
        first, *others = self.config.seeds
        if made := self._build_for(first):
            by_seed = [made, *(self._build_for(seed) for seed in others)]
            self._given = {name: [each[name] for each in by_seed] for name in made} | self._given
            self._build_for(first)
        for name in self._given.keys() - self.networks.keys():
            self._add_given(name, None)
            if name not in self.loss_weights.values():
                self.further.append(name)
        for name, value in self._assigned.items():
            setattr(self, name, value)
        for role in ROLES:
            if getattr(self.config.algorithm, role) and role not in self.networks:
                raise RainError(f"{self.config.algorithm.label} has no {role}. Leave that key out.")
        self._built_loss: Any = self.loss
        self.connect_loss()

    def _replace(self, networks: dict[str, list[Members]]) -> None:
        """Build again around other modules, and keep all else that has been learnt."""
        if self.optimisers:
            raise RainError("Networks and settings cannot be replaced while optimisers hold them.")
        self.take_in_parameters()
        frozen = {name: self._frozen_in(name) for name in self.links.keys() - networks.keys()}
        if self.loss is not self._built_loss:
            self._assigned["loss"] = self.loss
        before = self.state.tensors
        self._given |= {name: x.copies for name, x in self.module_networks.items()} | networks
        self.assemble()
        for key, tensor in self.state.tensors.items():
            owner = key.removeprefix("target_").partition("/")[0]
            is_replaced = owner in networks or owner.rpartition("_")[0] in networks
            if not is_replaced and key in before and before[key].shape == tensor.shape:
                tensor.copy_(before[key])
        for name, names in frozen.items():
            for link in self.links[name]:
                if link.slot.name in names:
                    link.tensor.requires_grad_(False)

    def take_in_modules(self) -> None:
        """Follow a loss that a user has replaced, and any module whose parts they have."""
        altered = {name: x.copies for name, x in self.module_networks.items() if x.is_altered}
        if self.loss is not self._built_loss:
            for name, members in self._modules_of_loss().items():
                altered[name] = self._for_each_seed(members)
        for attribute, name in self.loss_inputs.items() if self.loss is self._built_loss else ():
            value = getattr(self.loss, attribute)
            if value is not self._loss_had[attribute]:  # a user has assigned it
                self.state.write(name, float(value))
        if altered:
            self._replace(altered)
        self.connect_loss()

    def connect_loss(self) -> None:
        estimator = dict(self.loss.named_children()).get("_value_estimator")
        gamma = getattr(estimator, "gamma", _TORCHRLS_GAMMA)
        if gamma is not vars(self).get("_checked_gamma"):  # so as not to read it from a GPU again
            self._require_no_own_gamma(float(gamma))
        super().connect_loss()
        self._checked_gamma = getattr(estimator, "gamma", _TORCHRLS_GAMMA)
        self._loss_had = {
            attribute: getattr(self.loss, attribute) for attribute in self.loss_inputs
        }

    def _require_no_own_gamma(self, own: float) -> None:
        if not np.isclose(own, [self.config.algorithm.gamma, _TORCHRLS_GAMMA]).any():
            raise RainError(f"The loss has its own gamma of {own:.4g}. Give it as algorithm.gamma.")

    def _for_each_seed(self, members: Members) -> list[Members]:
        return [members, *(copy.deepcopy(members) for _ in self.config.seeds[1:])]

    def _members(self, name: str, module: nn.Module) -> Members:
        if name not in ROLES:
            return [module]
        with preparing.seeded_for(self.config.seeds[0], name):
            return preparing.members_from(module, getattr(self.networks.get(name), "ensemble", ()))

    def __setattr__(self, name: str, value: Any) -> None:
        is_module = isinstance(value, nn.Module)
        if is_module and (isinstance(value, LossModule | EnvBase) or not adoption.is_own(value)):
            # A loss only borrows weights, so it stays out of `parameters` and `state_dict`.
            object.__setattr__(self, name, value)
        elif is_module and any(True for _ in chain(value.parameters(), value.buffers())):
            self._assign(name, value)
        elif name in vars(self).get("links", ()):
            raise RainError(f"Only a module can replace {name}. Use load_state_dict to set it.")
        elif isinstance(value, nn.Parameter):
            if self._made is None:
                self._assigned[name] = value
            values = value.detach().cpu().numpy()
            self.add_trained(name, np.repeat(values[None], self.state.seeds, 0))
            self._parameters[name].requires_grad_(value.requires_grad)  # type: ignore[union-attr]
            self.further.append(name)
            self.runner.prepared.clear()
        else:
            super().__setattr__(name, value)

    def _assign(self, name: str, module: nn.Module) -> None:
        if module is self._modules.get(name):
            return
        if name.startswith("target_") and name in self.networks:
            raise RainError(f"{name} is a copy. Assign {name.removeprefix('target_')} instead.")
        if name not in self.networks:
            self.add_network(name, module)
            if name not in self.loss_weights.values():
                self.further.append(name)
        elif self._made is None:
            self._replace({name: self._for_each_seed(self._members(name, module))})
        else:  # the next pass of `build` adds it in the first place
            self._made[name] = self._members(name, module)

    def add_network(
        self, name: str, network: Network | nn.Module, output_gain: float = 1.0
    ) -> AnyNetwork:
        """Add a network for each seed, and a target copy if `loss_weights` names one.

        A config's `actor` or `critic` takes the place of a network with that name.

        Args:
            name: The name of its weights in the state. The copy's is "target_" and this name.
            network: Its shape, as `self.network` gives it, or any `nn.Module`.
            output_gain: A factor on the starting weights of the last layer of such a shape.

        Returns:
            The network that was added.
        """
        choice = getattr(self.config.algorithm, name) if name in ROLES else None
        if isinstance(network, nn.Module):
            self._add_module(name, network, choice)
            return self.networks[name]
        if choice and choice.sizes is not None:
            network = replace(network, sizes=(network.sizes[0], *choice.sizes, network.sizes[-1]))
        if name in self._given:
            self._add_given(name, network)
        elif choice and (choice.module or choice.memory):
            self._add_chosen(name, choice, network, output_gain)
        else:
            self._add_own_network(name, network, output_gain)
        return self.networks[name]

    def _add_module(self, name: str, module: nn.Module, choice: NetworkChoice | None) -> None:
        if choice:
            raise RainError(f"This algorithm makes its own {name}. Leave out algorithm.{name}.")
        members = self._members(name, module)
        if self._made is None:
            self._given[name] = self._for_each_seed(members)
            self._add_given(name, None)
            self.runner.prepared.clear()
            return
        self._made[name] = members
        copies = self._given.get(name) or self._for_each_seed(members)
        if not hasattr(self, "_built_loss"):  # the rest of `build` may go on to use this very one
            copies = [members, *copies[1:]]
        self._add_copies(name, copies, None)

    def _add_given(self, name: str, usual: Network | None) -> None:
        choice = getattr(self.config.algorithm, name) if name in ROLES else None
        self._add_copies(name, self._given[name], usual, bool(choice and choice.physical_units))

    def _add_chosen(self, name: str, choice: NetworkChoice, usual: Network, gain: float) -> None:
        copies = preparing.chosen_modules(name, choice, usual, self.config.seeds, gain)
        first = None if gain or choice.is_trained else self._first_outputs(name)
        self._add_copies(name, copies, usual, choice.physical_units, first)

    @abstractmethod
    def _first_outputs(self, name: str) -> Array:
        """Return the first outputs of an untrained network whose `output_gain` is zero."""

    def _add_copies(
        self,
        name: str,
        copies: list[Members],
        usual: Network | None,
        is_physical: bool = False,
        first: Array | None = None,
    ) -> None:
        settings = self.config.algorithm
        calling = Calling(
            self.observation_size, units=self._physical_units() if is_physical else None
        )
        if usual is None and name == "actor":
            is_gaussian = isinstance(settings, GaussianActor | MaximumEntropy)
            std = getattr(settings, "initial_std", preparing.FIRST_STD) if is_gaussian else None
            usual = Network((self.observation_size, preparing.ANY_WIDTH), initial_std=std)
        if usual is None:
            network = ModuleNetwork(copies, (len(copies[0]),) if copies[0][1:] else (), calling)
        else:
            network = preparing.as_network(name, copies, usual, calling, self.action_size)
        if network.memory_size and not (name == "actor" and self.can_remember):
            raise RainError(
                "Only PPO's actor can have a memory, which its critic then sees too. For others, "
                "give algorithm.stacked_observations."
            )
        if first is not None:
            preparing.start_constant(name, network, torch.tensor(first, dtype=torch.float32))
        self._add_modules(name, network)
