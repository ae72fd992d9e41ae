"""TMAC's losses, with linear networks whose answers can be worked out by hand."""

import pytest
import torch
from tensordict import TensorDict
from tensordict.nn import TensorDictModule

from rain.losses.tmac import TMACLoss

DECISIONS = 4  # in each fold


def affine(weights, biases, output):
    layer = torch.nn.Linear(1, len(biases))
    layer.weight.data = torch.tensor(weights)[:, None]
    layer.bias.data = torch.tensor(biases)
    return TensorDictModule(layer, ["observation"], [output])


def tmac(action=0.0, feedback=0.0, baseline=0.0, halves=(2.0, 2.0), steadiness=0.0):
    """Return the loss of the policy `action + feedback * observation`, with constant V and G."""
    actor = affine([feedback], [action], "action")
    critic = affine([0.0] * 3, [baseline, *halves], "state_value")
    return TMACLoss(actor, critic, steadiness)


def one_group(bias, luck=0.0, observations=((0.0,) * DECISIONS,) * 2):
    """Return past decisions at one point, all of which took the action 0."""
    one = torch.ones(1, 1)
    observation = torch.tensor(observations)[None, ..., None]
    statistics = {"bias": bias * one, "luck": luck * one, "bias_weight": one, "weight": one}
    return TensorDict(
        observation=observation,
        action=0 * observation,
        default=0 * one,
        doubt=torch.zeros(1),
        **statistics,
    )


def test_the_critic_is_scored_by_the_half_that_each_decision_trains():
    batch = TensorDict(
        observation=torch.zeros(2, 1),
        action=torch.zeros(2, 1),
        noise=torch.tensor([[1.0], [-2.0]]),
        half=torch.tensor([[0.0], [1.0]]),
        response=torch.tensor([[1.0], [1.0]]),
        batch_size=[2],
    )
    loss = tmac(baseline=0.5, halves=(2.0, 3.0)).loss_value(batch)
    assert loss.item() == pytest.approx(((0.5 + 2 - 1) ** 2 + (0.5 - 6 - 1) ** 2) / 2)


@pytest.mark.parametrize("action", [-0.3, 0.0, 0.2])
def test_the_predicted_bias_is_the_old_one_plus_the_effect_of_the_new_action(action):
    squared_bias, _ = tmac(action).loss_actor(one_group(bias=0.6))
    assert squared_bias.item() == pytest.approx((0.6 + 2 * action) ** 2, abs=1e-6)


def test_descent_finds_the_action_that_cancels_the_bias():
    loss = tmac()
    bias = loss.actor_network_params["module", "bias"]
    optimiser = torch.optim.SGD([bias], lr=0.05)
    for _ in range(60):
        optimiser.zero_grad()
        sum(loss.loss_actor(one_group(bias=0.6))).backward()
        optimiser.step()
    assert bias.item() == pytest.approx(-0.3, abs=1e-3)


def test_what_a_policy_gains_by_damping_the_weather_is_taken_back():
    # The state is the error: 0.5 in one fold and -0.5 in the other, so the mean has no bias.
    observations = [[0.5] * DECISIONS, [-0.5] * DECISIONS]
    group = one_group(bias=0.0, luck=1.0, observations=observations)
    damping, _ = tmac(feedback=-0.1).loss_actor(group)
    # The folds shift by -0.1 and 0.1, so -(b1 - b2) (shift1 - shift2) / 2 is 0.1.
    assert damping.item() == pytest.approx(0.1)


def test_steadiness_weighs_the_variance_that_the_policy_adds():
    group = one_group(bias=0.0, observations=[[1.0, -1.0] * 2] * 2)
    penalties = [tmac(feedback=0.1, steadiness=each).loss_actor(group)[1] for each in (0.0, 1.0)]
    variance = (2 * 0.1) ** 2
    assert (penalties[1] - penalties[0]).item() == pytest.approx(1.1 * variance)  # a tenth is fixed


def test_a_move_beyond_the_trusted_distance_costs_more_than_it_gains():
    totals = [sum(tmac(action).loss_actor(one_group(bias=4.0))).item() for action in (-0.5, -1.0)]
    assert totals[0] < totals[1]
