"""A model whose copies are divided between this process and some workers."""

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

_KEYS = count()
Held = dict[Any, Model]


def _make(held: Held, key: int, make: Callable[[int], Model], copies: int, training: bool) -> None:
    held[key] = make(copies).for_training().continued() if training else make(copies)


def _outcome(model: Model, rewards: Array, truncated: Array, scored: bool) -> tuple[Any, ...]:
    """Return the bytes of a row for each copy, which are quick to send; and any failures."""
    parts = [rewards, model.terminated, truncated, model.point_rewards, model.observation]
    parts += [model.state, model.target_now, model.errors] if scored else []
    rows = np.concatenate([part.reshape(model.copies, -1) for part in parts], 1)
    return rows.tobytes(), [model.cause(copy) for copy in range(model.copies)]


def _reset(held: Held, key: int, scored: bool, rows: list[list[Any]]) -> tuple[Any, ...]:
    model, (which, wanted, seeds) = held[key], zip(*rows, strict=True)
    model.wanted[:] = wanted
    model.reset(np.array(which), seeds)
    return _outcome(model, np.zeros(model.copies), model.terminated, scored)


def _step(
    held: Held, key: int, scored: bool, action: bytes, moving: list[bool], wanted: list[bool]
) -> tuple[Any, ...]:
    model = held[key]
    model.wanted[:], which = wanted, None if all(moving) else np.array(moving)
    _, rewards, _, truncated = model.step(np.frombuffer(action).reshape(model.action.shape), which)
    return _outcome(model, rewards, truncated, scored)


def _begin_again(held: Held, key: int) -> None:
    held[key].begin_again([])


def _close(held: Held, key: int) -> None:
    held.pop(key).close()


class SharedOut(Model):
    """Copies share nothing, so where each is stepped makes no difference to it.

    `make` must be picklable. In `training`, what is scored is sent only if it is time means.
    """

    def __init__(
        self, make: Callable[[int], Model], copies: int, workers: Sequence[Worker], training: bool
    ) -> None:
        ends = np.linspace(0, copies, len(workers) + 2).astype(int).tolist()
        self._own, *self._theirs = (slice(*pair) for pair in pairwise(ends))
        self._workers, self._key, self._scored = workers, next(_KEYS), not training
        self._held: Held = {}
        self._everywhere(_make, lambda part: (make, part.stop - part.start, training))
        own = self._held[self._key]
        super().__init__(own.description, copies)
        for name in ("deterministic", "episode_steps", "hindcasting", "continuing"):
            setattr(self, name, getattr(own, name))
        self._scored |= own.description.means is not None
        self._state_shape = copies, *own.state.shape[1:]

    def _everywhere(
        self, function: Callable[..., Any], arguments: Callable[[slice], tuple[Any, ...]]
    ) -> list[Any]:
        for worker, part in zip(self._workers, self._theirs, strict=True):
            worker.ask(function, self._key, *arguments(part))
        own = function(self._held, self._key, *arguments(self._own))
        return [own, *(worker.answer() for worker in self._workers)]

    def _gather(self, outcomes: list[Any]) -> tuple[Array, Array]:
        """Return the observations and the rewards, and keep the rest."""
        found = np.frombuffer(b"".join([each[0] for each in outcomes])).reshape(self.copies, -1)
        self._causes = [cause for each in outcomes for cause in each[1]]
        first = 3 + self.point_rewards.shape[1]
        last = first + self.observation[0].size
        self.terminated[:], self._truncated = found[:, 1], found[:, 2] > 0
        self.point_rewards, self._scoring = found[:, 3:first], found[:, last:]
        return found[:, first:last].reshape(self.observation.shape).copy(), found[:, 0].copy()

    def _prepare(self, seeds: Mapping[int, int | None]) -> None:
        rows = [[c in seeds, bool(self.wanted[c]), seeds.get(c)] for c in range(self.copies)]
        self._first = self._gather(self._everywhere(_reset, lambda at: (self._scored, rows[at])))[0]

    def _start(self, copy: int, seed: int | None) -> Array:
        return self._first[copy]

    def _advance(self, action: Array) -> tuple[Array, Array]:
        moving, wanted = self.moving.tolist(), self.wanted.tolist()

        def arguments(at: slice) -> tuple[Any, ...]:
            return self._scored, action[at].tobytes(), moving[at], wanted[at]

        return self._gather(self._everywhere(_step, arguments))

    def step(self, action: Array, which: Array | None = None) -> tuple[Array, Array, Array, Array]:
        return *super().step(action, which)[:3], self._truncated

    def _scoring_part(self, number: int) -> Array:
        return np.split(self._scoring, 3, axis=1)[number].reshape(self._state_shape)

    @property
    def state(self) -> Array:
        return self._scoring_part(0)

    @property
    def target_now(self) -> Array:
        return self._scoring_part(1)

    @property
    def errors(self) -> Array:
        return self._scoring_part(2)

    def begin_again(self, restarts: Sequence[Restart | None]) -> None:
        """Programs are never shared out, so there are no files."""
        self._everywhere(_begin_again, lambda _: ())

    def cause(self, copy: int) -> str:
        return self._causes[copy]

    @cached_property
    def control_rewards(self) -> Array:
        """Those of any of its parts."""
        return self._held[self._key].control_rewards

    def close(self) -> None:
        if self._held:
            with suppress(RainError):  # the workers have gone already
                self._everywhere(_close, lambda _: ())
            self._held.clear()
