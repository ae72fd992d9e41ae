"""The weights of many seeds, and how a TorchRL loss is made to work on one seed's share."""

import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
import torchrl
from lightning import LightningModule
from tensordict import TensorDict
from torch import Tensor

from rain.algorithms.common.history import History
from rain.algorithms.common.networks import Layout
from rain.algorithms.common.streams import Streams
from rain.config.hyperparameters import Hyperparameters
from rain.engine.functional import SuppliedNoise, adam, overriding, unflatten
from rain.engine.runner import Mask, Runner
from rain.engine.state import SeedState, StepFunction, Values
from rain.support.files import source_digest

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

    def __init__(self, settings: Hyperparameters, seeds: list[int], device: torch.device) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.history = History(seeds)
        self.streams = Streams(seeds)
        self.state = SeedState(len(seeds), device)
        self.layouts: dict[str, Layout] = {}
        for name, field in type(settings).model_fields.items():
            if field.annotation is float:
                self.state.add(name, value=getattr(settings, name))
        self.state.add("learning_rate_factor", value=1.0)

    def add_trained(self, name: str, initial: np.ndarray) -> None:
        """Add a (seed, ...) tensor to the state, with its optimiser's moments."""
        self.state.add(name, *initial.shape[1:], value=initial)
        self.state.add(f"{name}_mean", *initial.shape[1:])
        self.state.add(f"{name}_square", *initial.shape[1:])
        self.state.add(f"{name}_updates")

    def add_network(self, name: str, layout: Layout) -> Layout:
        """Add a network, and a target copy if the loss uses one."""
        initial = np.stack([layout.initial(g) for g in self.streams.generators["weights"]])
        self.add_trained(name, initial)
        self.layouts[name] = layout
        if f"target_{name}" in self.loss_weights.values():
            self.state.add(f"target_{name}", initial.shape[1], value=initial)
            self.layouts[f"target_{name}"] = layout
        return layout

    def start_engine(self, engine: str, *graph_settings: object) -> None:
        """Call once the state is complete. `graph_settings` shape the graphs but not the state."""
        here = Path(__file__).parent
        sources = {*here.glob("*.py"), *(here.parent / "losses").glob("*.py")}
        sources.add(Path(inspect.getfile(type(self))))
        identity = (type(self).__name__, self.layouts.keys(), graph_settings, torchrl.__version__)
        shapes = [layout.shapes for layout in self.layouts.values()]
        self.runner = Runner(self.state, engine, repr((identity, shapes, source_digest(sources))))
        self.to(self.state.device)

    def run(self, function: StepFunction, active: Mask | None = None) -> None:
        """Apply a step function to every seed that has not failed, or to those in `active`."""
        self.runner(function, self.history.active if active is None else active)

    def weights(self, s: Values, network: str) -> dict[str, Tensor]:
        """Return the tensors of one of a seed's networks."""
        return unflatten(s[network], self.layouts[network].shapes)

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

    def configure_optimizers(self) -> None:
        """Adam is part of the step functions, so Lightning has no optimiser to manage."""
