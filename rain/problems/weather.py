"""Measure a model's memory and noise, so that learning from time means has nothing to tune."""

import numpy as np

from rain.coordinates.fields import Field, places
from rain.rollouts.means import Weather, implied_mean
from rain.support.arrays import Array

_MOST_SERIES = 512  # of a quantity, that are analysed
_SHARED_VARIANCE = 0.15  # above which two runs are taken to follow the same course


def _anomalies(run: Array, at: slice) -> Array:
    """Return (step, series) for one quantity, less each series' mean. A masked one is all 0."""
    series = run[..., at].reshape(len(run), -1)
    every = series.shape[1] // _MOST_SERIES
    series = series[:, :: every + 1]
    return np.nan_to_num(series - series.mean(0))


def memory_of(series: Array) -> float:
    """Return the sum of the autocorrelations of (step, series) anomalies, up to their first 0."""
    steps = len(series)
    power = (abs(np.fft.rfft(series, 2 * steps, axis=0)) ** 2).sum(1)
    covariances = np.fft.irfft(power)[:steps]
    if not covariances[0] > 0:
        return 1.0
    are_positive = np.logical_and.accumulate(covariances > 0)
    return float(covariances[are_positive].sum() / covariances[0])


def weather_of(control: Array, disturbed: Array, fields: tuple[Field, ...]) -> Weather:
    """Return the weather of two runs' (step, ...) states.

    Their difference has no seasonal cycle and no spin-up. What is left is the weather, and the
    model's answer to the disturbance, which a model with no weather shows too.
    """
    memory = np.ones(control.shape[-1])
    noise = np.ones(control.shape[-1])
    is_forced = False
    for _, at in places(fields):
        first = _anomalies(control, at)
        second = _anomalies(disturbed, at)
        difference = (second - first) / np.sqrt(2)
        steps = memory_of(difference)
        memory[at] = steps
        noise[at] = implied_mean(difference[1:], difference[:-1], np.array(steps)).std() or 1.0
        is_forced |= bool((first * second).sum() > _SHARED_VARIANCE * (first * first).sum())
    return Weather(memory, noise, is_forced)
