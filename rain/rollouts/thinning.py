"""Choose the steps and the places to keep of a run that is too large to keep whole.

Whatever can be a running sum is one. A sample serves only for pictures, and for figures that a
sample measures well. A small model's sample is all of it.
"""

import math

import numpy as np

from rain.coordinates.calendars import DAY
from rain.coordinates.fields import field_slices
from rain.rollouts.description import Description
from rain.support.arrays import Array

MOST_ACTIONS = 25_000_000  # values that training keeps, to bring its model back by


def some_steps(steps: int, most: int, decision_seconds: float | None = None) -> range:
    """Return about `most` evenly spaced steps, counted from 1. They end with the last.

    If a decision is shorter than a day, they fall at every time of day in turn.
    """
    stride = math.ceil(steps / max(most, 1))
    steps_a_day = max(round(DAY / (decision_seconds or DAY)), 1)
    while math.gcd(stride, steps_a_day) > 1:
        stride += 1
    return range((steps - 1) % stride + 1, steps + 1, stride)


def some_of(count: int, most: int) -> Array:
    """Return at most `most` of `count` indices, scattered at random and in order."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, max(most, 1), replace=False))


def some_places(about: Description, most: int) -> Array:
    """Return at most about `most` places of each scored field, as indices into a flat state."""
    places = np.arange(math.prod(about.state_shape)).reshape(about.state_shape)
    if about.points:
        return places[some_of(len(places), most)].ravel()
    fields = field_slices(about.fields_of("states"))
    return np.concatenate([places[at][some_of(field.size, most)] for field, at in fields])
