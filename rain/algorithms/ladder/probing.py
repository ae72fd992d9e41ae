"""Find a policy that tests the forecast, in a direction that no trial has tried."""

from dataclasses import replace

import numpy as np

from rain.algorithms.ladder.forecast import Forecast
from rain.algorithms.ladder.lagged_response import leading_patterns
from rain.algorithms.ladder.linear_forecast import as_tensor
from rain.algorithms.ladder.recording import Recording
from rain.policies.policy import Policy
from rain.policies.rungs import WEATHER_SCALING, layer_inputs

_MOST_PATTERNS = 8  # of a policy's features, along which it is probed
_LEAST_EXPLORED = 0.2  # the share of a direction that the trials must cover


def probe(
    start: Policy,
    forecast: Forecast,
    present: Recording,
    size: float,
    spares_weather: bool,
    random: np.random.Generator,
) -> Policy | None:
    """Return a policy that differs in a way that no trial has, or None if there is no such way.

    The ways are the leading patterns of what its last layer reads, for each parameter. If it
    `spares_weather`, it turns to the steady ones first, and goes less far along the others.
    """
    features = layer_inputs(start, present.observations)[-1]
    centre = features.mean(0)
    patterns = leading_patterns(features - centre, _MOST_PATTERNS)
    amounts = np.column_stack([np.ones(len(features)), (features - centre) @ patterns])
    changes = forecast.changes.reshape(len(forecast.changes), len(features), -1)
    tried = (amounts.T @ changes / len(features)).reshape(len(changes), -1)
    lengths = np.linalg.norm(tried, axis=1, keepdims=True)
    _, covered, directions = np.linalg.svd(tried / np.maximum(lengths, 1e-5))
    unexplored = directions[(covered > _LEAST_EXPLORED).sum() :]
    if not len(unexplored):
        return None
    # A change that follows the weather feeds back on it, and its effect is then far from linear.
    weather = forecast.weather_in(as_tensor(amounts)).numpy() * spares_weather
    of_amounts = np.eye(amounts.shape[1]) + WEATHER_SCALING**2 * weather.T @ weather / len(weather)
    weighting = unexplored @ np.kron(of_amounts, np.eye(changes.shape[-1])) @ unexplored.T
    mixture = np.linalg.solve(weighting, random.normal(size=len(unexplored)))
    direction = mixture @ unexplored / np.sqrt(mixture @ weighting @ mixture)
    offset, *gains = size * direction.reshape(amounts.shape[1], -1)
    gain = patterns @ np.reshape(gains, (-1, len(offset)))
    weight, bias = f"weight{start.network.last}", f"bias{start.network.last}"
    moved = {
        weight: start.weights[weight] + gain,
        bias: start.weights[bias] + offset - centre @ gain,
    }
    return replace(start, weights=start.weights | moved)
