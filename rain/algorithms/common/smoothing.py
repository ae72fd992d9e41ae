"""The penalty that `smoothness` sets, after the temporal term of CAPS (Mysore et al. 2021).

CAPS penalises every change of action. This penalises the second difference, so that a steady
trend, as through a spin-up, is free and a zigzag is not.
"""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from rain.algorithms.common.collector import Collector
from rain.engine.state import SeedState

TRIPLES = 96  # how many runs of three consecutive observations are kept, over the latest episode
_ROUNDED = 1e-3  # of half the range: below this, the penalty is a square, so that it has a slope
_POINT_STRIDE = 7919  # a prime, so that successive triples come from scattered points


def add_observations(state: SeedState, observation_size: int) -> None:
    """Add the triples to the state. Those not yet filled are constant, and so cost nothing."""
    state.add("consecutive", 3, TRIPLES, observation_size)
    state.add("observation_before", observation_size, value=np.nan)


def note_step(state: SeedState, collector: Collector) -> None:
    """Keep the latest three observations of one point now and then, in place of the oldest."""
    interval = max(collector.model.description.episode_steps // TRIPLES, 1)
    triple, steps_since = divmod(collector.history.steps, interval)

    def latest(field: str, triple: int) -> np.ndarray:
        """Return a field of every seed's latest transition, at the point that a triple watches."""
        point = triple * _POINT_STRIDE % collector.transition.shape[1]
        return collector.transition[:, point, collector.fields[field]]

    if steps_since == 0:
        before = state.read("observation_before")
        now = latest("observation", triple)
        after = latest("next_observation", triple)
        # An episode's first step has nothing before it, so there it is the change that counts.
        before = np.where(np.isnan(before), after, before)
        kept = state.read("consecutive")
        kept[:, :, triple % TRIPLES] = np.stack([before, now, after], 1)
        state.write("consecutive", kept)
    if steps_since == interval - 1:  # the next step completes a triple
        ended = latest("done", triple + 1) > 0
        before = np.where(ended, np.nan, latest("observation", triple + 1))
        state.write("observation_before", before)


def roughness(act: Callable[[Tensor], Tensor], observations: Tensor) -> Tensor:
    """Return the mean of |pi(s') - 2 pi(s) + pi(s before)| / 2, summed over the actions."""
    actions = act(observations.flatten(0, 1))
    mean_of_neighbours = (actions[:TRIPLES] + actions[2 * TRIPLES :]) / 2
    bend = mean_of_neighbours - actions[TRIPLES : 2 * TRIPLES]
    return (bend * bend + _ROUNDED**2).sqrt().sum(-1).mean()
