"""The weights of many seeds, and how a TorchRL loss is made to work on one seed's share."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ClassVar

import numpy as np
import torch
from lightning import LightningModule
from tensordict import TensorDict
from torch import Tensor, nn

from rain.algorithms.common import networks
from rain.algorithms.common.history import History
from rain.algorithms.common.parameters import NetworkParameters, relink
from rain.algorithms.common.random_streams import Streams
from rain.config.run import Config
from rain.engine.functional import SuppliedNoise, adam, overriding, unflatten
from rain.engine.runner import Mask, Runner
from rain.engine.state import SeedState, StepFunction, Values
from rain.policies.network import Network
from rain.support.arrays import Array
from rain.support.errors import RainError

Weights = dict[str, dict[str, Tensor]]  # each network's tensors, by name


class Learner(LightningModule):
    """Holds the state that step functions read and write.

    A step function is a method that takes one seed's tensors by name, and returns those that it
    changes. It may be traced, so it takes every float setting from the state too.
    """

    #: Which network in the state each set of the loss's parameters stands for.
    loss_weights: ClassVar[dict[str, str]] = {"actor_network_params": "actor"}
    #: Which tensor in the state each of the loss's other attributes stands for.
    loss_inputs: ClassVar[dict[str, str]] = {}

    loss: Any

    def __init__(self, config: Config, device: torch.device) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.history = History(config.seeds)
        self.streams = Streams(config.seeds)
        self.state = SeedState(len(config.seeds), device)
        self.runner = Runner(self.state, config.engine)
        self.networks: dict[str, Network] = {}
        self._views: dict[str, Tensor] = {}  # of the state, by the name of their parameter
        for name, field in type(config.algorithm).model_fields.items():
            if field.annotation is float:
                self.state.add(name, value=getattr(config.algorithm, name))
        self.state.add("learning_rate_factor", value=1.0)

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, nn.Module) and not isinstance(value, NetworkParameters):
            # A loss only borrows weights, so it stays out of `parameters` and `state_dict`.
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def _shown(self, name: str, view: Tensor, trained: bool) -> nn.Parameter:
        self._views[name] = view
        return nn.Parameter(view, requires_grad=trained)

    def _add_weights(self, name: str, initial: Array, trained: bool) -> None:
        shape = initial.shape[1:]
        self.state.add(name, *shape, value=initial)
        if trained:
            self.state.add(f"{name}_mean", *shape)
            self.state.add(f"{name}_square", *shape)
            self.state.add(f"{name}_updates")

    def add_trained(self, name: str, initial: Array) -> None:
        """Add a (seed, ...) tensor to the state, with its optimiser's moments."""
        self._add_weights(name, initial, trained=True)
        self.register_parameter(name, self._shown(name, self.state.tensors[name], trained=True))

    def add_network(self, name: str, network: Network, output_gain: float = 1.0) -> Network:
        """Add a network, and a target copy if the loss uses one."""
        generators = self.streams.generators["weights"]
        initial = np.stack([network.initial(random, output_gain) for random in generators])
        targets = {f"target_{name}"} & set(self.loss_weights.values())
        for each in (name, *targets):
            self._add_weights(each, initial, trained=each == name)
            self.networks[each] = network
            views = network.split(self.state.tensors[each]).items()
            shown = {key: self._shown(f"{each}.{key}", view, each == name) for key, view in views}
            self.add_module(each, NetworkParameters(shown))
        return network

    def write_weights(self, network: str, name: str, value: Array) -> None:
        """Set the leading entries of one tensor, in a network and in its target."""
        for each in {network, f"target_{network}"} & self.networks.keys():
            self._views[f"{each}.{name}"][..., : value.shape[-1]] = torch.tensor(value)

    def take_in_parameters(self) -> None:
        """Make sure that the state holds whatever a user last put in `parameters()`."""
        relink(dict(self.named_parameters()), self._views)

    def connect_loss(self) -> None:
        """Give the loss the first seed's tensors, so that calling it directly means something."""
        known = self.loss_weights | self.loss_inputs
        for attribute in {name.partition(".")[0] for name, _ in self.loss.named_parameters()}:
            if attribute not in known:
                raise RainError(
                    f"The loss has weights in '{attribute}' that no seed would train. Name the "
                    f"tensor that they stand for in {type(self).__name__}.loss_weights."
                )
        # Step functions move the targets. TorchRL's own updaters say so in this way.
        self.loss._has_update_associated.update(
            dict.fromkeys(self.loss._has_update_associated, True)
        )
        self.loss.to(self.state.device)
        first = self.state.of_seed(0)
        for attribute, name in known.items():
            if attribute in self.loss_weights:
                weights = self.weights(first, name)
                for key, tensor in getattr(self.loss, attribute).items(True, True):
                    tensor.data = weights[key[-1]].data
            elif isinstance(tensor := getattr(self.loss, attribute), Tensor):
                tensor.data = first[name]
            else:
                setattr(self.loss, attribute, first[name])

    def run(self, function: StepFunction, active: Mask | None = None) -> None:
        """Apply a step function to every seed that has not failed, or to those in `active`."""
        self.runner(function, self.history.active if active is None else active)

    def weights(self, s: Values, network: str) -> dict[str, Tensor]:
        """Return the tensors of one of a seed's networks."""
        return unflatten(s[network], self.networks[network].shapes)

    def output(self, s: Values, network: str, x: Tensor) -> Tensor:
        """Apply one of a seed's networks to (batch, input). An ensemble adds a leading axis."""
        described, weights = self.networks[network], self.weights(s, network)
        if described.ensemble:
            weights = {name: w if w.ndim == 3 else w[:, None] for name, w in weights.items()}
            x = x.expand(*described.ensemble, *x.shape)
        return networks.output(described, weights, x)

    def gaussian(self, s: Values, observation: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and standard deviation of a stochastic actor, before squashing."""
        return networks.mean_and_std(self.networks["actor"], self.weights(s, "actor"), observation)

    @contextmanager
    def bound(self, s: Values, noise: Tensor | None = None, **inputs: Tensor) -> Iterator[Weights]:
        """Make `self.loss` use one seed's weights, settings and noise. Yield the weights."""
        weights = {network: self.weights(s, network) for network in self.loss_weights.values()}
        attributes: dict[str, Any] = {name: s[key] for name, key in self.loss_inputs.items()}
        for attribute, network in self.loss_weights.items():
            template = self.loss.get_submodule(attribute)
            leaves = {key: weights[network][key[-1]] for key in template.keys(True, True)}
            attributes[attribute] = TensorDict(leaves, template.batch_size)
        with ExitStack() as stack:
            stack.enter_context(overriding(self.loss, **(attributes | inputs)))
            if (estimator := dict(self.loss.named_children()).get("_value_estimator")) is not None:
                stack.enter_context(overriding(estimator, gamma=s["gamma"]))
            if noise is not None:
                stack.enter_context(SuppliedNoise(noise))
            yield weights

    def descend(self, s: Values, name: str, grad: Tensor, rate: str) -> dict[str, Tensor]:
        """Take an Adam step on `name`, with the learning rate setting called `rate`."""
        return adam(s, name, grad, s[rate] * s["learning_rate_factor"])

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Adam is part of the step functions, so Lightning has no optimiser to manage."""
        return []
