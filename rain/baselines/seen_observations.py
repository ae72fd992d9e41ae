"""Recognise the observations that a policy was trained on, among those of another problem.

Names and dates cannot settle that: another station may have the same, and the same record may be
given again under others. So a run keeps a few short stretches of its target's values.
"""

import numpy as np

from rain.rollouts.comparisons import HELD_OUT, TRAINED, UNSEEN
from rain.rollouts.description import Description
from rain.scoring.accumulator import Relabelling
from rain.support.arrays import Array

_LENGTH = 8  # values in a sample
_SAMPLES = 12  # at each site, at most
_ROUNDING = 1e-6


def _points_by_site(about: Description) -> list[slice]:
    return [site.points for site in about.sites] or [slice(None)]


def _values_by_site(target: Array | None, about: Description) -> list[Array]:
    """Return each site's rewarded observations, end to end in order of time."""
    if target is None:
        return [np.zeros(0) for _ in _points_by_site(about)]
    rewarded = sum(field.size for field in about.rewarded)
    rows = target.reshape(-1, about.point_count, about.state_shape[-1])[..., :rewarded]
    by_site = [rows[:, points] for points in _points_by_site(about)]
    return [values[~np.isnan(values)] for values in by_site]


def samples_by_site(about: Description) -> list[list[list[float]]]:
    """Return some stretches of each site's target. A short or a uniform target is one stretch."""
    found = []
    for values in _values_by_site(about.target, about):
        starts = np.unique(np.linspace(0, max(len(values) - _LENGTH, 0), _SAMPLES).astype(int))
        samples = [values[start : start + _LENGTH] for start in starts if len(values)]
        # Any record of rain has a run of zeros.
        telling = [each for each in samples if len(np.unique(each)) > _LENGTH // 2]
        found.append([each.tolist() for each in telling or [values[:_LENGTH]] if len(each)])
    return found


def _holds(values: Array, sample: list[float]) -> bool:
    places = np.arange(max(len(values) - len(sample) + 1, 0))
    if len(set(sample)) <= _LENGTH // 2:  # it could be found anywhere by chance
        places = places[:1]
    for offset, value in enumerate(sample):
        places = places[np.isclose(values[places + offset], value, _ROUNDING, 0)]
    return bool(len(places))


def relabelling(about: Description, trained_on: list[list[float]]) -> Relabelling:
    """Return the part that each point of another problem is to be reported under.

    Args:
        about: That problem's description.
        trained_on: Samples of the observations that the policy was trained on.
    """
    found = {}
    for part, target, if_new in (
        (TRAINED, about.target, UNSEEN),
        (HELD_OUT, about.held_out_target, HELD_OUT),
    ):
        labels = np.full(about.point_count, if_new, object)
        by_site = zip(_points_by_site(about), _values_by_site(target, about), strict=True)
        for points, values in by_site:
            if any(_holds(values, sample) for sample in trained_on):
                labels[points] = TRAINED
        found[part] = labels.tolist() if len(set(labels)) > 1 else [labels[0]]
    return found
