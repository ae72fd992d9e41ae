"""`smoothness`: a penalty on an actor, after the temporal term of CAPS (Mysore et al. 2021).

CAPS penalises every change of action. This penalises the second difference, so that a steady
trend, as through a spin-up, is free and a zigzag is not.
"""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from rain.algorithms.common.collector import Collector
from rain.engine.state import SeedState

KEPT = 96  # runs of three observations, spread over the latest episode
_ROUNDED = 1e-3  # of half the range: below this, the penalty is a square, so that it has a slope


def add_observations(state: SeedState, observation_size: int) -> None:
    """Make room in the state. Runs not yet filled are constant, and cost nothing."""
    state.add("consecutive", 3, KEPT, observation_size)
    state.add("observation_before", observation_size, value=np.nan)


def note_step(state: SeedState, collector: Collector) -> None:
    """Keep the latest three observations of one point now and then, in place of the oldest."""
    every = max(collector.model.description.episode_steps // KEPT, 1)
    count, waiting = divmod(collector.history.steps, every)

    def field(name: str, number: int) -> np.ndarray:
        rows = collector.transition  # a prime stride visits the points out of order
        return rows[:, number * 7919 % rows.shape[1], collector.fields[name]]

    if not waiting:
        kept, before = state.read("consecutive"), state.read("observation_before")
        now, after = field("observation", count), field("next_observation", count)
        # An episode's first step has nothing before it, so there it is the change that counts.
        kept[:, :, count % KEPT] = np.stack(
            [np.where(np.isnan(before), after, before), now, after], 1
        )
        state.write("consecutive", kept)
    if waiting == every - 1:
        ended = field("done", count + 1) > 0
        state.write("observation_before", np.where(ended, np.nan, field("observation", count + 1)))


def roughness(act: Callable[[Tensor], Tensor], observations: Tensor) -> Tensor:
    """Return the mean of |pi(s') - 2 pi(s) + pi(s before)| / 2, summed over the actions."""
    actions = act(observations.flatten(0, 1))
    bend = (actions[:KEPT] + actions[2 * KEPT :]) / 2 - actions[KEPT : 2 * KEPT]
    return (bend * bend + _ROUNDED**2).sqrt().sum(-1).mean()
