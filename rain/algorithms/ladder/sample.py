"""Choose which of a trial's decisions to keep, so that a fit costs little in a model of any size.

There are two views of a trial. The wide one has many points, with one step from each block of
steps, and shows the time means. The long one has every step of a few points, and shows the weather
and the lagged response. In a small model, each is the whole trial. A trial with noise also keeps
every step of some other points, but only until it has been learnt from.
"""

import math
from dataclasses import dataclass

import numpy as np

from rain.rollouts.description import Description
from rain.scoring.kept import kept_responses
from rain.scoring.sums import Weighting
from rain.support.arrays import Array

MOST_SAMPLES = 60_000  # steps at points, in each view
MOST_OTHER_VALUES = 30_000_000  # inputs, parameters and states, at the other points
_FEWEST_OTHER_POINTS = 48  # so that groups of them can be compared
_BLOCKS_A_PERIOD = 6  # at least, in each of the target's periods


def _shortest_period(about: Description, steps: int) -> float:
    """Return the decisions for which a row of the target lasts, or 1 if it is no time mean."""
    if about.means is None:
        return 1.0
    rows = [part.timing(0, steps * about.substeps).rows for part in about.means.parts]
    return steps / max(1 + np.count_nonzero(np.diff(each)) for each in rows)


def _some_points(about: Description, most: int) -> Array:
    """Return points that are scattered at random, with those that are scored first."""
    assert about.target is not None
    is_observed = ~np.isnan(about.target).reshape(-1, *about.state_shape).all(0)
    is_scored = is_observed & (Weighting.of(about).areas > 0)
    is_unscored = ~is_scored.reshape(about.point_count, -1).any(1)
    order = np.lexsort([np.random.default_rng(0).random(about.point_count), is_unscored])
    return np.sort(order[: max(most, 1)])


@dataclass(frozen=True)
class Sample:
    """The decisions that are kept. They are in order of climate, step and point.

    Attributes:
        stride: The steps in a block.
        wide_points: The points of the wide view.
        long_points: Those of the long view.
        wide: The place of each of the wide view's (climate, block, point) among the decisions.
        long: That of each of the long view's (step, point), in the problem's own climate.
        points: For each climate and step, the points that are kept.
        other_points: Many that are not in the long view, if they were asked for. It is empty unless
            the model has enough of them, and such a model is called large.
    """

    stride: int
    wide_points: Array
    long_points: Array
    wide: Array
    long: Array
    points: dict[tuple[int, int], Array]
    other_points: Array

    @classmethod
    def of(cls, about: Description, steps: int, has_noise: bool = False) -> "Sample":
        """Return the sample of a trial that lasts some steps."""
        shape = 1 + len(kept_responses(about)), steps, about.point_count
        longest_stride = max(int(_shortest_period(about, steps) / _BLOCKS_A_PERIOD), 1)
        stride = min(math.ceil(steps * about.point_count / MOST_SAMPLES), longest_stride)
        starts = np.arange(0, steps, stride)[:, None]
        wide_points = _some_points(about, MOST_SAMPLES // len(starts))
        long_points = _some_points(about, MOST_SAMPLES // steps)
        width = len(about.observations) + len(about.actions) + about.state_shape[-1]
        count = len(long_points) + has_noise * MOST_OTHER_VALUES // (steps * width)
        other_points = np.setdiff1d(_some_points(about, count), long_points)
        if len(other_points) < _FEWEST_OTHER_POINTS:
            other_points = other_points[:0]

        # A fixed step in each block might always fall at the same time of day.
        ends = np.minimum(starts + stride, steps)
        chosen = np.random.default_rng(0).integers(starts, ends, (len(starts), len(wide_points)))
        climates = np.arange(shape[0])[:, None, None]
        wide = np.ravel_multi_index((climates, chosen, wide_points), shape)
        long = np.ravel_multi_index((0, np.arange(steps)[:, None], long_points), shape)
        kept = np.union1d(wide, long)
        times, points = np.divmod(kept, about.point_count)
        firsts = np.searchsorted(times, np.arange(1, shape[0] * steps))
        by_time = dict(zip(np.ndindex(shape[0], steps), np.split(points, firsts), strict=True))
        views = np.searchsorted(kept, wide), np.searchsorted(kept, long)
        return cls(stride, wide_points, long_points, *views, by_time, other_points)
