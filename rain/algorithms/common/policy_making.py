"""Make a `Policy`, which stands alone in physical units, from an actor's weights."""

import copy
import uuid
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rain.algorithms.common import networks
from rain.algorithms.common.collector import Collector
from rain.algorithms.common.parameters import buffer_key
from rain.algorithms.modules.network import ModuleNetwork
from rain.engine.watching import Watch
from rain.policies.modules import making, recording
from rain.policies.modules.policy import GAIN, OFFSET, PROJECTION, ModulePolicy
from rain.policies.network import Network
from rain.policies.policy import Policy, to_physical
from rain.support.arrays import Array
from rain.support.errors import RainError


def _in_double(array: Array) -> Array:
    return array.astype(float) if array.dtype.kind == "f" else array


class PolicyMaker:
    """Makes the policies of one actor, in the scales of a collector."""

    def __init__(self, actor: networks.AnyNetwork, collector: Collector) -> None:
        self._actor = actor
        self._collector = collector
        self._recorded: tuple[Any, dict[str, Tensor]] | None = None
        self._watch = Watch()

    def __call__(self, tensors: Mapping[str, Array]) -> Policy:
        """Return all seeds' policies, given the actor's weights and buffers from the state."""
        collector = self._collector
        about = collector.model.description
        weights = self._actor.split(tensors["actor"].astype(float))
        weights.pop("log_std", None)
        rest = collector.centre, collector.spread, about.observations, about.actions
        if isinstance(self._actor, Network):
            network, weights = self._own_network(self._actor, weights)
            return Policy(network, weights, *rest)
        recorded, weights = self._module(self._actor, weights, tensors)
        return ModulePolicy(recorded, weights, *rest)

    def _own_network(self, actor: Network, weights: dict[str, Array]) -> tuple[Network, dict]:
        # Keep the outputs that give the action, and drop those that give its spread.
        actions = len(self._collector.default_action)
        for name in (f"weight{actor.last}", f"bias{actor.last}"):
            weights[name] = weights[name][..., :actions].copy()

        # Take each hidden pattern out of the first layer, so the policy is blind to it anywhere.
        for pattern in self._collector.hidden:
            along = (pattern[:, None] * weights["weight0"]).sum(-2, keepdims=True)
            weights["weight0"] = weights["weight0"] - pattern[:, None] * along
        return replace(actor, sizes=(*actor.sizes[:-1], actions), initial_std=None), weights

    def _module(
        self, actor: ModuleNetwork, weights: dict[str, Array], tensors: Mapping[str, Array]
    ) -> tuple[Any, dict[str, Array]]:
        if self._recorded is None or self._watch.changed:
            self._watch = Watch()
            with self._watch.recording():
                self._recorded = self._record(actor)
        network, constants = self._recorded
        actions = len(self._collector.default_action)
        shared = {name: x.detach().cpu().numpy() for name, x in constants.items()}
        shared |= {GAIN: np.ones(actions), OFFSET: np.zeros(actions)}
        if len(hidden := self._collector.hidden):
            shared[PROJECTION] = np.eye(hidden.shape[1]) - hidden.T @ hidden
        seeds = len(tensors["actor"])
        weights |= {name: np.repeat(x[None], seeds, 0) for name, x in shared.items()}
        weights |= {name: tensors[buffer_key("actor", name)] for name in actor.buffers}
        return network, {name: _in_double(x) for name, x in weights.items()}

    def _record(self, actor: ModuleNetwork) -> tuple[Any, dict[str, Tensor]]:
        tensors = dict(actor.module.named_parameters()) | dict(actor.module.named_buffers())
        inputs = len(self._collector.centre) + actor.memory_size
        try:
            return recording.record(actor.output, tensors, inputs, actor.memory_size)
        except recording.UnrecordableError as error:
            token = uuid.uuid4().hex
            making.UNRECORDED[token] = copy.deepcopy(actor.module).cpu()
            choice = self._collector.settings.actor
            reference = str(choice.module) if choice and choice.module else None
            fields = reference, list(actor.sizes), asdict(actor.calling), actor.memory_size
            return making.Unrecorded(str(error), token, *fields), {}

    def action(self, tensors: Mapping[str, Tensor], observation: Tensor, offset: Array) -> Tensor:
        """Return what one seed's policy would, but in torch and from its real parameters."""
        if networks.memory_size(self._actor):
            raise RainError("This actor has a memory. Call policy().step(observation, memory).")
        collector = self._collector
        arrays = collector.centre, collector.spread, collector.hidden, offset
        centre, spread, hidden, shift = map(observation.new_tensor, arrays)
        low, high = map(observation.new_tensor, (collector.model.low, collector.model.high))
        if observation.shape[-1:] != centre.shape:
            raise RainError(f"The observation's last axis must hold {len(centre)} value(s).")
        scaled = (observation - centre) / spread
        scaled = scaled - scaled @ hidden.T @ hidden
        outputs = networks.output(self._actor, tensors, scaled)
        return to_physical(torch.tanh(outputs[..., : len(low)] + shift), low, high)
