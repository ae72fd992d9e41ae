"""Fit a policy to a forecast, by lowering `ForecastLoss`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor

from rain.algorithms.common.networks import deterministic_actor
from rain.algorithms.ladder.forecast import Forecast
from rain.algorithms.ladder.linear_forecast import as_tensor
from rain.algorithms.ladder.recording import Recording
from rain.losses.forecast import ForecastLoss
from rain.policies.policy import Policy
from rain.policies.rungs import WEATHER_SCALING, layer_inputs
from rain.scoring.kept import Limits
from rain.support.arrays import Array

_ITERATIONS = 40  # of L-BFGS in a round, each of which must learn the stiff directions anew
_MOST_ROUNDS = 3
_WORTH_A_ROUND = 0.03  # the least gain in one, as a share of what is left, to have another
_DAMPING = 1e-3  # the least variance of a layer's inputs in any direction, as a share of their mean
_EDGE_SAMPLES = 8  # at each end of each input's range
_BEYOND_EDGE = 0.5  # of their distance from the mean


class Terms(NamedTuple):
    """The terms on which a policy is proposed. `ForecastLoss` describes them."""

    limits: Limits
    cost: float
    radius: float
    caution: float
    kept_caution: float
    safe: Array
    steadiness: Array
    flatness: Array


class Proposal(NamedTuple):
    """A policy, with the cost of the errors and the penalty for the limits that are forecast."""

    policy: Policy
    cost: float
    penalty: float


def _edge(inputs: Array, is_used: bool) -> Tensor:
    """Return the most extreme of some inputs, and others that lie further out in the same way.

    A linear rule cannot level off, so there the two are the same.
    """
    order = np.argsort(inputs, 0)
    ends = np.concatenate([order[:_EDGE_SAMPLES], order[-_EDGE_SAMPLES:]])
    at_edge = inputs[ends]  # (sample, the input that is extreme, input)
    outwards = (at_edge - inputs.mean(0)) * np.eye(inputs.shape[1])
    both = np.array([at_edge, at_edge + _BEYOND_EDGE * outwards * is_used])
    return as_tensor(both.reshape(2, -1, inputs.shape[1]))


def _whitening(inputs: Tensor, weather: Tensor) -> Tensor:
    """Return the matrix that takes free numbers to changes in a layer's weights, and its bias last.

    A network's units move nearly together, which makes plain gradient steps crawl. Each free number
    changes the layer's output as much as any other, unless it does so by following the weather.
    """
    centre = inputs.mean(0)
    covariance = (inputs - centre).T @ (inputs - centre) / len(inputs)
    damping = _DAMPING * covariance.diagonal().mean() + 1e-8
    covariance += WEATHER_SCALING**2 * weather.T @ weather / len(weather)
    variances, directions = torch.linalg.eigh(covariance.double())
    whitening = (directions / (variances.relu() + damping).sqrt()).float()
    matrix = torch.block_diag(whitening, torch.ones(1, 1))
    matrix[-1, :-1] = -centre @ whitening
    return matrix


class _Fit:
    """The loss of some terms, and the best policy that it has been shown."""

    def __init__(self, start: Policy, forecast: Forecast, present: Recording, terms: Terms) -> None:
        self._forecast = forecast
        self._present = present
        self._loss = ForecastLoss(deterministic_actor(start.network))
        leaves = self._loss.actor_network_params.items(include_nested=True, leaves_only=True)
        self._weights = {key[-1]: tensor for key, tensor in leaves}
        inputs = (present.observations - start.centre) / start.spread
        run = {"observation": as_tensor(inputs), "action": as_tensor(present.actions)}
        self._run = TensorDict(run, [len(inputs)])
        numbers = terms._asdict() | vars(terms.limits)
        del numbers["limits"]
        self._terms = TensorDict({name: torch.tensor(value) for name, value in numbers.items()})
        self._terms["validation"] = torch.tensor(present.is_validation.ravel())
        self._terms["edge"] = _edge(inputs, is_used=bool(start.network.last))
        self.best = Proposal(start, np.inf, 0.0)
        self._best_score = np.inf

    def _total(self, policy: Policy) -> Tensor:
        """Return a policy's loss, with its gradient in the loss's weights."""
        for name, tensor in self._weights.items():
            tensor.data = as_tensor(policy.weights[name])
            tensor.grad = None
        found = self._loss(self._run, self._terms, self._forecast)
        penalties = found["loss_kept"] + found["loss_caution"] + found["loss_steadiness"]
        total = (found["loss_errors"] + penalties) / self._terms["cost"]
        total.backward()
        judged = "validation_errors" if self._present.is_validation.any() else "loss_errors"
        score = (found[judged] + penalties).item()
        if score < self._best_score:
            self._best_score = score
            self.best = Proposal(policy, found["loss_errors"].item(), found["loss_kept"].item())
        return total.detach()

    def improve(self, start: Policy) -> tuple[Policy, float]:
        """Take a round of steps, and return the policy and the share of its loss that is left."""
        whitenings = []
        for inputs in map(as_tensor, layer_inputs(start, self._present.observations)):
            weather = self._forecast.weather_in(inputs) * self._terms["steadiness"].any()
            whitenings.append(_whitening(inputs, weather))
        sizes = start.network.sizes[1:]
        free = [torch.zeros(len(each), size) for each, size in zip(whitenings, sizes, strict=True)]
        passed: list[tuple[float, Policy]] = []

        def closure() -> Tensor:
            weights = dict(start.weights)
            for depth, whitening in enumerate(whitenings):
                change = (whitening @ free[depth]).numpy()
                weights[f"weight{depth}"] = weights[f"weight{depth}"] + change[:-1]
                weights[f"bias{depth}"] = weights[f"bias{depth}"] + change[-1]
            policy = replace(start, weights=weights)
            total = self._total(policy)
            for depth, whitening in enumerate(whitenings):
                slopes = [self._weights[f"{kind}{depth}"].grad for kind in ("weight", "bias")]
                free[depth].grad = whitening.T @ torch.vstack(slopes)
            passed.append((total.nan_to_num(np.inf).item(), policy))
            return total

        torch.optim.LBFGS(free, max_iter=_ITERATIONS, line_search_fn="strong_wolfe").step(closure)
        least, policy = min(passed, key=lambda each: each[0])
        return policy, least / (passed[0][0] or 1.0)


@torch.enable_grad()
def best_forecast(start: Policy, forecast: Forecast, present: Recording, terms: Terms) -> Proposal:
    """Fit a policy to the forecast, and stop where that is best in any validation part."""
    fit = _Fit(start, forecast, present, terms)
    policy = start
    for _ in range(_MOST_ROUNDS):
        policy, left = fit.improve(policy)
        if not left < 1 - _WORTH_A_ROUND:
            break
    return fit.best
