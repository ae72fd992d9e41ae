"""Measure the memory and the noise of a model's weather, for learning from time means."""

from collections.abc import Sequence

import numpy as np

from rain.coordinates.fields import Field, field_slices
from rain.rollouts.means import Weather, implied_mean
from rain.support.arrays import Array

_MOST_SERIES = 512  # the most time series of one quantity that are analysed
_SHARED_VARIANCE = 0.15  # above which two runs are taken to follow the same course


def some_series(state: Array, fields: Sequence[Field]) -> list[Array]:
    """Return those of each quantity's values in a state whose series are analysed."""
    flat = (state[..., at].ravel() for _, at in field_slices(fields))
    return [each[:: len(each) // _MOST_SERIES + 1].copy() for each in flat]


def _anomalies(series: Array) -> Array:
    """Return (step, series) values less each series' mean. Masked series are zero."""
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


def weather_of(
    control: Sequence[Array], disturbed: Sequence[Array], fields: Sequence[Field]
) -> Weather:
    """Measure the weather from each quantity's `some_series`, in a control and a disturbed run.

    The difference of the two runs has no seasonal cycle and no spin-up. What is left is the
    weather, and the model's response to the disturbance, which even a model with no weather shows.
    """
    memory, noise = np.ones((2, sum(field.size for field in fields)))
    is_forced = False
    for number, (_, at) in enumerate(field_slices(fields)):
        first = _anomalies(control[number])
        second = _anomalies(disturbed[number])
        difference = (second - first) / np.sqrt(2)  # has the variance of one run's weather
        steps = memory_of(difference)
        memory[at] = steps
        noise[at] = implied_mean(difference[1:], difference[:-1], np.array(steps)).std() or 1.0
        is_forced |= bool((first * second).sum() > _SHARED_VARIANCE * (first * first).sum())
    return Weather(memory, noise, is_forced)
