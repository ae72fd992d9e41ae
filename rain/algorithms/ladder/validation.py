"""Set a part of the trained observations aside, on which policies are chosen and not fitted."""

import numpy as np

from rain.rollouts.description import Description
from rain.support.arrays import Array

_FEWEST_SITES = 3  # of which every third is set aside
_FEWEST_UNITS = 32  # times or points; with fewer, each is needed for fitting
_BLOCKS = 16  # of neighbouring times or points, of which every fourth is set aside


def _in_some_blocks(count: int) -> Array:
    """Return which of some times or points are set aside. None is at either end."""
    is_chosen = np.arange(count) * _BLOCKS // count % 4 == 2
    return is_chosen & (count >= _FEWEST_UNITS)


def default_validation(about: Description, factors: Array, pooling: Array) -> Array:
    """Return which (row, point, value) errors to set aside: sites, or else times, or else points.

    A policy must be able to reach the part that it is not fitted to. So the seasons of a
    climatology are never set aside, nor the values that a policy of the whole state tunes.
    """
    is_scored = factors > 0
    is_chosen = np.zeros(factors.shape, bool)
    sites = [site for site in about.sites if is_scored[:, site.points].any()]
    if len(sites) >= _FEWEST_SITES:
        for site in sites[_FEWEST_SITES - 1 :: _FEWEST_SITES]:
            is_chosen[:, site.points] = True
    elif about.is_record:
        times = np.bincount(pooling[0].astype(int), pooling[1] * pooling[2])
        rows = np.flatnonzero(is_scored.any((1, 2)))
        in_order = rows[np.argsort(times[rows], kind="stable")]
        is_chosen[in_order[_in_some_blocks(len(rows))]] = True
    elif not about.coarsening:
        points = np.flatnonzero(is_scored.any((0, 2)))
        is_chosen[:, points[_in_some_blocks(len(points))]] = True
    return is_chosen & is_scored
