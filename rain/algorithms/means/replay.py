"""TMAC's memory: each decision, with what followed it and the error of the visit that it was in."""

import math
from typing import NamedTuple

import numpy as np

from rain.algorithms.common.collector import columns
from rain.algorithms.means.responses import Responses
from rain.algorithms.means.visits import Visits
from rain.rollouts.model import Description
from rain.support.arrays import Array, mean_of_present

FOLDS = 2  # alternate visits, whose weather is independent
_REFRESH = 20  # decisions between two summaries of the memory
_VISITS_KEPT = 3  # to each season, at least; decisions are thinned to make room for them
_FEWEST_SLOTS = 200
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, and so miss no hour of the day
_OPEN = -1  # the number of a visit that has yet to end
_FORGOTTEN = 0.15  # the share of the visits, the earliest, whose policy was too different to use
_LUCKY = 2.0  # standard errors
#: A mean over few decisions is mostly weather, and feedback on the state would seem to mend it.
_DOUBT = 20.0


class _Season(NamedTuple):
    """What the recent visits to one season, of one part of the target, have shown."""

    columns: Array  # which values the part has
    folds: list[Array]  # the slots of each
    bias: Array  # (seed, point, value), or NaN where nothing is scored
    luck: Array  # the same, for the first fold less the second
    doubt: float


class Groups(NamedTuple):
    """Decisions in groups, each from one point and season. Arrays have (seed, group) first."""

    decisions: Array  # (..., fold, decision, field)
    bias: Array  # (..., value)
    luck: Array  # how much the weather raised the first fold's bias above the second's
    bias_weight: Array  # zero where nothing is scored
    weight: Array
    doubt: Array  # what to add to the steadiness, while the visits are few
    #: Shared by the groups whose bias is that of one season in one coarse cell; or else -1.
    pool: Array | None


def _renumbered(pools: Array) -> Array:
    """Return small numbers, which single precision holds exactly, and keep -1 as it is."""
    numbers = np.unique(pools, return_inverse=True)[1].reshape(pools.shape)
    return np.where(pools < 0, -1, numbers)


class MeanReplay:
    """A ring of slots, each of which holds one decision of every seed and point."""

    def __init__(
        self, visits: Visits, about: Description, size: int, steps: int, gamma: float
    ) -> None:
        self._visits = visits
        self._about = about
        seeds, points, values = visits.shape
        actions = len(about.actions)
        self.fields = columns(
            observation=len(about.observations),
            action=actions,
            noise=actions,
            half=1,  # which of the critic's two estimates it trains
            response=values,
        )
        memory = visits.means.weather.memory[visits.columns.any(0)]
        self._responses = Responses(visits.shape, memory.max(), gamma)
        self._horizon = self._responses.horizon
        self._capacity = max(size // points, _FEWEST_SLOTS, 4 * self._horizon)
        self._share_kept = self._capacity / (_VISITS_KEPT * about.mean_cycle + 2 * _REFRESH)
        slots = min(self._capacity, steps)
        parts = len(visits.columns)
        self.memory: dict[str, Array] = {
            "slots": np.zeros((slots, seeds, points, self.fields["response"].stop), np.float32),
            "slot_errors": np.zeros((slots, seeds, points, values), np.float32),
            "slot_steps": np.zeros(slots, int),
            "slot_seasons": np.zeros((slots, parts), int),
            "slot_visits": np.zeros((slots, parts), int),
            "slot_ends": np.zeros((slots, parts), int),  # the step at which its visit ended
            "stored": np.zeros(2, int),  # slots filled so far; and the same at the latest summary
        } | self._responses.memory
        self.forget_summary()

    @property
    def _stored(self) -> int:
        return int(self.memory["stored"][0])

    def _keeps(self, step: int) -> bool:
        return step * _GOLDEN % 1 < self._share_kept

    def _note_response(self, step: int) -> None:
        """Give the decision whose horizon has just ended its response."""
        self._responses.note(step, self._visits.response / self._visits.means.weather.noise)
        decided = step - self._horizon + 1
        if decided < 0:
            return
        episode_steps = self._about.episode_steps
        is_whole = self._about.continuing or decided // episode_steps == step // episode_steps
        response = self._responses.surprise(decided) if is_whole else None
        if not self._keeps(decided):
            return
        recent = np.arange(max(self._stored - self._horizon, 0), self._stored) % self._capacity
        (slot,) = recent[self.memory["slot_steps"][recent] == decided]
        if response is None:  # with no noise, the critic learns no sensitivity from it
            self.memory["slots"][slot, ..., self.fields["noise"]] = 0.0
        else:
            self.memory["slots"][slot, ..., self.fields["response"]] = response

    def note(self, step: int, observation: Array, action: Array, noise: Array) -> None:
        """Keep the decision that `visits` has just noted. The action is that without its noise."""
        memory, visits = self.memory, self._visits
        if self._keeps(step):
            slot = self._stored % self._capacity
            half = np.full((*visits.shape[:2], 1), self._stored % 2)
            memory["slots"][slot] = np.concatenate(
                [observation, action, noise, half, np.zeros(visits.shape)], -1
            )
            memory["slot_steps"][slot] = step
            memory["slot_seasons"][slot] = visits.seasons
            memory["slot_visits"][slot] = _OPEN
            memory["stored"][0] += 1
        self._note_response(step)
        for visit in visits.ended:
            is_its_own = (memory["slot_seasons"][:, visit.part] == visit.season) & (
                memory["slot_visits"][:, visit.part] == _OPEN
            )
            own = visits.columns[visit.part]
            errors = memory["slot_errors"]
            errors[is_its_own] = np.where(own, visit.error, errors[is_its_own])
            memory["slot_visits"][is_its_own, visit.part] = visit.number
            memory["slot_ends"][is_its_own, visit.part] = step
        if step % _REFRESH == 0:
            memory["stored"][1] = self._stored

    def _season(self, part: int, season: int, usable: Array, summary_step: int) -> _Season | None:
        """Sum up the visits that had ended by some step, all but the earliest."""
        memory, visits = self.memory, self._visits
        numbers = memory["slot_visits"][usable, part]
        has_ended = (numbers != _OPEN) & (memory["slot_ends"][usable, part] <= summary_step)
        is_used = has_ended & (memory["slot_seasons"][usable, part] == season)
        if not is_used.any():
            return None
        is_used &= numbers >= int(_FORGOTTEN * (numbers[is_used].max() + 1))
        folds = [usable[is_used & (numbers % FOLDS == fold)] for fold in range(FOLDS)]
        folds = [slots if len(slots) else usable[is_used] for slots in folds]
        first, second = (mean_of_present(memory["slot_errors"][x].astype(float)) for x in folds)
        decisions = len(np.unique(numbers[is_used])) * visits.memory["visit_lengths"][part, season]
        weather = visits.means.weather
        # Any more than this is the mark of a change of policy, rather than of luck.
        most_luck = _LUCKY * 2 * weather.noise / math.sqrt(decisions)
        return _Season(
            visits.columns[part],
            folds,
            mean_of_present(np.array([first, second])),
            np.clip(first - second, -most_luck, most_luck),
            _DOUBT * weather.memory[visits.columns[part]].max() / decisions,
        )

    def _summarise(self, summary_step: int) -> None:
        """Use only what was known at some step, so that a resumed run finds the same."""
        stored = int(self.memory["stored"][1])
        # The oldest slots are left out, since they will be overwritten before the next summary.
        usable = np.arange(max(stored - self._capacity + _REFRESH, 0), stored) % self._capacity
        visited = np.argwhere(self._visits.memory["visit_counts"]).tolist()
        found = [self._season(part, season, usable, summary_step) for part, season in visited]
        seasons = [each for each in found if each]
        folds = [slots for each in seasons for slots in each.folds]
        self._summary_step = summary_step
        self._slots = np.concatenate(folds) if folds else np.zeros(0, int)
        self._counts = np.array([len(slots) for slots in folds], int).reshape(-1, FOLDS)
        self._firsts = self._counts.cumsum().reshape(-1, FOLDS) - self._counts
        self._seasons = {
            name: np.array([getattr(each, name) for each in seasons])
            for name in ("columns", "bias", "luck", "doubt")
        }

    def forget_summary(self) -> None:
        """Call it when the memory has been replaced."""
        self._summary_step = -1

    def _rows(self, slots: Array, points: Array) -> Array:
        """Return what some slots hold for some points. Both have the seeds first."""
        seeds, count, _ = self._visits.shape
        seed = np.arange(seeds).reshape(-1, *[1] * (slots.ndim - 1))
        table = self.memory["slots"].reshape(-1, self.fields["response"].stop)
        return table.take((slots * seeds + seed) * count + points, 0)

    def decisions(self, uniform: Array) -> Array | None:
        """Draw (seed, row, field) for the critic, from (seed, row) numbers in [0, 1)."""
        last = self._stored - self._horizon
        first = max(self._stored - self._capacity, last // 4)
        if last <= 0:
            return None
        points = self._visits.shape[1]
        drawn = (uniform * ((last - first) * points)).astype(np.intp)
        return self._rows((first + drawn // points) % self._capacity, drawn % points)

    def groups(self, step: int, uniform: Array) -> Groups | None:
        """Draw groups of decisions for the actor, once a visit has ended.

        `uniform` is (seed, group, number): one number for the season, one for the point, and one
        for each decision.
        """
        summary_step = step - step % _REFRESH
        if self._summary_step != summary_step:
            self._summarise(summary_step)
        has_trained_critic = step >= 2 * self._responses.first_known
        if not (len(self._slots) and has_trained_critic):
            return None
        seeds, points, _ = self._visits.shape
        drawn = uniform[..., 0] * len(self._slots)  # so that longer seasons are drawn more often
        season = np.searchsorted(self._firsts[:, 0], drawn, "right") - 1
        point = (uniform[..., 1] * points).astype(np.intp)
        within = uniform[..., 2:].reshape(*season.shape, FOLDS, -1)
        places = self._firsts[season][..., None] + within * self._counts[season][..., None]
        at = season, np.arange(seeds)[:, None], point
        bias = self._seasons["bias"][at]
        weight = self._visits.weights[point] * self._seasons["columns"][season]
        bias_weight = np.where(np.isnan(bias), 0.0, weight)
        pool = None
        if (cells := self._visits.coarse_cells) is not None:
            is_coarse = cells[point] >= 0
            pool = np.where(is_coarse, cells[point] * len(self._counts) + season[..., None], -1)
            pool = _renumbered(pool)
            if (self._visits.weights * (cells < 0)).any():
                # A point's weather hardly shows in a coarse cell, so the finer fields guard that.
                weight = np.where(is_coarse, 0.0, weight)
        return Groups(
            self._rows(self._slots[places.astype(np.intp)], point[..., None, None]),
            np.nan_to_num(bias),
            np.nan_to_num(self._seasons["luck"][at]),
            bias_weight,
            weight,
            self._seasons["doubt"][season],
            pool,
        )
