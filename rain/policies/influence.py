"""Measure how much each input matters to each of a policy's actions."""

from collections.abc import Callable

import numpy as np

from rain.support.arrays import Array

_MOST_STATES = 2000
_FEWEST_STATES = 20
_MOST_WORK = 5e7  # the time taken grows as the states times the square of the inputs


def influences(policy: Callable[[Array], Array], seen: Array) -> Array:
    """Return the mean squared change of each action when one input at a time is shuffled.

    This is the permutation importance of Breiman (2001).

    Args:
        policy: A function from observations to actions.
        seen: Observations that the policy has met, as (state, input).

    Returns:
        An array of (action, input), in the squared units of each action.
    """
    random = np.random.default_rng(0)
    inputs = seen.shape[1]
    count = int(np.clip(_MOST_WORK / inputs**2, _FEWEST_STATES, _MOST_STATES))
    states = seen[random.permutation(len(seen))[:count]]
    actions = policy(states)
    changes = []
    for column in range(inputs):
        shuffled = states.copy()
        # The states are in random order, so each takes this input from an unrelated state.
        shuffled[:, column] = np.roll(states[:, column], 1)
        changes.append(((policy(shuffled) - actions) ** 2).mean(0))
    return np.array(changes).T


def leading(influence: Array, count: int) -> list[int]:
    """Return the indices of the `count` most influential inputs, with the greatest first."""
    return np.argsort(-influence, kind="stable")[:count].tolist()
