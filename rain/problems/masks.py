"""Find where a model has no value, as an ocean model has none over land.

A model marks such places with NaN or with a fill value such as 1e36. They are not scored, and the
policy sees a harmless stand-in there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rain.coordinates.fields import Field, field_slices
from rain.observations.matching.fill_values import likely_fill_values, outlying_ends
from rain.simulators.layout import Layout
from rain.support.arrays import Array, mean_of_present

_LARGEST_INPUT = 1e37  # the largest input that single precision can normalise
_MOST_SAMPLED = 50  # about this many steps of a run are searched for fill values
_SURE_FILL_SIZE = 100  # a usual marker beyond this size is a fill value even if it moves about


@dataclass(frozen=True, eq=False)
class Mask:
    """Where the values of one array may be missing. Both attributes have that array's shape."""

    may_be_nan: Array
    fills: Array  # the number that stands for no value there, or NaN if none does

    @property
    def places(self) -> Array:
        """Where a value may be missing."""
        return self.may_be_nan | ~np.isnan(self.fills)

    def find(self, values: Array) -> Array:
        """Return a boolean array that is true where `values` are missing."""
        return (self.may_be_nan & np.isnan(values)) | (values == self.fills)


@dataclass(frozen=True, eq=False)
class Masks:
    """The masks of what is observed and of what is scored. For most models, both are None."""

    observed: Mask | None
    scored: Mask | None
    stand_ins: Array  # what the policy sees in place of a missing input
    always_masked_inputs: Array | None

    @property
    def scored_places(self) -> Array | None:
        """Where a scored value may be missing."""
        return self.scored.places if self.scored else None

    @cached_property
    def has_fill_values(self) -> bool:
        """Whether any number stands for a missing scored value."""
        return self.scored is not None and not np.isnan(self.scored.fills).all()

    def hide(self, scored: Array) -> Array:
        """Return the scored values, with NaN for those that are missing."""
        return np.where(self.scored.find(scored), np.nan, scored) if self.scored else scored

    def stand_in_for(self, observed: Array) -> Array:
        """Return the policy's inputs, with something harmless for those that are missing."""
        if self.observed is None:
            return observed
        return np.where(self.observed.find(observed), self.stand_ins, observed)


def _nan_mask(first: Array, fields: Sequence[Field]) -> Mask | None:
    """Return the mask that NaN in a model's first values shows, or None if there is none.

    A quantity that is NaN everywhere is a fault, and is not taken for a mask.
    """
    may_be_nan = np.isnan(first)
    for _, at in field_slices(fields):
        if may_be_nan[..., at].all():
            may_be_nan[..., at] = False
    return Mask(may_be_nan, np.full(first.shape, np.nan)) if may_be_nan.any() else None


def _masks(
    observed: Mask | None, scored: Mask | None, observations: Array, layout: Layout
) -> Masks:
    """Join two masks, and choose the inputs' stand-ins from (step, ...) `observations`."""
    if observed is None:
        return Masks(None, scored, np.zeros(observations.shape[1:]), None)
    is_missing = observed.find(observations) | observed.may_be_nan
    present = np.where(is_missing, np.nan, observations)
    usual = np.nan_to_num(mean_of_present(present.reshape(-1, observations.shape[-1])))
    stand_ins = np.broadcast_to(usual, observations.shape[1:])
    always = np.asarray(is_missing.all(0))
    if not layout.points:
        # Let a fixed fill value stand for itself. It is normalised to zero, so an exported policy,
        # which knows nothing of masks, gives the same actions.
        keeps_fill = always & (abs(observed.fills) < _LARGEST_INPUT)
        stand_ins = np.where(keeps_fill, observed.fills, usual)
    return Masks(observed, scored, stand_ins, always)


def masks_of_nan(layout: Layout) -> Masks:
    """Return the masks that a model's first values show."""
    observed = _nan_mask(layout.first_observed, layout.observed)
    scored = _nan_mask(layout.first_scored, layout.scored)
    return _masks(observed, scored, layout.first_observed[None], layout)


def _find_fill_values(run: Array, is_scored: Array | None) -> Array:
    """Return the fill value at each place of one quantity's (step, ...) values, or NaN."""
    fills = np.full(run.shape[1:], np.nan)
    markers = likely_fill_values(run)
    for value in dict.fromkeys([*markers, *outlying_ends(run)]):
        is_fill = run == value
        always = is_fill.all(0)
        is_stationary = np.array_equal(always, is_fill.any(0))
        # Any other number, such as 0 K over land, must lie just where nothing is scored.
        is_unscored = (
            is_scored is not None and is_scored.any() and np.array_equal(always, ~is_scored)
        )
        if value in markers and is_stationary:
            fills[always] = value
        elif value in markers and abs(value) > _SURE_FILL_SIZE:
            fills[...] = value  # the mask moves, as sea ice does, so it may appear anywhere
        elif is_stationary and is_unscored and np.ptp(run[~is_fill & ~np.isnan(run)]) > 0:
            fills[always] = value
    return fills


def _with_fills(
    mask: Mask | None, run: Array, fields: Sequence[Field], is_scored: Array
) -> Mask | None:
    """Return `mask` with the fill values of a (step, ...) run, or None if the run has none."""
    may_be_nan = mask.may_be_nan if mask else np.zeros(run.shape[1:], bool)
    run = np.where(may_be_nan, np.nan, run)
    fills = np.full(run.shape[1:], np.nan)
    for _, at in field_slices(fields):
        if run.ndim == 3:  # each input of a local policy has its own size
            for column in range(at.start, at.stop):
                fills[:, column] = _find_fill_values(run[..., column], np.asarray(is_scored.any(1)))
        elif at.stop - at.start > 1:
            has_same_shape = is_scored.shape == run.shape[1:]
            fills[at] = _find_fill_values(run[:, at], is_scored[at] if has_same_shape else None)
    return None if np.isnan(fills).all() else Mask(may_be_nan, fills)


def with_fill_values(
    masks: Masks, layout: Layout, observations: Array, states: Array, is_scored: Array
) -> Masks | None:
    """Return `masks` with the fill values that a run shows, or None if it shows none.

    Args:
        masks: The masks that are known so far.
        layout: The model's layout.
        observations: What the policy saw in a run under the default parameters, with steps first.
        states: What was scored in the same run.
        is_scored: True for each scored value that has a target and a weight above zero.
    """
    stride = max(len(states) // _MOST_SAMPLED, 1)
    observations = observations[::stride]
    observed = _with_fills(masks.observed, observations, layout.observed, is_scored)
    scored = observed
    if layout.scored is not layout.observed:
        scored = _with_fills(masks.scored, states[::stride], layout.scored, is_scored)
    if observed is None and scored is None:
        return None
    return _masks(observed or masks.observed, scored or masks.scored, observations, layout)
