"""Step torch's own optimisers, with the gradients that step functions leave in the state.

Seeds are stepped one at a time, so that neither clipping nor an optimiser can mix them.
"""

import inspect
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from rain.algorithms.common import trainer_compatibility
from rain.algorithms.common.parameters import Link
from rain.algorithms.common.schedules import Schedules
from rain.support.arrays import converted
from rain.support.errors import RainError

if TYPE_CHECKING:
    from rain.algorithms.common.learner import Learner

logger = logging.getLogger(__name__)

_GRADIENT = "_gradient"
_SETTING = "setting"  # in a parameter group of RAIN's own Adam: where its learning rate came from


def gradient_key(name: str) -> str:
    """Return the name in the state of some weights' latest gradient."""
    return name + _GRADIENT


def is_gradient(key: str) -> bool:
    """Return whether a tensor of the state is such a gradient, which need not be saved."""
    return key.endswith(_GRADIENT)


def _parameters(optimiser: Optimizer) -> set[Tensor]:
    return {x for group in optimiser.param_groups for x in group["params"]}


def _trained(learner: "Learner") -> list[str]:
    return [name for name in learner.links if f"{name}_updates" in learner.state.tensors]


def usual_adams(learner: "Learner", rates: dict[str, str]) -> list[Optimizer]:
    """Return the optimisers that do what the compiled Adam would, given each one's setting."""
    adams: list[Optimizer] = []
    for name in _trained(learner):
        parameters = dict.fromkeys(x.tensor for x in learner.links[name] if x.slot.is_parameter)
        if parameters and name in rates:
            rate = getattr(learner.config.algorithm, rates[name], 0.0)
            group = {"params": list(parameters), "name": name, _SETTING: rates[name]}
            adams.append(torch.optim.Adam([group], lr=rate))
    return adams


class Optimisers:
    """The optimisers that `configure_optimizers` gave.

    Attributes:
        rates: For each set of weights that they cover, the setting of its usual learning rate.
    """

    def __init__(self, learner: "Learner") -> None:
        self._learner = learner
        self._state = state = learner.state
        self._optimisers = list(learner.trainer.optimizers)
        self._covered = [_parameters(each) for each in self._optimisers]
        self._hooks = trainer_compatibility.GradientHooks(learner)
        self.schedules = Schedules(learner.trainer.lr_scheduler_configs)
        self._links = {
            name: [link for link in learner.links[name] if link.slot.is_parameter]
            for name in _trained(learner)
        }
        self._check()
        covered = set().union(*self._covered)
        self.rates = {
            name: ""
            for name, links in self._links.items()
            if any(x.tensor in covered for x in links)
        }
        if others := [
            name for name, links in self._links.items() if links and name not in self.rates
        ]:
            logger.info("No optimiser has %s, so RAIN trains that as usual.", " or ".join(others))
        for name in self.rates:
            if gradient_key(name) not in state.tensors:
                state.add(gradient_key(name), *state.tensors[name].shape[1:])
        # A later change of a setting scales the optimisers' own learning rates.
        self._first_settings = learner.config.algorithm.model_dump(mode="json")
        self._by_seed: dict[Tensor, list[dict[str, Any]]] = {}  # of a parameter with a seed axis
        self.begin_batch()

    def _check(self) -> None:
        own = {link.tensor for links in self._learner.links.values() for link in links}
        for optimiser, covered in zip(self._optimisers, self._covered, strict=True):
            name = type(optimiser).__name__
            closure = inspect.signature(type(optimiser).step).parameters.get("closure")
            if closure and closure.default is closure.empty:
                raise RainError(
                    f"{name} must work the loss out again, but each of RAIN's batches is used "
                    "once. Choose an optimiser that needs only the gradient."
                )
            if not covered <= own:
                raise RainError(
                    f"{name} has parameters that are not the algorithm's. Assign their module to "
                    "it, and take them from there, as in self.actor.parameters()."
                )

    def _counts(self) -> dict[str, Any]:
        return {name: self._state.read(f"{name}_updates").copy() for name in self.rates}

    def begin_batch(self) -> None:
        """Take away the gradients that `end_batch` showed."""
        self._counted = self._counts()
        for name in self.rates:
            for link in self._links[name]:
                link.tensor.grad = None

    def end_batch(self) -> None:
        """Show every seed's latest gradients, for the callbacks that follow a batch."""
        for name in self.rates:
            for link in self._links[name]:
                if link.tensor.requires_grad and self._counted[name].any():
                    link.tensor.grad = link.part(self._state.tensors[gradient_key(name)]).clone()

    def step(self) -> None:
        """Move the weights that the last step function left a gradient for."""
        counts = self._counts()
        taken = {name: counts[name] - self._counted[name] for name in counts}
        self._counted = counts
        if any(each.max() > 1 for each in taken.values()):
            raise RainError("With an optimiser of your own, descend once in each step function.")
        stepped: set[Optimizer] = set()
        for position in np.flatnonzero(sum(taken.values())).tolist():
            links = {
                link.tensor: (name, link)
                for name in taken
                for link in self._links[name]
                if taken[name][position] and link.position in (None, position)
            }
            stepped |= self._step_seed(position, links, stepped)
        self.schedules.note_updates(stepped)

    def _step_seed(
        self, position: int, links: dict[Tensor, tuple[str, Link]], stepped: set[Optimizer]
    ) -> set[Optimizer]:
        due = [
            (optimiser, own)
            for optimiser, covered in zip(self._optimisers, self._covered, strict=True)
            if (own := {x: links[x] for x in links if x in covered})
        ]
        with self._showing_seed(position, list(links.values())):
            self._hooks.after_backward()
            for optimiser, own in due:
                if optimiser not in stepped:
                    self.schedules.catch_up(optimiser)
                self._hooks.before_step(optimiser)
                with self._in_seeds_state(optimiser, position, own):
                    optimiser.step()
                self._hooks.before_zero_grad(optimiser)
        return {optimiser for optimiser, _ in due}

    def _share(self, link: Link, key: str, position: int) -> Tensor:
        """Return one seed's share of a parameter's part of a tensor of the state."""
        part = link.part(self._state.tensors[key])
        return part[position : position + 1] if link.position is None else part

    @contextmanager
    def _showing_seed(self, position: int, links: list[tuple[str, Link]]) -> Iterator[None]:
        """Cut some parameters down to one seed, and give them its gradient."""
        for name, link in links:
            link.tensor.data = self._share(link, name, position)
            if link.tensor.requires_grad:
                link.tensor.grad = self._share(link, gradient_key(name), position)
        try:
            yield
        finally:
            for name, link in links:
                own = self._share(link, name, position)
                if link.tensor.data_ptr() != own.data_ptr():  # an optimiser has set `.data`
                    own.copy_(link.tensor.detach())
                link.tensor.grad = None
                link.tensor.data = link.view

    @contextmanager
    def _in_seeds_state(
        self, optimiser: Optimizer, position: int, links: dict[Tensor, tuple[str, Link]]
    ) -> Iterator[None]:
        """Give an optimiser one seed's moments and learning rate."""
        state = self._state
        rates = []
        for group in optimiser.param_groups:
            own = [links[x] for x in group["params"] if x in links]
            factor = 1.0
            if own:
                setting = self.rates[own[0][0]]
                first = self._first_settings.get(setting)
                if group.get(_SETTING, setting) != setting:  # it was guessed wrongly
                    group.update({_SETTING: setting, "lr": first or 0.0})
                factor = float(state.read("learning_rate_factor")[position])
                factor *= float(state.read(setting)[position] / np.float32(first)) if first else 1
            rates.append(group["lr"])
            group["lr"] = group["lr"] * factor
            for name, link in own:
                if _SETTING in group:  # so that it can take turns with the compiled Adam
                    optimiser.state[link.tensor] = {
                        "step": torch.tensor(self._counted[name][position] - 1),
                        "exp_avg": self._share(link, f"{name}_mean", position),
                        "exp_avg_sq": self._share(link, f"{name}_square", position),
                    }
                elif link.position is None and state.seeds > 1:
                    optimiser.state[link.tensor] = self._states_of(optimiser, link)[position]
        try:
            yield
        finally:
            for group, rate in zip(optimiser.param_groups, rates, strict=True):
                group["lr"] = rate

    def _states_of(self, optimiser: Optimizer, link: Link) -> list[dict[str, Any]]:
        """Return each seed's state for a parameter. Some optimisers make one for all at first."""

        def share(x: Tensor, position: int) -> Tensor:
            return (x[position : position + 1] if x.shape == link.view.shape else x).clone()

        if link.tensor not in self._by_seed:
            first = dict(optimiser.state.get(link.tensor, {}))
            self._by_seed[link.tensor] = [
                converted(first, Tensor, lambda x, at=position: share(x, at))  # type: ignore[misc]
                for position in range(self._state.seeds)
            ]
        return self._by_seed[link.tensor]

    def snapshot(self) -> dict[str, Any]:
        """Return their state, as arrays and plain values."""
        names: dict[Tensor, str] = {x: name for name, x in self._learner.named_parameters()}
        saved = {
            "kinds": [type(each).__name__ for each in self._optimisers],
            "optimisers": [each.state_dict() for each in self._optimisers],
            "by_seed": {names[x]: states for x, states in self._by_seed.items()},
            "schedules": self.schedules.snapshot(),
            "first_settings": self._first_settings,
        }
        return converted(saved, Tensor, lambda x: x.detach().cpu().numpy().copy())

    def restore(self, saved: dict[str, Any]) -> None:
        """Carry on from a snapshot."""
        kinds = [type(each).__name__ for each in self._optimisers]
        if kinds != saved["kinds"]:
            raise RainError(
                f"The checkpoint's optimisers were {', '.join(saved['kinds'])}, and these are "
                f"{', '.join(kinds)}. Keep them, or begin a new run with start_from."
            )
        saved = converted(saved, np.ndarray, torch.tensor)
        for optimiser, own in zip(self._optimisers, saved["optimisers"], strict=True):
            optimiser.load_state_dict(own)
        parameters = dict(self._learner.named_parameters())
        device = self._state.device
        by_seed = converted(saved["by_seed"], Tensor, lambda x: x.to(device) if x.ndim else x)
        self._by_seed = {parameters[name]: states for name, states in by_seed.items()}
        self.schedules.restore(saved["schedules"])
        self._first_settings = saved["first_settings"]
