"""Step a slow model on several cores, by dividing its copies between processes.

Each process, this one included, holds a model with its share of the copies. The functions whose
first argument is `held` run in every process, on that model.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import count, pairwise
from typing import Any

import numpy as np

from rain.rollouts.model import Model, Restart
from rain.support.arrays import Array
from rain.support.errors import RainError
from rain.support.workers import Worker

#: The models that a process holds, by key.
Held = dict[Any, Model]
#: What a process sends back: a row of floats for each copy, as bytes, which are quick to send; and
#: the cause of each copy's failure, if any.
Outcome = tuple[bytes, list[str]]

_KEYS = count()
# A row begins with these columns. After them come the points' rewards and the observation; and
# last, if they are asked for, the state, the target and the errors.
_REWARD, _TERMINATED, _TRUNCATED, _FIRST_POINT_REWARD = range(4)


def _make(held: Held, key: int, make: Callable[[int], Model], copies: int, training: bool) -> None:
    held[key] = make(copies)
    if training:
        held[key].start_training()


def _outcome(model: Model, rewards: Array, truncated: Array, with_scored: bool) -> Outcome:
    parts = [rewards, model.terminated, truncated, model.point_rewards, model.observation]
    if with_scored:
        parts += [model.state, model.target_now, model.errors]
    rows = np.concatenate([part.reshape(model.copies, -1) for part in parts], 1)
    return rows.tobytes(), [model.cause(copy) for copy in range(model.copies)]


def _reset(
    held: Held, key: int, with_scored: bool, which: list[bool], wanted: list[bool], seeds: list[int]
) -> Outcome:
    model = held[key]
    model.wanted[:] = wanted
    model.reset(np.array(which), seeds)
    return _outcome(model, np.zeros(model.copies), model.terminated, with_scored)


def _step(
    held: Held, key: int, with_scored: bool, action: bytes, moving: list[bool], wanted: list[bool]
) -> Outcome:
    model = held[key]
    model.wanted[:] = wanted
    which = None if all(moving) else np.array(moving)
    _, rewards, _, truncated = model.step(np.frombuffer(action).reshape(model.action.shape), which)
    return _outcome(model, rewards, truncated, with_scored)


def _begin_again(held: Held, key: int) -> None:
    held[key].begin_again([])


def _close(held: Held, key: int) -> None:
    held.pop(key).close()


class MultiprocessModel(Model):
    """A model whose copies are divided between this process and some workers.

    Copies are independent, so the results do not depend on where each is stepped.

    Args:
        make: A function that returns a model with a given number of copies. It must be picklable.
        copies: The number of copies in all.
        workers: The processes that take a share, besides this one.
        training: Whether the model is for training. The workers then save time by not sending the
            state, the target and the errors, unless training needs them for time means.
    """

    def __init__(
        self, make: Callable[[int], Model], copies: int, workers: Sequence[Worker], training: bool
    ) -> None:
        processes = 1 + len(workers)
        edges = np.linspace(0, copies, processes + 1).astype(int).tolist()
        shares = [slice(start, stop) for start, stop in pairwise(edges)]
        self._own_share = shares[0]
        self._workers_shares = shares[1:]
        self._workers = workers
        self._key = next(_KEYS)
        self._held: Held = {}
        self._in_every_process(_make, lambda share: (make, share.stop - share.start, training))

        own = self._held[self._key]
        super().__init__(own.description, copies)
        self.deterministic = own.deterministic
        self.episode_steps = own.episode_steps
        self.hindcasting = own.hindcasting
        self.continuing = own.continuing
        self._with_scored = not training or own.description.means is not None
        self._state_shape = (copies, *own.state.shape[1:])

    def _in_every_process(
        self, function: Callable[..., Any], arguments: Callable[[slice], tuple[Any, ...]]
    ) -> list[Any]:
        """Run a function in all processes at once, and return their results in the copies' order.

        `arguments` gives a process's own arguments, from its slice of the copies.
        """
        for worker, share in zip(self._workers, self._workers_shares, strict=True):
            worker.ask(function, self._key, *arguments(share))
        own = function(self._held, self._key, *arguments(self._own_share))
        return [own, *(worker.answer() for worker in self._workers)]

    def _gather(self, outcomes: list[Outcome]) -> tuple[Array, Array]:
        """Unpack the processes' rows. Return the observations and rewards, and keep the rest."""
        rows = np.frombuffer(b"".join([data for data, _ in outcomes])).reshape(self.copies, -1)
        self._causes = [cause for _, causes in outcomes for cause in causes]
        observation_start = _FIRST_POINT_REWARD + self.point_rewards.shape[1]
        observation_stop = observation_start + self.observation[0].size
        self.terminated[:] = rows[:, _TERMINATED]
        self._truncated = rows[:, _TRUNCATED] > 0
        self.point_rewards = rows[:, _FIRST_POINT_REWARD:observation_start]
        self._scored = rows[:, observation_stop:]
        observations = rows[:, observation_start:observation_stop].reshape(self.observation.shape)
        return observations.copy(), rows[:, _REWARD].copy()

    def _prepare(self, seeds: Mapping[int, int | None]) -> None:
        which = [copy in seeds for copy in range(self.copies)]
        all_seeds = [seeds.get(copy) for copy in range(self.copies)]
        wanted = self.wanted.tolist()

        def arguments(share: slice) -> tuple[Any, ...]:
            return self._with_scored, which[share], wanted[share], all_seeds[share]

        self._first_observations, _ = self._gather(self._in_every_process(_reset, arguments))

    def _start(self, copy: int, seed: int | None) -> Array:
        return self._first_observations[copy]

    def _advance(self, action: Array) -> tuple[Array, Array]:
        moving = self.moving.tolist()
        wanted = self.wanted.tolist()

        def arguments(share: slice) -> tuple[Any, ...]:
            return self._with_scored, action[share].tobytes(), moving[share], wanted[share]

        return self._gather(self._in_every_process(_step, arguments))

    def step(self, action: Array, which: Array | None = None) -> tuple[Array, Array, Array, Array]:
        observation, reward, terminated, _ = super().step(action, which)
        return observation, reward, terminated, self._truncated

    def _scored_part(self, index: int) -> Array:
        """Return the state (0), the target (1) or the errors (2) from the end of the rows."""
        return np.split(self._scored, 3, axis=1)[index].reshape(self._state_shape)

    @property
    def state(self) -> Array:
        return self._scored_part(0)

    @property
    def target_now(self) -> Array:
        return self._scored_part(1)

    @property
    def errors(self) -> Array:
        return self._scored_part(2)

    def begin_again(self, restarts: Sequence[Restart | None]) -> None:
        """Forget the episodes so far. Only a Program has restart files, and none is shared out."""
        self._in_every_process(_begin_again, lambda _: ())

    def cause(self, copy: int) -> str:
        return self._causes[copy]

    @cached_property
    def control_rewards(self) -> Array:
        """The rewards for learners to subtract, which are the same in every process."""
        return self._held[self._key].control_rewards

    def close(self) -> None:
        if self._held:
            with suppress(RainError):  # the workers have gone already
                self._in_every_process(_close, lambda _: ())
            self._held.clear()
