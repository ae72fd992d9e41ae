"""What is needed to measure and preserve a model's response to a scenario, such as more CO2.

The response is the change in the settled climate. This module has the weights that reduce a state
to its mean at the surface, the constant that is tuned for the settled climate, and the patterns
that `preserve_response` hides from a policy.
"""

import logging
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from rain.config.run import Config
from rain.coordinates.axis_kinds import LATITUDE, PRESSURE
from rain.coordinates.fields import Coordinate, field_slices
from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.rollouts.rollout import FIRST_SPARE_EPISODE
from rain.rollouts.settled_climate import SETTLED, settle, tune_for_settled, window
from rain.support.arrays import Array
from rain.support.errors import RainError
from rain.verification.baseline_cache import cached_search
from rain.verification.baselines import baselines_for

logger = logging.getLogger(__name__)


def in_plain_units(units: str) -> tuple[float, str]:
    """Return the factor and the units for a difference: 100 and "K", for "100 degC"."""
    match = re.fullmatch(r"(?:(\d+) )?(.*)", units, re.DOTALL)
    assert match is not None
    factor, name = match.groups()
    return float(factor or 1), "K" if name == "degC" else name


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


def _episodes_to_settle(model: Model) -> float:
    about = model.description
    return window(about, SETTLED, not model.deterministic)[-1] / about.episode_steps


def tunes_settled_constant(config: Config, model: Model) -> bool:
    """Return whether the budget allows a second constant, tuned for the settled climate."""
    budget = config.search_budget(model, "settled")
    if budget is None:
        return True
    if model.description.means:
        # The best constant is tuned to the time means already, so a few more runs would not help.
        return budget >= 2 * (len(model.low) + 2) * _episodes_to_settle(model)
    return budget != 0


def settled_constant(config: Config) -> Array | None:
    """Return the constant with the least error once the model has settled, if the budget allows.

    The best constant is tuned for an episode's return instead, and that includes the spin-up.
    """
    with config.make_model() as model:
        low = model.low
        span = model.high - model.low
        budget = config.search_budget(model, "settled")
    if not tunes_settled_constant(config, model):
        return None
    is_random = not model.deterministic
    episodes_to_settle = _episodes_to_settle(model)

    def holding(copies: Model, shares: Array) -> Callable[[Array], Array]:
        return lambda _: copies.broadcast_action(low + shares * span)

    def search(_repeatable: bool) -> dict[str, Any]:
        # Start from the best constant or from the default, whichever settles better.
        starts = [
            list(baselines_for(config).constant_action.values()),
            model.description.default_action,
        ]
        with config.make_model(2) as pair:
            held = pair.broadcast_action(np.array(starts))
            errors = settle(pair, lambda _: held, FIRST_SPARE_EPISODE, is_random).error
        better = starts[np.argmin(np.nan_to_num(errors, nan=np.inf))]
        start = ((better - low) / span).clip(0, 1)
        budget_left = budget - int(2 * episodes_to_settle) if budget else budget
        shares, _ = tune_for_settled(
            config.make_model, holding, start, (0, 1), budget_left, is_random
        )
        return {"action": (low + shares * span).tolist()}

    record = cached_search(config, "the constants for the settled climate", search, budget)
    return np.array(record["action"])


def response_patterns(config: Config) -> Array:
    """Return each (scenario, input)'s change in the settled climate, under the best constant."""
    action = np.array(list(baselines_for(config).constant_action.values()))

    def settled(climate: Config) -> Array:
        with climate.make_model() as model:
            seen = settle(model, lambda _: model.broadcast_action(action)).observations
        return seen.reshape(-1, seen.shape[-1]).mean(0)

    with config.make_model() as model:
        climates = config.changed_climates(model.description)
    patterns = np.array([settled(each) for each in climates.values()]) - settled(config)
    if not np.isfinite(patterns).all() or not patterns.any():
        raise RainError(
            "preserve_response finds no settled response: under the best constant, the scenarios "
            "change nothing observed, or a run three episodes long blows up or ends. Check them."
        )
    if len(patterns) >= patterns.shape[1]:
        logger.warning("Hiding the response leaves the policy no input, so it will be a constant.")
    return patterns
