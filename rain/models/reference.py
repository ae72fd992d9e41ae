"""A problem's target through time, and the states of it that episodes start from."""

import numpy as np

from rain.models.problem import Problem
from rain.models.rollout import is_evaluation
from rain.support.arrays import Array
from rain.support.errors import RainError

HELD_OUT = 0.2  # of a trajectory, at its end
_GOLDEN = 2_654_435_769  # 2^32 over the golden ratio: consecutive seeds spread evenly


class Reference:
    """`rows` has time first: a row for each decision, or with hindcasts, for each model step."""

    def __init__(self, problem: Problem, rows: Array) -> None:
        self.rows, self.problem, self.notice = rows, problem, ""
        if problem.target is not None and (np.isinf(rows).any() or np.isnan(rows).all()):
            raise RainError(
                "'target' needs finite values, with NaN only where nothing is to be scored."
            )
        steps = problem.episode_steps
        self._free = self._held_out = self._hindcasts = np.zeros(1, int)
        if problem.hindcast:
            self._divide(problem.hindcast.steps * problem.substeps, steps * problem.substeps)
        elif len(rows) == steps + 1:
            self.rows = rows[1:]  # the first is the initial state, which is not scored
        elif steps % len(rows):
            raise RainError(
                f"'target' has {len(rows)} times, and an episode {steps} steps. Give one for each "
                "step, or for each step of a cycle that divides the episode, or set 'hindcast'."
            )

    def _divide(self, hindcast: int, free_run: int) -> None:
        """Keep the end of a long trajectory for evaluation, and find where episodes can start."""
        times = len(self.rows)
        whole = np.flatnonzero(np.isfinite(self.rows).reshape(times, -1).all(1))
        assert self.problem.hindcast
        whole = whole[whole % self.problem.hindcast.every == 0]
        if self.problem.hindcast.cyclic:
            self._hindcasts, self._free, self._held_out = whole, whole[:1], whole[:1]
        elif times <= max(hindcast, free_run):
            raise RainError(
                f"'target' has {times} times, and an episode needs {max(hindcast, free_run) + 1}: "
                "its first state, then one for each model step. Shorten the episodes, or if the "
                "trajectory is a cycle, say rain.Hindcast(cyclic=True)."
            )
        else:
            split = times - max(int(HELD_OUT * times), free_run + 1)
            if split <= max(hindcast, free_run):
                split = times
                self.notice = "The trajectory is too short to hold any out: evaluation has seen it."
            self._hindcasts, self._free = (whole[whole + n < split] for n in (hindcast, free_run))
            later = whole[(whole >= split) & (whole + free_run < times)]
            self._held_out = later if split < times else self._free
        if not all(map(len, (self._hindcasts, self._free, self._held_out))):
            raise RainError(
                "A hindcast starts from a whole state, and too few times of 'target' have no NaN."
            )

    @property
    def has_one_start(self) -> bool:
        """Whether every free run starts at the same time."""
        return len({*self._free, *self._held_out}) == 1

    def start(self, seed: int, hindcast: bool = False) -> int:
        """Return the row that an episode starts from. Only evaluation's may be held out."""
        rows = (
            self._hindcasts if hindcast else self._held_out if is_evaluation(seed) else self._free
        )
        return int(rows[(seed * _GOLDEN % 2**32) * len(rows) >> 32])

    def require_at(self, start: int, state: Array) -> None:
        """Raise unless a program, which must set its own state, has begun at a row."""
        row = self.rows[start]
        if not np.allclose(state, row, 1e-4, 1e-4 * abs(row).max()):
            raise RainError(
                f"The program's first call is not row {start} of 'target'. For a hindcast it must "
                "start there itself: from rain_start(), or from an input with {start} in its path."
            )

    def at(self, start: int, step: int) -> Array:
        """Return what decision `step`, from 1, is scored against: NaN past a trajectory's end."""
        hindcast, count = self.problem.hindcast, self.problem.substeps
        if hindcast is None:
            return self.rows[(step - 1) % len(self.rows)]
        last = start + step * count
        if last >= len(self.rows) and not hindcast.cyclic:
            return np.full_like(self.rows[0], np.nan)
        if count == 1:
            return self.rows[last % len(self.rows)]
        return self.rows.take(range(last - count + 1, last + 1), 0, mode="wrap").mean(0)
