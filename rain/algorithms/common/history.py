"""What has happened to each seed of a run: its episodes, its evaluations and any failure."""

import logging
import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rain.config.seeds import format_seeds
from rain.scoring.controllers import CONSTANT
from rain.support.arrays import Array
from rain.support.errors import RainError
from rain.support.wording import counted

logger = logging.getLogger(__name__)

COLUMNS = ("seed", "episode", "step", "train_return", "eval_return", "eval_step", "status")


class Change(NamedTuple):
    """A setting that was changed when a run was resumed."""

    step: int
    setting: str
    old: Any
    new: Any


class History:
    """The record of a run's training, for all of its seeds.

    Lists are indexed by a seed's position in `seeds`. Returns are the environment's own, unscaled.
    """

    def __init__(self, seeds: Sequence[int]) -> None:
        self.seeds = list(seeds)
        self.steps = 0
        self.episodes: list[list[tuple[int, float]]] = [[] for _ in seeds]  # last step, return
        self.evaluations: dict[int, list[float]] = {}  # by step; step 0 is the untrained policy
        self.metrics: dict[int, dict[str, list[float]]] = {}  # by step, then by name
        self.clock: dict[int, float] = {}  # the Unix time at some steps
        self.failures: dict[int, tuple[int, str]] = {}  # by seed: step, reason
        self.retries: dict[int, int] = {}  # by seed: how often it went on after its model failed
        self.rungs: dict[int, str] = {}  # by seed: the kind of policy that was chosen, if any was
        self.remarks: dict[int, list[str]] = {}  # by seed: what a user should be told
        self.changes: list[Change] = []
        self.active = np.ones(len(seeds), bool)

    def position(self, seed: int | None) -> int:
        """Return where a seed (default: the first) lies on the seed axis."""
        if seed is not None and seed not in self.seeds:
            raise RainError(
                f"The run has no seed {seed}; it has {format_seeds(tuple(self.seeds))}."
            )
        return 0 if seed is None else self.seeds.index(seed)

    def moment(self, position: int) -> tuple[int, int]:
        """Return the seed at a position and the step, from which its random numbers follow."""
        return self.seeds[position], self.steps

    @property
    def ends_with_constants(self) -> bool:
        """Whether every seed has chosen the calibrated constants as its result."""
        return all(self.rungs.get(seed) == CONSTANT for seed in self.seeds)

    @property
    def episode_counts(self) -> list[int]:
        """How many episodes each seed has finished."""
        return [len(episodes) for episodes in self.episodes]

    @property
    def final_returns(self) -> Array:
        """Each seed's latest noise-free return, or NaN if it has failed."""
        latest = self.evaluations[max(self.evaluations)] if self.evaluations else math.nan
        return np.where(self.active, latest, math.nan)

    @property
    def last_training_returns(self) -> Array:
        """Each seed's latest training return, or NaN if it has failed or has none."""
        latest = [episodes[-1][1] if episodes else math.nan for episodes in self.episodes]
        return np.where(self.active, latest, math.nan)

    def end_episodes(self, ended: Array, returns: Array) -> None:
        """Record the episodes that the current step ended."""
        for index in np.flatnonzero(ended & self.active).tolist():
            self.episodes[index].append((self.steps, float(returns[index])))

    def fail(self, reasons: Mapping[int, str]) -> None:
        """Stop the seeds at these positions, and say so. The others carry on."""
        for index, reason in reasons.items():
            if self.active[index]:
                self.active[index] = False
                self.failures[self.seeds[index]] = (self.steps, reason)
                logger.warning(
                    "Seed %d failed at step %d: %s.", self.seeds[index], self.steps, reason
                )

    def remarks_on(self, seed: int) -> list[str]:
        """Return all that a user should be told of a seed's training, but for a failure."""
        tries = self.retries.get(seed, 0)
        said = (
            [f"It tried again {counted(tries, 'time')}, after its model failed."] if tries else []
        )
        for step, setting, old, new in self.changes:
            said.append(f"At step {step:,}, {setting} changed from {old} to {new}.")
        return self.remarks.get(seed, []) + said

    def remarks_by_seeds(self) -> list[str]:
        """Return those remarks as a line for each group of seeds that has the same."""
        groups: dict[str, list[int]] = {}
        for seed in self.seeds:
            groups.setdefault(" ".join(self.remarks_on(seed)), []).append(seed)
        return [
            f"{'Seeds' if len(seeds) > 1 else 'Seed'} {format_seeds(tuple(seeds))}: {said}"
            for said, seeds in groups.items()
            if said
        ]

    def training_curves(self) -> tuple[Array, Array]:
        """Return steps and (seed, step) training returns, on a shared grid if episodes vary."""
        most_episodes = max(self.episodes, key=len)
        steps = np.array([step for step, _ in most_episodes], int)
        curves = np.full((len(self.seeds), len(steps)), np.nan)
        for curve, seed, episodes in zip(curves, self.seeds, self.episodes, strict=True):
            if episodes:
                ends, returns = zip(*episodes, strict=True)
                # A failed seed's curve stops. Any other's holds its last value.
                after_the_end = np.nan if seed in self.failures else None
                curve[:] = np.interp(steps, ends, returns, right=after_the_end)
        return steps, curves

    def evaluation_curves(self) -> tuple[Array, Array]:
        """Return steps and (seed, step) noise-free returns. Step 0 is the untrained policy."""
        steps = np.array(list(self.evaluations))
        returns = np.array(list(self.evaluations.values())).T
        return steps, returns

    def rows(self) -> list[dict[str, Any]]:
        """Return the rows of episodes.csv. An evaluation goes on the last episode before it."""
        table = []
        for index in range(len(self.seeds)):
            table += self._rows_of_seed(index)
        return table

    def _rows_of_seed(self, index: int) -> list[dict[str, Any]]:
        seed = self.seeds[index]
        has_failed = seed in self.failures
        failed_at = self.failures[seed][0] if has_failed else math.inf
        episodes = self.episodes[index]
        if not episodes and not has_failed:  # its evaluation still needs a row
            episodes = [(self.steps, math.nan)]

        rows: list[dict[str, Any]] = [
            {"seed": seed, "episode": number, "step": step, "train_return": total, "status": "ok"}
            for number, (step, total) in enumerate(episodes, start=1)
        ]
        ends = [step for step, _ in episodes]
        for step, returns in self.evaluations.items():
            finished = bisect_right(ends, step)
            if finished and step < failed_at:
                rows[finished - 1].update(eval_return=returns[index], eval_step=step)
        if has_failed:
            rows.append(
                {"seed": seed, "episode": len(rows) + 1, "step": failed_at, "status": "failed"}
            )
        return rows

    @property
    def metric_names(self) -> list[str]:
        """The name of every metric that has been measured, in the order first seen."""
        return list(dict.fromkeys(name for measured in self.metrics.values() for name in measured))

    def metric_rows(self) -> list[dict[str, Any]]:
        """Return the rows of metrics.csv, which leave out the seeds that were not learning."""
        rows = []
        for index, seed in enumerate(self.seeds):
            for step, measured in self.metrics.items():
                values = {name: by_seed[index] for name, by_seed in measured.items()}
                if not all(math.isnan(value) for value in values.values()):
                    rows.append({"seed": seed, "step": step} | values)
        return rows

    def snapshot(self) -> dict[str, Any]:
        """Return a copy, in types that JSON keeps."""
        return {
            "seeds": self.seeds,
            "steps": self.steps,
            "episodes": [list(episodes) for episodes in self.episodes],
            "evaluations": list(self.evaluations.items()),
            "metrics": list(self.metrics.items()),
            "clock": list(self.clock.items()),
            "failures": [[seed, *failure] for seed, failure in self.failures.items()],
            "retries": list(self.retries.items()),
            "rungs": list(self.rungs.items()),
            "remarks": [[seed, list(said)] for seed, said in self.remarks.items()],
            "changes": list(self.changes),
        }

    def restore(self, saved: Mapping[str, Any]) -> "History":
        """Take on the contents of a snapshot."""
        self.steps = saved["steps"]
        self.episodes = [[(step, total) for step, total in each] for each in saved["episodes"]]
        self.evaluations = dict(saved["evaluations"])
        self.metrics = dict(saved["metrics"])
        self.clock = dict(saved["clock"])
        self.failures = {seed: (step, reason) for seed, step, reason in saved["failures"]}
        self.retries = dict(saved.get("retries", ()))
        self.rungs = dict(saved.get("rungs", ()))
        self.remarks = {seed: list(said) for seed, said in saved.get("remarks", ())}
        self.changes = [Change(*each) for each in saved.get("changes", ())]
        self.active[:] = [seed not in self.failures for seed in self.seeds]
        return self

    @classmethod
    def from_snapshot(cls, saved: Mapping[str, Any]) -> "History":
        """Return the history that a snapshot holds."""
        return cls(saved["seeds"]).restore(saved)
