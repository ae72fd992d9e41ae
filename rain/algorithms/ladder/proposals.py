"""Find the next policy to try: the best that the forecast trusts, or one that tests it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from tensordict import TensorDict

from rain.algorithms.common.networks import deterministic_actor
from rain.algorithms.ladder.forecast import Forecast
from rain.algorithms.ladder.lagged_response import leading_patterns
from rain.algorithms.ladder.linear_forecast import as_tensor
from rain.algorithms.ladder.recording import Recording
from rain.losses.forecast import ForecastLoss
from rain.policies.network import NUMPY
from rain.policies.policy import Policy
from rain.scoring.kept import Limits
from rain.support.arrays import Array

_ITERATIONS = 15  # of L-BFGS, in a round
_MOST_ROUNDS = 8
_WORTH_A_ROUND = 0.03  # the least gain in one, as a share of what is left, to have another
_EDGE_SAMPLES = 8  # at each end of each input's range
_BEYOND_EDGE = 0.5  # of their distance from the mean
_MOST_PATTERNS = 8  # of a policy's features, along which it is probed
_LEAST_EXPLORED = 0.2  # the share of a direction that the trials must cover


class Terms(NamedTuple):
    """The terms on which a policy is proposed. `ForecastLoss` describes them."""

    limits: Limits
    cost: float
    radius: float
    safe: Array
    steadiness: Array
    flatness: Array


class Proposal(NamedTuple):
    """A policy, with the cost of the errors and the penalty for the limits that are forecast."""

    policy: Policy
    cost: float
    penalty: float


def _scaled(policy: Policy, present: Recording) -> Array:
    return (present.observations - policy.centre) / policy.spread


def _edge(inputs: Array, is_used: bool) -> TensorDict:
    """Return the most extreme of some inputs, and others that lie further out in the same way.

    A linear rule cannot level off, so there the two are the same.
    """
    samples = inputs.reshape(-1, inputs.shape[-1])
    order = np.argsort(samples, 0)
    ends = np.concatenate([order[:_EDGE_SAMPLES], order[-_EDGE_SAMPLES:]])
    at_edge = samples[ends]  # (sample, the input that is extreme, input)
    outwards = (at_edge - samples.mean(0)) * np.eye(samples.shape[1])
    both = np.array([at_edge, at_edge + _BEYOND_EDGE * outwards * is_used])
    observation = as_tensor(both.reshape(2, -1, samples.shape[1]))
    return TensorDict({"observation": observation}, observation.shape[:-1])


@torch.enable_grad()
def best_forecast(start: Policy, forecast: Forecast, present: Recording, terms: Terms) -> Proposal:
    """Fit a policy to the forecast, and stop where that is best in any validation part."""
    loss = ForecastLoss(deterministic_actor(start.network))
    leaves = loss.actor_network_params.items(include_nested=True, leaves_only=True)
    weights = {key[-1]: tensor for key, tensor in leaves}
    for name, tensor in weights.items():
        tensor.data = as_tensor(start.weights[name])
    inputs = {"observation": _scaled(start, present), "action": present.actions}
    run = TensorDict({name: as_tensor(x) for name, x in inputs.items()}, present.actions.shape[:-1])
    numbers = terms._asdict() | vars(terms.limits)
    del numbers["limits"]
    given = TensorDict({name: torch.tensor(value) for name, value in numbers.items()})
    given["validation"] = torch.tensor(present.is_validation.ravel())
    given["edge"] = _edge(inputs["observation"], is_used=bool(start.network.last))
    optimiser = torch.optim.LBFGS(
        list(weights.values()), max_iter=_ITERATIONS, history_size=20, line_search_fn="strong_wolfe"
    )
    passed: list[tuple[float, Proposal]] = []
    totals: list[float] = []

    def closure() -> torch.Tensor:
        optimiser.zero_grad()
        found = loss(run, given, forecast)
        penalties = found["loss_kept"] + found["loss_caution"] + found["loss_steadiness"]
        total = (found["loss_errors"] + penalties) / terms.cost
        total.backward()
        judged = found["validation_errors" if present.is_validation.any() else "loss_errors"]
        if torch.isfinite(total):
            totals.append(total.item())
            own = {name: tensor.detach().double().numpy() for name, tensor in weights.items()}
            costs = found["loss_errors"].item(), found["loss_kept"].item()
            passed.append(
                ((judged + penalties).item(), Proposal(replace(start, weights=own), *costs))
            )
        return total

    for _ in range(_MOST_ROUNDS):
        before = optimiser.step(closure).item()
        if not min(totals, default=np.inf) < (1 - _WORTH_A_ROUND) * before:
            break
    return min(passed, key=lambda each: each[0], default=(0.0, Proposal(start, np.inf, 0.0)))[1]


def _features(policy: Policy, present: Recording) -> Array:
    """Return the (sample, unit) values that a policy's last layer reads."""
    network = policy.network
    units = network.sizes[-2]
    through = {f"weight{network.last}": np.eye(units), f"bias{network.last}": np.zeros(units)}
    return network(policy.weights | through, _scaled(policy, present), NUMPY).reshape(-1, units)


def probe(
    start: Policy, forecast: Forecast, present: Recording, size: float, random: np.random.Generator
) -> Policy | None:
    """Return a policy that differs in a way that no trial has, or None if there is no such way.

    The ways are the leading patterns of what its last layer reads, for each parameter.
    """
    features = _features(start, present)
    centre = features.mean(0)
    patterns = leading_patterns(features - centre, _MOST_PATTERNS)
    amounts = np.column_stack([np.ones(len(features)), (features - centre) @ patterns])
    changes = forecast.changes.reshape(len(forecast.changes), len(features), -1)
    tried = (amounts.T @ changes / len(features)).reshape(len(changes), -1)
    lengths = np.linalg.norm(tried, axis=1, keepdims=True)
    _, covered, directions = np.linalg.svd(tried / np.maximum(lengths, 1e-5))
    unexplored = directions[(covered > _LEAST_EXPLORED).sum() :]
    if not len(unexplored):
        return None
    direction = random.normal(size=len(unexplored)) @ unexplored
    offset, *gains = size * direction.reshape(amounts.shape[1], -1) / np.linalg.norm(direction)
    gain = patterns @ np.reshape(gains, (-1, len(offset)))
    weight, bias = f"weight{start.network.last}", f"bias{start.network.last}"
    moved = {
        weight: start.weights[weight] + gain,
        bias: start.weights[bias] + offset - centre @ gain,
    }
    return replace(start, weights=start.weights | moved)
