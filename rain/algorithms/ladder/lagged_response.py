"""Measure how a model answers a change in its parameters, at every lag up to a whole run.

Two runs share their weather, and one has noise on its parameters. Their difference is regressed on
that noise: at the same point, where the answer may depend on the policy's inputs, and in the mean
over all points. A lag, or an input, is used only if the data bear it out. In a large model, a
learnt `Sensitivity` first explains what it can.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rain.algorithms.ladder.lag_regression import (
    BY_INPUTS,
    LOCAL,
    REMOTE,
    SQUARED,
    coefficients,
    lag_shapes,
    lagged,
)
from rain.algorithms.ladder.sensitivity import Sensitivity
from rain.rollouts.description import Description
from rain.scoring.sums import Weighting
from rain.support.arrays import Array

_TIME_SCALE_RATIO = 4  # between the parts of the noise
_MOST_TERMS = 700  # in the regression
_SETTLED = 0.05  # the share of a response that may be still to come
_LARGEST_INPUT = 3.0  # standard deviations, beyond which the response is not extrapolated


def has_remote_effects(about: Description) -> bool:
    """Return whether a model's points can act on each other."""
    return about.point_count > 1 and not about.sites


def exploring_noise(about: Description, steps: int, random: np.random.Generator) -> Iterator[Array]:
    """Yield each step's (point, parameter) noise. It has every time scale, and is within 2 of zero.

    Part of it is shared by all the points, since only that can show a response of the whole.
    """
    time_scales = [1]
    while _TIME_SCALE_RATIO * time_scales[-1] <= steps / _TIME_SCALE_RATIO:
        time_scales.append(_TIME_SCALE_RATIO * time_scales[-1])
    kept = 1 - 1 / np.array([*time_scales, np.inf])[:, None, None]
    shape = len(kept), about.point_count + 1, len(about.actions)
    parts = random.normal(size=shape) * (kept == 1)
    for _ in range(steps):
        parts = kept * parts + np.sqrt(1 - kept**2) * random.normal(size=shape)
        noise = parts.sum(0) / np.sqrt(len(parts))
        own, shared = noise[1:], noise[:1]
        yield 2 * np.tanh((0.8 * own + 0.6 * shared if has_remote_effects(about) else own) / 2)


class LaggedResponse(NamedTuple):
    """The change in each value, some steps after a change in each parameter for one step.

    Attributes:
        local: That at the same point, as (lag, value, term, parameter). The first term is the mean
            response. Each other is multiplied by one pattern of the inputs.
        remote: That to a change in the mean over all points, as (lag, value, parameter).
        centre: The inputs' mean.
        patterns: Their leading patterns, as (input, pattern), each with a variance of 1.
        signal_to_noise: How far the response stands out from the weather, in standard errors.
        sensitivity: What a network has learnt, if anything. Its mean is a part of `local`.
    """

    local: Array
    remote: Array
    centre: Array
    patterns: Array
    signal_to_noise: float = 0.0
    sensitivity: Sensitivity | None = None

    @classmethod
    def unpacked(cls, saved: list[Any]) -> "LaggedResponse":
        """Return the response whose fields a checkpoint holds."""
        found = cls(*saved)
        return found._replace(sensitivity=found.sensitivity and Sensitivity(*found.sensitivity))

    def terms(self, observations: Array) -> Array:
        """Return what multiplies each term of the local response, for some inputs."""
        amounts = (observations - self.centre) @ self.patterns
        amounts = amounts.clip(-_LARGEST_INPUT, _LARGEST_INPUT)
        return np.concatenate([np.ones((*amounts.shape[:-1], 1)), amounts], -1)

    def in_blocks(self, stride: int) -> "LaggedResponse":
        """Return the response of the mean over a block of steps, to a change that lasts a block."""
        if stride == 1:
            return self
        lags = np.arange(len(self.local)) / stride
        blocks = np.arange(np.ceil(lags[-1]) + 1)[:, None]
        shares = np.maximum(1 - abs(lags - blocks), 0.0)
        local, remote = (np.tensordot(shares, each, 1) for each in (self.local, self.remote))
        learnt = self.sensitivity
        learnt = learnt and learnt._replace(follow_on=shares @ learnt.follow_on)
        return self._replace(local=local, remote=remote, sensitivity=learnt)

    def plus(self, sensitivity: Sensitivity) -> "LaggedResponse":
        """Return the whole response, if this is what a sensitivity left unexplained."""
        local = self.local.copy()
        local[:, :, 0] += sensitivity.follow_on[..., None] * sensitivity.mean
        clarity = float(np.hypot(self.signal_to_noise, sensitivity.signal_to_noise))
        return self._replace(local=local, signal_to_noise=clarity, sensitivity=sensitivity)

    def settling_steps(self, about: Description) -> int:
        """Return the steps after which a lasting change has had nearly all of its effect."""
        weights = Weighting.of(about).of_errors.reshape(-1, self.local.shape[1]).mean(0)
        local = self.local[:, :, 0]
        so_far = np.cumsum([local, local + self.remote], 1) * np.sqrt(weights)[:, None]
        to_come = np.sum((so_far - so_far[:, -1:]) ** 2, (0, 2, 3))
        is_unsettled = to_come > _SETTLED**2 * np.sum(so_far**2, (0, 2, 3)).max()
        return int(np.flatnonzero(is_unsettled).max(initial=-1)) + 1


def leading_patterns(samples: Array, most: int) -> Array:
    """Return the (input, pattern) matrix that gives centred samples' patterns a variance of 1."""
    _, sizes, directions = np.linalg.svd(samples / np.sqrt(len(samples)), full_matrices=False)
    count = min(most, int((sizes > 1e-4 * max(sizes[0], 1e-2)).sum()))
    return directions[:count].T / sizes[:count]


def measured_response(
    noise: Array, observations: Array, answers: Array, about: Description
) -> LaggedResponse:
    """Return the response that some noise brought.

    Args:
        noise: What was added to the parameters, as (step, point, parameter).
        observations: The policy's inputs, as (step, point, input).
        answers: The states less those of the run without noise, as (step, point, value).
        about: The model's description.
    """
    steps, points, parameters = noise.shape
    shapes = lag_shapes(steps)
    lag_count = shapes.shape[1]
    inputs = observations.reshape(-1, observations.shape[-1]).astype(float)
    centre = inputs.mean(0)
    spread = about.observation_spread
    most_patterns = max(_MOST_TERMS // (parameters * lag_count) - 3, 0)
    patterns = leading_patterns((inputs - centre) / spread, most_patterns) / spread[:, None]
    response = LaggedResponse(np.zeros(0), np.zeros(0), centre, patterns)

    # The terms are laid out as (lag, kind, parameter), with the remote and the squared ones last.
    local = response.terms(observations)[..., None] * noise[:, :, None]
    remote = noise.mean(1)[:, None, None] * has_remote_effects(about) * np.ones((points, 1, 1))
    # The square of the noise has a lasting mean, so a curved response would pass for a slow one.
    terms = lagged(np.concatenate([local, remote, noise[:, :, None] ** 2], 2), shapes)
    layout = terms.shape[2:]
    lags, kinds, _ = np.indices(layout).reshape(3, -1)
    kinds = np.array([LOCAL, *[BY_INPUTS] * patterns.shape[1], REMOTE, SQUARED])[kinds]
    terms = terms.reshape(steps, points, -1)
    found, signal_to_noise = coefficients(terms, answers, kinds, lags)
    by_lag = np.einsum("ls,skpv->lvkp", shapes, found.reshape(*layout, -1))
    return LaggedResponse(by_lag[:, :, :-2], by_lag[:, :, -2], centre, patterns, signal_to_noise)
