"""How a model's settled climate moves under a scenario."""

import logging
import re
from typing import Any

import numpy as np

from rain.config.run import Config
from rain.coordinates.axis_kinds import LATITUDE, PRESSURE
from rain.coordinates.fields import Coordinate, places
from rain.rollouts.model import Description, Model
from rain.rollouts.rollout import FIRST_SPARE_EPISODE
from rain.rollouts.settled_climate import SETTLED, settle, tune_for_settled, window
from rain.support.arrays import Array
from rain.support.errors import RainError
from rain.verification.baseline_cache import remembered
from rain.verification.baselines import baselines_for

logger = logging.getLogger(__name__)


def in_plain_units(units: str) -> tuple[float, str]:
    """Return the factor and the units for a difference: 100 and K, for "100 degC"."""
    factor, name = re.fullmatch(r"(?:(\d+) )?(.*)", units, re.DOTALL).groups()  # type: ignore[union-attr]
    return float(factor or 1), "K" if name == "degC" else name


def _surface_shares(axis: Coordinate) -> Array:
    """Return each point's share of the mean at the surface, along one axis."""
    if axis.sites:
        along = axis.sites.areas
    elif axis.name == LATITUDE:
        along = np.cos(np.deg2rad(axis.values))
    elif axis.is_vertical:
        along = 1.0 * (
            axis.values == (axis.values.max() if axis.name == PRESSURE else axis.values.min())
        )
    else:
        along = np.ones(len(axis.values))
    return along / along.sum()


def surface_weights(description: Description, name: str = "Ts") -> tuple[Array, str]:
    """Return what to multiply a state by, so that its sum is the mean at the surface; and units.

    That is of the named quantity if it is scored, or else the first: by area, at the lowest level.
    Where the model has no grid, the problem's weights stand for the areas.
    """
    fields = list(places(description.fields_of("states")))
    field, at = next((each for each in fields if each[0].name == name), fields[0])
    shares = np.ones(())
    for axis in description.axes_of(field):
        shares = np.multiply.outer(shares, _surface_shares(axis))
    shares = shares.reshape(*description.axes, -1)
    has_areas = any(axis.is_horizontal for axis in description.axes_of(field))
    if not has_areas and description.error_weights is not None:
        weighted = shares * description.error_weights[..., at]
        shares = weighted if weighted.any() else shares
    if description.unmasked is not None:
        shares = shares * description.unmasked[..., at]
    shares = shares / shares.sum()
    factor, units = in_plain_units(field.units)
    weights = np.zeros((*description.axes, fields[-1][1].stop))
    weights[..., at] = factor * shares
    return weights, units


def _episodes_to_settle(model: Model) -> float:
    about = model.description
    return window(about, SETTLED, not model.deterministic)[-1] / about.episode_steps


def tunes_settled_constant(config: Config, model: Model) -> bool:
    """The best constant is tuned to any time means already, so a few more runs would not help."""
    budget = config.search_budget(model, "settled")
    one_step = 2 * (len(model.low) + 2) * _episodes_to_settle(model)
    return budget != 0 and not (model.description.means and budget and budget < one_step)


def settled_constant(config: Config) -> Array | None:
    """Return the constant action that is tuned for the settled climate, not for the return."""
    with config.make_model() as model:
        low = model.low
        span = model.high - model.low
        budget = config.search_budget(model, "settled")
    if not tunes_settled_constant(config, model):
        return None
    is_random = not model.deterministic
    episodes_to_settle = _episodes_to_settle(model)

    def find(_: bool) -> dict[str, Any]:
        starts = [
            list(baselines_for(config).constant_action.values()),
            model.description.default_action,
        ]
        with config.make_model(2) as pair:
            held = pair.everywhere(np.array(starts))
            errors = settle(pair, lambda _: held, FIRST_SPARE_EPISODE, is_random).error
        start = ((starts[np.argmin(np.nan_to_num(errors, nan=np.inf))] - low) / span).clip(0, 1)
        shares, _left = tune_for_settled(
            config.make_model,
            lambda each, rows: lambda _: each.everywhere(low + rows * span),
            start,
            (0, 1),
            budget and budget - int(2 * episodes_to_settle),
            is_random,
        )
        return {"action": (low + shares * span).tolist()}

    found = remembered(config, "the constants for the settled climate", find, budget)
    return np.array(found["action"])


def response_patterns(config: Config) -> Array:
    """Return how each scenario changes the settled observations, under the best constant."""
    action = np.array(list(baselines_for(config).constant_action.values()))

    def settled(climate: Config) -> Array:
        with climate.make_model() as model:
            seen = settle(model, lambda _: model.everywhere(action)).observations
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
