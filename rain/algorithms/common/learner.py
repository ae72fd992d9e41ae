"""Hold the weights of many seeds, and lend one seed's share at a time to a TorchRL loss."""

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

    def _as_parameter(self, name: str, view: Tensor, trained: bool) -> nn.Parameter:
        """Return a parameter that shares its memory with a view of the state."""
        self._views[name] = view
        return nn.Parameter(view, requires_grad=trained)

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
        parameter = self._as_parameter(name, self.state.tensors[name], trained=True)
        self.register_parameter(name, parameter)

    def add_network(self, name: str, network: Network, output_gain: float = 1.0) -> Network:
        """Add a network for each seed, and a target copy if `loss_weights` names one.

        Args:
            name: The name of its weights in the state. The copy's is "target_" and this name.
            network: Its shape, as `self.network` gives it.
            output_gain: A factor on the starting weights of its last layer.

        Returns:
            The same `network`.
        """
        generators = self.streams.generators["weights"]
        initial = np.stack([network.initial(random, output_gain) for random in generators])
        self._add_copy(name, network, initial, trained=True)
        if f"target_{name}" in self.loss_weights.values():
            self._add_copy(f"target_{name}", network, initial, trained=False)
        return network

    def _add_copy(self, name: str, network: Network, initial: Array, trained: bool) -> None:
        """Add a network's weights to the state, and show them as a submodule's parameters."""
        self._add_weights(name, initial, trained)
        self.networks[name] = network
        parameters = {}
        for key, view in network.split(self.state.tensors[name]).items():
            parameters[key] = self._as_parameter(f"{name}.{key}", view, trained)
        self.add_module(name, NetworkParameters(parameters))

    def write_weights(self, network: str, name: str, value: Array) -> None:
        """Set the leading entries of one tensor, in a network and in its target."""
        entries = torch.tensor(value, dtype=torch.float32)  # some devices have no float64
        for copy in (network, f"target_{network}"):
            if copy in self.networks:
                self._views[f"{copy}.{name}"][..., : value.shape[-1]] = entries

    def take_in_parameters(self) -> None:
        """Make sure that the state holds whatever a user last put in `parameters()`."""
        relink(dict(self.named_parameters()), self._views)

    def connect_loss(self) -> None:
        """Give the loss the first seed's tensors, so that calling it directly means something."""
        known = self.loss_weights | self.loss_inputs
        for parameter_name, _ in self.loss.named_parameters():
            attribute = parameter_name.partition(".")[0]
            if attribute not in known:
                raise RainError(
                    f"The loss has weights in '{attribute}' that no seed would train. Name the "
                    f"tensor that they stand for in {type(self).__name__}.loss_weights."
                )
        # Step functions move the targets. TorchRL's own updaters say so in this way.
        for name in self.loss._has_update_associated:
            self.loss._has_update_associated[name] = True
        self.loss.to(self.state.device)
        first_seed = self.state.of_seed(0)
        for attribute, name in known.items():
            held = getattr(self.loss, attribute)
            if attribute in self.loss_weights:
                weights = self.weights(first_seed, name)
                for key, tensor in held.items(include_nested=True, leaves_only=True):
                    tensor.data = weights[key[-1]].data
            elif isinstance(held, Tensor):
                held.data = first_seed[name]
            else:
                setattr(self.loss, attribute, first_seed[name])

    def run(self, function: StepFunction, active: Mask | None = None) -> None:
        """Apply a step function to every seed that has not failed, or to those in `active`."""
        self.runner(function, self.history.active if active is None else active)

    def weights(self, s: Values, network: str) -> dict[str, Tensor]:
        """Return the tensors of one of a seed's networks."""
        return unflatten(s[network], self.networks[network].shapes)

    def output(self, s: Values, network: str, x: Tensor) -> Tensor:
        """Apply one of a seed's networks to a batch.

        Args:
            s: The seed's tensors.
            network: The network's name, such as "actor".
            x: The inputs, shaped (batch, input).

        Returns:
            The last layer's output, shaped (batch, output). An ensemble adds a leading axis.
        """
        layout = self.networks[network]
        weights = self.weights(s, network)
        if layout.ensemble:
            for name, tensor in weights.items():
                if tensor.ndim == 2:  # a (member, unit) vector, which needs an axis for the batch
                    weights[name] = tensor[:, None]
            x = x.expand(*layout.ensemble, *x.shape)
        return networks.output(layout, weights, x)

    def gaussian(self, s: Values, observation: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and standard deviation of a stochastic actor, before squashing."""
        return networks.mean_and_std(self.networks["actor"], self.weights(s, "actor"), observation)

    @contextmanager
    def bound(self, s: Values, noise: Tensor | None = None, **inputs: Tensor) -> Iterator[Weights]:
        """Make `self.loss` use one seed's weights, settings and noise, within a `with` block.

        Args:
            s: The seed's tensors.
            noise: Standard normal numbers, which answer the loss's calls of `torch.randn_like`.
            **inputs: Other attributes of the loss to replace, by name.

        Yields:
            The tensors of each network in `loss_weights`, to pass to `gradient`.
        """
        weights = {network: self.weights(s, network) for network in self.loss_weights.values()}
        attributes: dict[str, Any] = {name: s[key] for name, key in self.loss_inputs.items()}
        for attribute, network in self.loss_weights.items():
            template = self.loss.get_submodule(attribute)
            keys = template.keys(include_nested=True, leaves_only=True)
            leaves = {key: weights[network][key[-1]] for key in keys}
            attributes[attribute] = TensorDict(leaves, template.batch_size)
        with ExitStack() as stack:
            stack.enter_context(overriding(self.loss, **(attributes | inputs)))
            estimator = dict(self.loss.named_children()).get("_value_estimator")
            if estimator is not None:  # TorchRL's own losses keep their discount there
                stack.enter_context(overriding(estimator, gamma=s["gamma"]))
            if noise is not None:
                stack.enter_context(SuppliedNoise(noise))
            yield weights

    def descend(self, s: Values, name: str, grad: Tensor, rate: str) -> dict[str, Tensor]:
        """Take one Adam step.

        Args:
            s: The seed's tensors.
            name: The weights to move, such as "actor".
            grad: The loss's gradient for those weights, as one vector.
            rate: The name of the setting that holds the learning rate.

        Returns:
            The new weights and Adam's new moments, for the step function to return.
        """
        return adam(s, name, grad, s[rate] * s["learning_rate_factor"])

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Adam is part of the step functions, so Lightning has no optimiser to manage."""
        return []
