"""Bring a seed's model back after a crash, a hang or a blow-up, so that its training goes on.

The model is played again from its last good state, which is its restart files or else its start.
The first try repeats the same actions, since the fault may have been the machine's. Later tries
pull in the latest actions, and the seed then stays within the range that they were pulled in to.
"""

import logging
from collections.abc import Mapping, MutableSequence

import numpy as np

from rain.algorithms.common.history import History
from rain.algorithms.common.safety import Safety
from rain.rollouts.description import Description, bounds
from rain.support.arrays import Array

logger = logging.getLogger(__name__)

_LONGER = 4  # times as many steps that each further try takes to be at fault


class Recovery:
    """Counts each seed's tries, and keeps the range of actions that is safe for it."""

    def __init__(self, about: Description, history: History, most_tries: int) -> None:
        self._history = history
        self._most_tries = most_tries
        self._default = about.default_action
        self._bounds = np.array(bounds(about.actions))
        #: The least and the most of each parameter, as (seed, 2, parameter).
        self.safe = np.tile(self._bounds, (len(history.seeds), 1, 1))

    def held_in(self, action: Array) -> Array:
        """Return (seed, point, parameter) actions, clipped to each seed's safe range."""
        return action.clip(self.safe[:, :1], self.safe[:, 1:]) if self._history.retries else action

    def worth_retrying(self, failures: Mapping[int, str]) -> list[int]:
        """Count a try for the seeds at some positions, and return those that may have one."""
        history = self._history
        positions = []
        for position, reason in failures.items():
            seed = history.seeds[position]
            if history.active[position] and history.retries.get(seed, 0) < self._most_tries:
                history.retries[seed] = history.retries.get(seed, 0) + 1
                logger.warning("Seed %d tries again at step %d: %s.", seed, history.steps, reason)
                positions.append(position)
        return positions

    def pull_in(self, position: int, actions: MutableSequence[Array], attempt: int) -> None:
        """Make the last of one seed's actions milder, before a try that is not the first."""
        low, high = self._bounds
        own = np.array([each[position] for each in actions]).reshape(len(actions), -1, len(low))
        units = 2 * (own - low) / (high - low) - 1
        suspect = min(_LONGER ** (attempt - 1), len(actions))
        safety = Safety.around(2 * (self._default - low) / (high - low) - 1)
        if suspect < len(actions):
            safety.note_success(units[:-suspect].min((0, 1)), units[:-suspect].max((0, 1)))
        safety.note_failure(units[-suspect:].min((0, 1)), units[-suspect:].max((0, 1)))
        safe = self.safe[position]
        safe[:] = (low + (safety.range + 1) * (high - low) / 2).clip(*safe)
        for step in range(-suspect, 0):
            milder = own[step].clip(*safe)
            if not np.isfinite(safety.failed).any():  # no action was extreme, so the state was
                milder = (milder + self._default) / 2
            actions[step] = actions[step].copy()
            actions[step][position] = milder.reshape(actions[step].shape[1:])
