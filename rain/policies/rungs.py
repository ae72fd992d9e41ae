"""The policies of the ladder, each of which can be written as one of the next kind."""

from dataclasses import replace

import numpy as np

from rain.policies.network import ACTIVATIONS, NUMPY, Network
from rain.policies.policy import Policy
from rain.rollouts.description import Description, bounds
from rain.scoring.controllers import CONSTANT, DEFAULT, LINEAR
from rain.support.arrays import Array

NETWORK = "network"
#: From the simplest up, each with its name in a sentence.
RUNGS = {
    DEFAULT: "default physics",
    CONSTANT: "the calibrated constants",
    LINEAR: "a linear rule",
    NETWORK: "a network",
}
WEATHER_SCALING = 5.0  # how much more slowly a fit turns to an input's weather than to the rest
_AT_A_BOUND = 1 - 1e-15  # of half the range, where tanh still has an inverse
_NEAREST_A_BOUND = 0.98  # likewise; beyond it, tanh is too flat to learn through


def unit_action(action: Array, about: Description) -> Array:
    """Return parameters as numbers from -1, at their lower bounds, to 1 at their upper."""
    low, high = bounds(about.actions)
    return 2 * (action - low) / (high - low) - 1


def constant_policy(about: Description, values: Array) -> Policy:
    """Return the policy that holds some parameters. It is a linear rule with no gains."""
    inputs = len(about.observations)
    weights = {
        "weight0": np.zeros((inputs, len(values))),
        "bias0": np.arctanh(unit_action(values, about).clip(-_AT_A_BOUND, _AT_A_BOUND)),
    }
    scaling = about.observation_centre, about.observation_spread
    network = Network((inputs, len(values)))
    return Policy(network, weights, *scaling, about.observations, about.actions)


def first_linear_rule(constants: Policy, seen: Array, weather: Array) -> Policy:
    """Return the constants as a rule to learn from.

    Args:
        constants: Their policy.
        seen: The inputs under it, by which the rule is scaled.
        weather: The standard deviation of each input's weather, if that is to be spared. Such an
            input is scaled down, so that a fit turns to the steady ones first.
    """
    inputs = seen.reshape(-1, seen.shape[-1]).astype(float)
    spread = np.maximum(inputs.std(0), constants.spread) + WEATHER_SCALING * weather
    rule = constants.rescaled(inputs.mean(0), spread)
    most = np.arctanh(_NEAREST_A_BOUND)
    return replace(rule, weights=rule.weights | {"bias0": rule.weights["bias0"].clip(-most, most)})


def as_network(rule: Policy, network: Network, random: np.random.Generator | None = None) -> Policy:
    """Return a linear rule as a network that gives the very same actions.

    Two units of each layer carry each parameter, since f(z) - f(-z) = z for ReLU, SiLU and GELU.
    The other units have no effect yet. Their weights are drawn from `random`, or else are zero.
    """
    if rule.network.last:
        return rule
    size = sum(np.prod(shape) for shape in network.shapes.values())
    vector = network.initial(random) if random else np.zeros(size)
    weights = {name: value[0] for name, value in network.split(vector[None]).items()}
    count = len(rule.actions)
    to_pairs = np.hstack([np.eye(count), -np.eye(count)])
    carried = rule.weights["weight0"]
    for depth in range(network.last):
        weights[f"weight{depth}"][:, : 2 * count] = 0.0
        weights[f"weight{depth}"][: len(carried), : 2 * count] = carried @ to_pairs
        weights[f"bias{depth}"][: 2 * count] = 0.0
        carried = to_pairs.T
    weights[f"weight{network.last}"][:] = 0.0
    weights[f"weight{network.last}"][: 2 * count] = carried
    weights[f"bias{network.last}"][:] = rule.weights["bias0"]
    return replace(rule, network=network, weights=weights)


def layer_inputs(policy: Policy, observations: Array) -> list[Array]:
    """Return the (sample, unit) values that each layer of a rung reads, in single precision."""
    weights = {name: value.astype(np.float32) for name, value in policy.weights.items()}
    found = [((observations - policy.centre) / policy.spread).astype(np.float32)]
    for depth in range(policy.network.last):
        summed = found[-1] @ weights[f"weight{depth}"] + weights[f"bias{depth}"]
        found.append(ACTIVATIONS[policy.network.activation](NUMPY, summed))
    return found


def simplest_form(policy: Policy, rung: str) -> Policy:
    """Return a policy without its hidden layers, if it only stands for a lower rung."""
    if rung == NETWORK:
        return policy
    sizes = len(policy.observations), len(policy.actions)
    gains = policy.weights["weight0"][..., : sizes[1]] if rung == LINEAR else np.zeros(sizes)
    weights = {"weight0": gains, "bias0": policy.output_bias}
    scaling = policy.centre, policy.spread
    return Policy(Network(sizes), weights, *scaling, policy.observations, policy.actions)
