"""RAIN's own definition of a network, checked against torch's layers."""

from collections import OrderedDict

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from rain.algorithms.common.networks import output
from rain.policies.network import ACTIVATIONS, NUMPY, Network
from rain.policies.policy import Policy
from rain.rollouts.description import Variable

TORCH_LAYERS = {"relu": nn.ReLU(), "tanh": nn.Tanh(), "gelu": nn.GELU("tanh"), "silu": nn.SiLU()}
networks = st.builds(
    Network,
    st.lists(st.integers(2, 6), min_size=2, max_size=5).map(tuple),
    activation=st.sampled_from(list(ACTIVATIONS)),
    layer_norm=st.booleans(),
)


def drawn(network):
    """Return random weights for a network, and seven rows of inputs."""
    random = np.random.default_rng(sum(network.sizes))
    weights = {name: random.normal(size=shape) for name, shape in network.shapes.items()}
    return weights, 3 * random.normal(size=(7, network.sizes[0]))


@given(networks)
def test_a_network_matches_torchs_own_layers(network):
    weights, x = drawn(network)
    tensors = {name: torch.tensor(array) for name, array in weights.items()}
    layers = OrderedDict()
    for depth, width in enumerate(network.sizes[1:]):
        linear = nn.Linear(network.sizes[depth], width)
        linear.weight.data = tensors[f"weight{depth}"].T
        linear.bias.data = tensors[f"bias{depth}"]
        layers[f"linear{depth}"] = linear
        if depth < network.last:
            if network.layer_norm:
                norm = nn.LayerNorm(width)
                norm.weight.data = tensors[f"gain{depth}"]
                norm.bias.data = tensors[f"shift{depth}"]
                layers[f"norm{depth}"] = norm
            layers[f"activation{depth}"] = TORCH_LAYERS[network.activation]
    expected = nn.Sequential(layers)(torch.tensor(x)).detach()
    np.testing.assert_allclose(network(weights, x, NUMPY), expected, atol=1e-9)
    np.testing.assert_allclose(output(network, tensors, torch.tensor(x)), expected, atol=1e-9)


@given(networks, st.floats(0.1, 10))
def test_rescaling_a_policy_keeps_its_actions(network, factor):
    weights, x = drawn(network)
    variable = Variable("x", "1", -1, 2)
    policy = Policy(
        network,
        weights,
        centre=x[0],
        spread=1 + abs(x[1]),
        observations=(variable,) * network.sizes[0],
        actions=(variable,) * network.sizes[-1],
    )
    rescaled = policy.rescaled(centre=x[2], spread=factor + abs(x[3]))
    assert rescaled(x) == pytest.approx(policy(x), abs=1e-8)
