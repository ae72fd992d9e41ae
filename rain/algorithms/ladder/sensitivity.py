"""Learn how a large model's answer to its parameters depends on the policy's inputs.

A parameter of sea ice does nothing where there is none. A regression on a few points cannot find
such things, but a network can, from what one step's noise does at all the other points.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import fftconvolve
from torch import Tensor

from rain.algorithms.ladder.lag_regression import lag_shapes, lagged, lags_that_points_agree_on
from rain.policies.network import NUMPY, Network
from rain.policies.policy import Policy
from rain.policies.rungs import unit_action
from rain.policies.torch_operations import TORCH
from rain.rollouts.description import Description
from rain.scoring.kept import seasonal_basis
from rain.scoring.plans import Plan
from rain.support.arrays import Array

_HIDDEN = 64, 64
_HALVES = 2  # of the points. Each teaches its own network, so their difference shows the noise
_PAST = 4  # steps, from which the noise and the values are foreseen
_BATCH = 512  # decisions of each half
_PASSES = 4  # through the decisions
_LEARNING_RATE = 5e-3  # at its peak
_WEIGHT_DECAY = 0.05
_LARGEST_INPUT = 4.0  # standard deviations
_COMPARED = 10_000  # decisions at which the two networks are set side by side


class Series(NamedTuple):
    """Every step of a run at some points. Each is (step, point, number)."""

    observations: Array
    actions: Array
    states: Array


def _network(inputs: int, outputs: int) -> Network:
    return Network((inputs, *_HIDDEN, outputs), (_HALVES,), activation="silu")


def _scaled(observations: Array, centre: Array, spread: Array) -> Array:
    scaled = (observations - centre) / spread
    return scaled.clip(-_LARGEST_INPUT, _LARGEST_INPUT).astype(np.float32)


class Sensitivity(NamedTuple):
    """The change in each value, within one step, for a unit of each parameter, and what follows.

    Attributes:
        weights: Those of the networks.
        centre: The inputs' mean.
        spread: Their standard deviation.
        offset: The networks' mean output, as (value, parameter).
        factors: What turns their output, less that, into its departure from its mean.
        mean: Its mean over all the inputs.
        stirring: The change in the variance of the weather that the inputs do not foretell, as
            (value, parameter). It is a share of the square of the value's change in a step.
        follow_on: The change at each (lag, value), as a share of the change that is foretold.
        signal_to_noise: How far that stands out from the weather, in standard errors.
    """

    weights: dict[str, Array]
    centre: Array
    spread: Array
    offset: Array
    factors: Array
    mean: Array
    stirring: Array
    follow_on: Array
    signal_to_noise: float

    def departures(self, observations: Array) -> Array:
        """Return how it differs from its mean at some inputs, as (..., value, parameter)."""
        inputs = _scaled(observations, self.centre, self.spread).reshape(-1, len(self.centre))
        outputs = _network(len(self.centre), self.mean.size)(self.weights, inputs, NUMPY).mean(0)
        outputs = outputs.reshape(*observations.shape[:-1], *self.mean.shape)
        return self.factors * (outputs - self.offset)

    def pushes(self, observations: Array, changes: Array) -> Array:
        """Return what (step, point, parameter) changes each do within their own step."""
        by_step = [
            np.einsum("pvk,pk->pv", self.mean + self.departures(inputs), change)
            for inputs, change in zip(observations, changes, strict=True)
        ]
        return np.array(by_step)

    def answers(self, observations: Array, changes: Array) -> Array:
        """Return the (step, point, value) change that those changes bring in all."""
        pushes = self.pushes(observations, changes)
        return fftconvolve(pushes, self.follow_on[:, None], axes=0)[: len(pushes)]


def _spread(values: Array) -> Array:
    spread = values.std((0, 1), dtype=float)
    return np.where(spread > 0, spread, 1.0).astype(np.float32)


def _surprises(noise: Array) -> Array:
    """Return the part of (step, point, parameter) noise that its own past does not foretell.

    The model's state owes something to earlier noise, but nothing to this part. What the points
    share is left out too. A run has few samples of it, which would seem to explain the weather.
    """
    noise = noise - noise.mean(1, keepdims=True)
    past = [noise[_PAST - lag : len(noise) - lag] for lag in range(1, _PAST + 1)]
    products = [[np.sum(one * other, dtype=float) for other in past] for one in past]
    moments = [np.sum(each * noise[_PAST:], dtype=float) for each in past]
    shares = np.linalg.lstsq(products, moments)[0].tolist()
    foretold = sum(share * each for share, each in zip(shares, past, strict=True))
    return np.concatenate([noise[:_PAST], noise[_PAST:] - foretold])


class _Learner:
    """Fits x = baseline(the past) + sensitivity(the inputs) @ surprise, in each half of the points.

    The baseline is thrown away. It takes out the weather that could be foreseen.
    """

    def __init__(
        self, inputs: Array, noise: Array, values: Array, random: np.random.Generator
    ) -> None:
        self._random = random
        self._inputs, self._noise, self._values = map(torch.from_numpy, (inputs, noise, values))
        self._surprises = torch.from_numpy(_surprises(noise))
        input_count, self._parameters, count = (x.shape[-1] for x in (inputs, noise, values))
        self._sensitivity = _network(input_count, count * self._parameters)
        self._baseline = _network(2 * (input_count + self._parameters) + _PAST * count, count)
        self.weights = self._first_weights(self._sensitivity)
        self._of_baseline = self._first_weights(self._baseline)
        self._persistence = torch.zeros(_HALVES, _PAST * count, count, requires_grad=True)

    def _first_weights(self, network: Network) -> dict[str, Tensor]:
        first = network.split(network.initial(self._random, output_gain=0.0)[None])
        shaped = {name: x[0][:, None] if "bias" in name else x[0] for name, x in first.items()}
        return {name: torch.tensor(x).float().requires_grad_() for name, x in shaped.items()}

    def _batch(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return what is missed at some decisions, their surprises, and their values' changes."""
        steps, points, _ = self._values.shape
        shape = _HALVES, _BATCH
        step = torch.tensor(self._random.integers(_PAST, steps, shape))
        point = _HALVES * torch.tensor(self._random.integers(points // _HALVES, size=shape))
        point += torch.arange(_HALVES)[:, None]

        inputs, surprise = self._inputs[step, point], self._surprises[step, point]
        past = torch.cat([self._values[step - lag, point] for lag in range(1, _PAST + 1)], -1)
        known = [inputs, self._inputs[step - 1, point], past]
        known += [self._noise[step, point] - surprise, self._noise[step - 1, point]]
        foreseen = self._baseline(self._of_baseline, torch.cat(known, -1), TORCH)
        foreseen += past @ self._persistence
        slopes = self._sensitivity(self.weights, inputs, TORCH).view(*shape, -1, self._parameters)
        answer = (slopes * surprise[:, :, None]).sum(-1)
        values = self._values[step, point]
        return values - foreseen - answer, surprise, values - self._values[step - 1, point]

    @property
    def _batches_a_pass(self) -> int:
        return 1 + self._values.shape[:2].numel() // (_HALVES * _BATCH)

    @torch.no_grad()
    def stirring(self) -> Array:
        """Return how each (value, parameter) miss grows with the surprise, as in `Sensitivity`."""
        products = torch.zeros(self._values.shape[-1], self._parameters)
        sizes = torch.full_like(products, torch.finfo().tiny)
        for _ in range(_PASSES * self._batches_a_pass // 2):
            misses, surprises, changes = (each.flatten(0, 1) for each in self._batch())
            products += (misses**2 - misses.pow(2).mean(0)).T @ surprises
            sizes += torch.outer(changes.pow(2).mean(0), surprises.pow(2).sum(0))
        return (products / sizes).numpy()

    @torch.no_grad()
    def outputs(self, inputs: Array) -> Array:
        """Return the (half, sample, value, parameter) sensitivity at (sample, input) inputs."""
        found = self._sensitivity(self.weights, torch.tensor(inputs), TORCH)
        return found.unflatten(-1, (-1, self._parameters)).numpy()

    @torch.enable_grad()
    def train(self) -> None:
        """Make some passes through the decisions."""
        updates = _PASSES * self._batches_a_pass
        tensors = [*self.weights.values(), *self._of_baseline.values(), self._persistence]
        optimiser = torch.optim.AdamW(tensors, weight_decay=_WEIGHT_DECAY, foreach=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _LEARNING_RATE, updates + 1)
        for _ in range(updates):
            optimiser.zero_grad()
            misses, *_ = self._batch()
            misses.pow(2).mean().backward()
            optimiser.step()
            schedule.step()


def _shared_share(outputs: Array) -> Array:
    """Return the share of the variance in the mean of two networks' outputs that both show."""
    first, second = outputs - outputs.mean(1, keepdims=True)
    variance = np.mean(((first + second) / 2) ** 2, 0) + np.finfo(np.float32).tiny
    return (np.mean(first * second, 0) / variance).clip(0, 1)


def _follow_on(pushes: Array, states: Array, about: Description) -> tuple[Array, float]:
    """Return how each value answers its (step, point, value) pushes at each lag, and a z score."""
    steps = len(pushes)
    shapes = lag_shapes(steps)
    basis = seasonal_basis(about, Plan(1, steps))

    def anomalies(series: Array) -> Array:
        return series - np.tensordot(basis, np.tensordot(basis.T, series, 1), 1)

    by_value = []
    scores = []
    for value in range(states.shape[-1]):
        terms = anomalies(lagged(pushes[..., value], shapes))
        found, score = lags_that_points_agree_on(terms, anomalies(states[..., value]))
        by_value.append(shapes @ found)
        scores.append(score)
    return np.transpose(by_value), float(np.sqrt(np.mean(np.square(scores))))


def learnt_sensitivity(
    run: Series, policy: Policy, about: Description, random: np.random.Generator
) -> Sensitivity | None:
    """Return the sensitivity that a run shows, or None if it is too short to show any.

    Args:
        run: Its actions are the policy's, with noise.
        policy: The policy.
        about: The model's description.
        random: Draws the first weights and the batches.
    """
    observations, actions, states = run
    steps, points, _ = actions.shape
    if steps <= _PAST:
        return None
    steady = np.array([unit_action(policy(each), about) for each in observations], np.float32)
    noise = actions - steady
    centre = observations.mean((0, 1), float).astype(np.float32)
    spread = _spread(observations)
    inputs = _scaled(observations, centre, spread)
    noise_size = _spread(noise)
    step_size = _spread(np.diff(states, axis=0))
    learner = _Learner(inputs, noise / noise_size, (states - states.mean(0)) / step_size, random)
    learner.train()

    units = step_size[:, None] / noise_size
    outputs = learner.outputs(random.choice(inputs.reshape(steps * points, -1), _COMPARED))
    offset = outputs.mean((0, 1))
    weights = {name: each.detach().numpy() for name, each in learner.weights.items()}
    within_a_step = Sensitivity(
        weights=weights,
        centre=centre,
        spread=spread,
        offset=offset,
        factors=units * _shared_share(outputs),
        mean=units * offset,
        stirring=learner.stirring() / noise_size,
        follow_on=np.ones((1, len(offset))),
        signal_to_noise=0.0,
    )
    # The sensitivity follows the weather. Noise that the points share would seem to explain that.
    own_noise = noise - noise.mean(1, keepdims=True)
    follow_on, score = _follow_on(within_a_step.pushes(observations, own_noise), states, about)
    return within_a_step._replace(follow_on=follow_on, signal_to_noise=score)
