"""Measure the memory and the noise of a model's weather, for learning from time means."""

import numpy as np

from rain.coordinates.fields import Field, field_slices
from rain.rollouts.means import Weather, implied_mean
from rain.support.arrays import Array

_MOST_SERIES = 512  # the most time series of one quantity that are analysed
_SHARED_VARIANCE = 0.15  # above which two runs are taken to follow the same course


def _anomalies(run: Array, at: slice) -> Array:
    """Return one quantity as (step, series), less each series' mean. Masked series are zero."""
    series = run[..., at].reshape(len(run), -1)
    stride = series.shape[1] // _MOST_SERIES + 1
    series = series[:, ::stride]
    return np.nan_to_num(series - series.mean(0))


def memory_of(series: Array) -> float:
    """Return the decorrelation time of (step, series) anomalies, in steps.

    This is the sum of their autocorrelations, from lag 0 to the last lag before the first that is
    not positive. White noise has a memory of about 1.
    """
    steps = len(series)
    # The autocovariance is the transform of the power. Padding keeps the series from wrapping.
    power = (abs(np.fft.rfft(series, 2 * steps, axis=0)) ** 2).sum(1)
    covariances = np.fft.irfft(power)[:steps]
    if not covariances[0] > 0:
        return 1.0
    are_positive = np.logical_and.accumulate(covariances > 0)
    return float(covariances[are_positive].sum() / covariances[0])


def weather_of(control: Array, disturbed: Array, fields: tuple[Field, ...]) -> Weather:
    """Measure the weather from the (step, ...) states of a control run and a disturbed run.

    The difference of the two runs has no seasonal cycle and no spin-up. What is left is the
    weather, and the model's response to the disturbance, which even a model with no weather shows.
    """
    memory = np.ones(control.shape[-1])
    noise = np.ones(control.shape[-1])
    is_forced = False
    for _, at in field_slices(fields):
        first = _anomalies(control, at)
        second = _anomalies(disturbed, at)
        difference = (second - first) / np.sqrt(2)  # has the variance of one run's weather
        steps = memory_of(difference)
        memory[at] = steps
        noise[at] = implied_mean(difference[1:], difference[:-1], np.array(steps)).std() or 1.0
        is_forced |= bool((first * second).sum() > _SHARED_VARIANCE * (first * first).sum())
    return Weather(memory, noise, is_forced)
