"""Reduce a state to one quantity's mean at the surface, and give differences their units."""

import re

import numpy as np

from rain.coordinates.axis_kinds import LATITUDE, PRESSURE
from rain.coordinates.fields import Coordinate, field_slices
from rain.rollouts.description import Description
from rain.scoring.sums import Weighting
from rain.support.arrays import Array


def in_plain_units(units: str) -> tuple[float, str]:
    """Return the factor and the units for a difference: 100 and "K", for "100 degC"."""
    match = re.fullmatch(r"(?:(\d+) )?(.*)", units, re.DOTALL)
    assert match is not None
    factor, name = match.groups()
    return float(factor or 1), "K" if name == "degC" else name


def error_units(about: Description) -> tuple[float, str]:
    """Return the factor that puts an RMS error in physical units, and those units.

    An error that mixes units or scales has none.
    """
    units = {field.units for field in about.rewarded}
    weighting = Weighting.of(about)
    if (
        about.target is None
        or len(units) != 1
        or not np.allclose(weighting.of_errors, weighting.areas)
    ):
        return 1.0, "1"
    return in_plain_units(units.pop())


def _surface_shares(axis: Coordinate) -> Array:
    """Return each point's share of the mean at the surface, along one axis."""
    if axis.sites:
        along = axis.sites.areas
    elif axis.name == LATITUDE:
        along = np.cos(np.deg2rad(axis.values))
    elif axis.is_vertical:
        surface = axis.values.max() if axis.name == PRESSURE else axis.values.min()
        along = (axis.values == surface).astype(float)
    else:
        along = np.ones(len(axis.values))
    return along / along.sum()


def surface_weights(description: Description, name: str = "Ts") -> tuple[Array, str]:
    """Return the weights that reduce a state to one quantity's mean at the surface, and its units.

    The mean is `(weights * state).sum()`. It is taken by area, at the lowest level. Where the model
    has no grid, the problem's own weights stand for the areas. The quantity is the one named, if
    that is scored, or else the first that is scored.
    """
    fields = list(field_slices(description.fields_of("states")))
    named = [(field, at) for field, at in fields if field.name == name]
    field, at = named[0] if named else fields[0]
    shares = np.ones(())
    for axis in description.axes_of(field):
        shares = np.multiply.outer(shares, _surface_shares(axis))
    shares = shares.reshape(*description.axes, -1)
    has_areas = any(axis.is_horizontal for axis in description.axes_of(field))
    if not has_areas and description.error_weights is not None:
        weighted = shares * description.error_weights[..., at]
        if weighted.any():
            shares = weighted
    if description.unmasked is not None:
        shares = shares * description.unmasked[..., at]
    shares = shares / shares.sum()
    factor, units = in_plain_units(field.units)
    state_size = sum(each.size for each, _ in fields)
    weights = np.zeros((*description.axes, state_size))
    weights[..., at] = factor * shares
    return weights, units
