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
from rain.rollouts.model import Variable

TORCHS = {"relu": nn.ReLU(), "tanh": nn.Tanh(), "gelu": nn.GELU("tanh"), "silu": nn.SiLU()}
networks = st.builds(
    Network,
    st.lists(st.integers(2, 6), min_size=2, max_size=5).map(tuple),
    activation=st.sampled_from(list(ACTIVATIONS)),
    layer_norm=st.booleans(),
)


def drawn(network):
    random = np.random.default_rng(sum(network.sizes))
    weights = {name: random.normal(size=shape) for name, shape in network.shapes.items()}
    return weights, 3 * random.normal(size=(7, network.sizes[0]))


@given(networks)
def test_the_description_is_torchs_own_layers(network):
    weights, x = drawn(network)
    tensors, layers = {name: torch.tensor(each) for name, each in weights.items()}, OrderedDict()
    for depth, width in enumerate(network.sizes[1:]):
        linear = layers[f"linear{depth}"] = nn.Linear(network.sizes[depth], width)
        linear.weight.data, linear.bias.data = tensors[f"weight{depth}"].T, tensors[f"bias{depth}"]
        if depth < network.last:
            if network.layer_norm:
                norm = layers[f"norm{depth}"] = nn.LayerNorm(width)
                norm.weight.data, norm.bias.data = tensors[f"gain{depth}"], tensors[f"shift{depth}"]
            layers[f"activation{depth}"] = TORCHS[network.activation]
    expected = nn.Sequential(layers)(torch.tensor(x)).detach()
    np.testing.assert_allclose(network(weights, x, NUMPY), expected, atol=1e-9)
    np.testing.assert_allclose(output(network, tensors, torch.tensor(x)), expected, atol=1e-9)


@given(networks, st.floats(0.1, 10))
def test_rescaling_a_policy_keeps_its_actions(network, factor):
    weights, x = drawn(network)
    seen, actions = (
        (Variable("x", "1", -1, 2),) * n for n in (network.sizes[0], network.sizes[-1])
    )
    policy = Policy(network, weights, x[0], 1 + abs(x[1]), seen, actions)
    assert policy.rescaled(x[2], factor + abs(x[3]))(x) == pytest.approx(policy(x), abs=1e-8)
