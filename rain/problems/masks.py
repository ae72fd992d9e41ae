"""Find where a model gives no value, as an ocean's does over land, so that it does no harm."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rain.coordinates.fields import Field, places
from rain.observations.matching.fill_values import likely_fill_values, outlying_ends
from rain.simulators.layout import Layout
from rain.support.arrays import Array, mean_of_present

_LARGEST_INPUT = 1e37  # that single precision can scale
_MOST_SAMPLED = 50  # steps


@dataclass(frozen=True, eq=False)
class Mask:
    """Both arrays have the shape of the values."""

    may_be_nan: Array
    fills: Array  # the number that stands for no value there, or NaN if none does

    @property
    def places(self) -> Array:
        """Where a value may be missing."""
        return self.may_be_nan | ~np.isnan(self.fills)

    def find(self, values: Array) -> Array:
        """Mark the values that are missing."""
        return (self.may_be_nan & np.isnan(values)) | (values == self.fills)


@dataclass(frozen=True, eq=False)
class Masks:
    """Most models have neither mask."""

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
    """A quantity that is NaN everywhere is a fault, not a mask."""
    may_be_nan = np.isnan(first)
    for _, at in places(fields):
        if may_be_nan[..., at].all():
            may_be_nan[..., at] = False
    return Mask(may_be_nan, np.full(first.shape, np.nan)) if may_be_nan.any() else None


def _masks(observed: Mask | None, scored: Mask | None, seen: Array, layout: Layout) -> Masks:
    """`seen` holds some steps' observations."""
    if observed is None:
        return Masks(None, scored, np.zeros(seen.shape[1:]), None)
    is_missing = observed.find(seen) | observed.may_be_nan
    present = np.where(is_missing, np.nan, seen)
    usual = np.nan_to_num(mean_of_present(present.reshape(-1, seen.shape[-1])))
    stand_ins = np.broadcast_to(usual, seen.shape[1:])
    always = np.asarray(is_missing.all(0))
    if not layout.points:  # the fill value itself is scaled to zero, so that exports agree
        stand_ins = np.where(always & (abs(observed.fills) < _LARGEST_INPUT), observed.fills, usual)
    return Masks(observed, scored, stand_ins, always)


def masks_of_nan(layout: Layout) -> Masks:
    """Return the masks that a model's first values show."""
    observed = _nan_mask(layout.first_observed, layout.observed)
    scored = _nan_mask(layout.first_scored, layout.scored)
    return _masks(observed, scored, layout.first_observed[None], layout)


def _fills_in(run: Array, is_scored: Array | None) -> Array:
    """Return the fill value at each place of one quantity's (step, ...) values, or NaN."""
    fills = np.full(run.shape[1:], np.nan)
    markers = likely_fill_values(run)
    for value in dict.fromkeys([*markers, *outlying_ends(run)]):
        is_fill = run == value
        always = is_fill.all(0)
        is_still = np.array_equal(always, is_fill.any(0))
        # Any other number, such as 0 K over land, must lie just where nothing is scored.
        is_unscored = (
            is_scored is not None and is_scored.any() and np.array_equal(always, ~is_scored)
        )
        if value in markers and (is_still or abs(value) > 100):
            fills[always if is_still else ...] = value
        elif is_still and is_unscored and np.ptp(run[~is_fill & ~np.isnan(run)]) > 0:
            fills[always] = value
    return fills


def _with_fills(
    mask: Mask | None, run: Array, fields: Sequence[Field], is_scored: Array
) -> Mask | None:
    """Return a mask that also has a run's fill values, or None if the run shows none."""
    may_be_nan = mask.may_be_nan if mask else np.zeros(run.shape[1:], bool)
    run = np.where(may_be_nan, np.nan, run)
    fills = np.full(run.shape[1:], np.nan)
    for _, at in places(fields):
        if run.ndim == 3:  # each input of a local policy has its own size
            for column in range(at.start, at.stop):
                fills[:, column] = _fills_in(run[..., column], np.asarray(is_scored.any(1)))
        elif at.stop - at.start > 1:
            is_alike = is_scored.shape == run.shape[1:]
            fills[at] = _fills_in(run[:, at], is_scored[at] if is_alike else None)
    return None if np.isnan(fills).all() else Mask(may_be_nan, fills)


def with_fill_values(
    masks: Masks, layout: Layout, observations: Array, states: Array, is_scored: Array
) -> Masks | None:
    """Return masks that have the fill values of a run under the defaults, if it shows any."""
    every = max(len(states) // _MOST_SAMPLED, 1)
    seen = observations[::every]
    observed = _with_fills(masks.observed, seen, layout.observed, is_scored)
    scored = observed
    if layout.scored is not layout.observed:
        scored = _with_fills(masks.scored, states[::every], layout.scored, is_scored)
    if observed is None and scored is None:
        return None
    return _masks(observed or masks.observed, scored or masks.scored, seen, layout)
