"""Run step functions, and lend them one seed's weights at a time."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import wraps
from typing import Any, ClassVar

import torch
from tensordict import TensorDict
from torch import Tensor

from rain.algorithms.common import networks
from rain.algorithms.common.network_store import NetworkStore
from rain.algorithms.common.optimisers import Optimisers, gradient_key
from rain.algorithms.modules import adoption
from rain.algorithms.modules.network import ModuleNetwork
from rain.engine import functional
from rain.engine.functional import Submodules, SuppliedNoise, adam, flatten, overriding, unflatten
from rain.engine.runner import Mask
from rain.engine.state import StepFunction, Values
from rain.policies.modules.slots import holding, in_modes
from rain.support.errors import RainError

Weights = dict[str, dict[str, Tensor]]  # each network's tensors, by name


class Learner(NetworkStore):
    """Applies step functions to the state.

    A step function is a method that takes one seed's tensors by name, and returns those that it
    changes. It may be traced, so it takes every float setting from the state too.

    Attributes:
        further: The modules and parameters that a user has added. They learn from whichever loss
            uses them.
        optimisers: The torch optimisers, while any are in use.
    """

    #: Which tensor in the state each of the loss's other attributes stands for.
    loss_inputs: ClassVar[dict[str, str]] = {}

    loss: Any

    def _begin_state(self, device: torch.device) -> None:
        super()._begin_state(device)
        self.further: list[str] = []
        self.optimisers: Optimisers | None = None
        self._steps: dict[StepFunction, StepFunction] = {}
        # While a step function runs: each network's vector, and the leaves that were made of it.
        self._leaves: dict[str, tuple[Tensor, dict[str, Tensor]]] = {}

    def _in_loss(self, attribute: str, tensors: Values) -> dict[Any, Tensor]:
        """Return a network's tensors, under the keys that one of the loss's attributes has."""
        held = getattr(self.loss, attribute)
        is_own = adoption.own_module(self.loss, attribute) is not None
        keys = held.keys(include_nested=True, leaves_only=True)
        names = {key: adoption.tensor_name(key, is_own) for key in keys}
        if not set(names.values()) <= tensors.keys():
            raise RainError(
                f"The loss was made for another {self.loss_weights[attribute]}. Make it after "
                "that network, from self.networks."
            )
        return {key: tensors[name] for key, name in names.items()}

    def connect_loss(self) -> None:
        """Give the loss the first seed's tensors, so that calling it directly means something."""
        known = self.loss_weights | self.loss_inputs
        linked = {id(link.tensor) for links in self.links.values() for link in links}
        for parameter_name, parameter in self.loss.named_parameters():
            attribute = parameter_name.partition(".")[0]
            if attribute not in known and id(parameter) not in linked:
                raise RainError(
                    f"The loss has weights in '{attribute}' that no seed would train. Name the "
                    f"tensor that they stand for in {type(self).__name__}.loss_weights, or assign "
                    "their module to the algorithm too."
                )
        # Step functions move the targets. TorchRL's own updaters say so in this way.
        for name in self.loss._has_update_associated:
            self.loss._has_update_associated[name] = True
        if any(network.ensemble for network in self.module_networks.values()):
            self.loss.deactivate_vmap = True  # under which many layers cannot run
            with suppress(NotImplementedError):  # by a loss that keeps no vmapped function
                self.loss._make_vmap()
        # TorchRL makes this buffer on first use, which must not fall inside a trace.
        getattr(self.loss, "target_entropy", None)
        self.loss.to(self.state.device)
        first_seed = self.state.of_seed(0)
        for attribute, name in known.items():
            held = getattr(self.loss, attribute)
            if attribute in self.loss_weights:
                for key, tensor in self._in_loss(attribute, self.tensors(first_seed, name)).items():
                    held[key].data = tensor.data
                if module := adoption.own_module(self.loss, attribute):
                    adoption.train_only_when_differentiated(module)
            elif isinstance(held, Tensor):
                held.data = first_seed[name]
            else:
                setattr(self.loss, attribute, first_seed[name])

    def run(self, function: StepFunction, active: Mask | None = None) -> None:
        """Apply a step function to every seed that has not failed, or to those in `active`."""
        self.runner(self._with_modules(function), self.history.active if active is None else active)
        if self.optimisers:
            self.optimisers.step()

    def _with_modules(self, function: StepFunction) -> StepFunction:
        """Return a step function within which `self.actor` and the like are the seed's own."""
        if self.runner.recipe:  # no user's code will look
            return function
        if function not in self._steps:
            self._steps[function] = wraps(function)(lambda s: self._take_step(function, s))
        return self._steps[function]

    def _take_step(self, function: StepFunction, s: Values) -> Values:
        keys = {key for name in self.networks for key in self.buffer_keys(name).values()}
        buffers = {key: s[key].clone() for key in sorted(keys)}
        s = {**s, **buffers}
        with self._holding(s) as further:
            new = dict(function(s))
        if "metrics" in new:  # measuring must not alter training
            return new
        for name, grad in further.gradients.items():
            if further.rate and name not in new:
                new |= self.descend(s, name, grad, further.rate)
        return buffers | new

    @contextmanager
    def _holding(self, s: Values) -> Iterator[Submodules]:
        with ExitStack() as stack:
            stack.callback(self._leaves.clear)
            for name, links in self.links.items():
                leaves = self.weights(s, name)
                self._leaves[name] = s[name], leaves
                network = self.networks.get(name)
                if isinstance(network, ModuleNetwork):
                    stack.enter_context(network.holding(leaves | self._buffers_of(s, name)))
                    stack.enter_context(in_modes(network.modes(is_learning=False)))
                    if self.state.seeds > 1:
                        vars(self)[name] = self._modules[name][0]  # type: ignore[index]
                        stack.callback(vars(self).pop, name)
                else:
                    stack.enter_context(holding([link.slot for link in links], leaves))
            further = Submodules({x: list(self._leaves[x][1].values()) for x in self.further})
            stack.callback(functional.SUBMODULES.reset, functional.SUBMODULES.set(further))
            yield further

    def weights(self, s: Values, network: str) -> dict[str, Tensor]:
        """Return the parameters of one of a seed's networks."""
        layout = self.networks.get(network)
        shapes = layout.shapes if layout else {network: tuple(s[network].shape)}
        return unflatten(s[network].reshape(-1), shapes, self.frozen.get(network, ()))

    def _buffers_of(self, s: Values, network: str) -> dict[str, Tensor]:
        return {name: s[key] for name, key in self.buffer_keys(network).items()}

    def tensors(self, s: Values, network: str) -> dict[str, Tensor]:
        """Return the parameters and the buffers of one of a seed's networks."""
        return self.weights(s, network) | self._buffers_of(s, network)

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
        weights = self.tensors(s, network)
        if isinstance(layout, ModuleNetwork) and layout.ensemble:
            return torch.stack([layout.output(member, x) for member in layout.members(weights)])
        if layout.ensemble:
            for name, tensor in weights.items():
                if tensor.ndim == 2:  # a (member, unit) vector, which needs an axis for the batch
                    weights[name] = tensor[:, None]
            x = x.expand(*layout.ensemble, *x.shape)
        return networks.output(layout, weights, x)

    def gaussian(self, s: Values, observation: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and standard deviation of a stochastic actor, before squashing."""
        return networks.mean_and_std(self.networks["actor"], self.tensors(s, "actor"), observation)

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
        weights = {}
        for network in self.loss_weights.values():
            vector, leaves = self._leaves.get(network, (None, {}))
            weights[network] = leaves if vector is s[network] else self.weights(s, network)
        attributes: dict[str, Any] = {name: s[key] for name, key in self.loss_inputs.items()}
        for attribute, network in self.loss_weights.items():
            tensors = self._in_loss(attribute, weights[network] | self._buffers_of(s, network))
            attributes[attribute] = TensorDict(tensors, getattr(self.loss, attribute).batch_size)
        with ExitStack() as stack:
            for name, module in self.module_networks.items():
                is_learning = not name.startswith("target_")
                stack.enter_context(in_modes(module.modes(is_learning)))
            stack.enter_context(overriding(self.loss, **(attributes | inputs)))
            estimator = dict(self.loss.named_children()).get("_value_estimator")
            if estimator is not None:  # TorchRL's own losses keep their discount there
                stack.enter_context(overriding(estimator, gamma=s["gamma"]))
            if noise is not None:
                stack.enter_context(SuppliedNoise(noise))
            yield weights

    def descend(self, s: Values, name: str, grad: Tensor, rate: str) -> dict[str, Tensor]:
        """Take one step of Adam, or leave the gradient for a user's own optimiser.

        Args:
            s: The seed's tensors.
            name: The weights to move, such as "actor".
            grad: The loss's gradient for those weights, as one vector.
            rate: The name of the setting that holds the learning rate.

        Returns:
            The new weights and Adam's new moments, for the step function to return.
        """
        if (further := functional.SUBMODULES.get()) and not further.rate:
            further.rate = rate
        grad = grad.view(s[name].shape)
        if self.optimisers and name in self.optimisers.rates:
            self.optimisers.rates[name] = rate
            count = s[f"{name}_updates"] + 1
            return {name: s[name], gradient_key(name): grad, f"{name}_updates": count}
        new = adam(s, name, grad, s[rate] * s["learning_rate_factor"])
        if frozen := self.frozen.get(name):  # which Adam's momentum would go on moving
            parts = self.weights(s, name).items()
            is_frozen = flatten(torch.zeros_like(x) + float(key in frozen) for key, x in parts)
            new[name] = torch.where(is_frozen.view(grad.shape) > 0, s[name], new[name])
        return new
