"""TMAC's replay buffer, which keeps each decision with its response and its visit's error."""

import math
from typing import NamedTuple

import numpy as np

from rain.algorithms.common.collector import columns
from rain.algorithms.means.responses import Responses
from rain.algorithms.means.visits import Visit, Visits
from rain.config.shipped import FEWEST_SLOTS
from rain.rollouts.description import Description
from rain.support.arrays import Array, mean_of_present

FOLDS = 2  # alternate visits, whose weather is independent
_REFRESH = 20  # decisions between two summaries of the memory
_VISITS_KEPT = 3  # to each season, at least; decisions are thinned to make room for them
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, and so miss no hour of the day
_OPEN = -1  # the number of a visit that has yet to end
_FORGOTTEN = 0.15  # the share of the visits, the earliest, whose policy was too different to use
#: A mean over this many points has so little weather that a single visit measures its bias.
_MANY_POINTS = 100
_MOST_LUCK = 2.0  # standard errors by which the weather alone may set two folds apart
#: The steadiness rises by this over the number of the model's memories that the visits span. A mean
#: over few decisions is mostly weather, and feedback on the state would seem to mend it.
_DOUBT = 20.0


class _Season(NamedTuple):
    """What the recent visits to one season, of one part of the target, have shown."""

    columns: Array  # which values the part has
    folds: list[Array]  # the slots of each
    bias: Array  # (seed, point, value), or NaN where nothing is scored
    luck: Array  # in the same shape: the first fold's bias less the second's
    doubt: float  # what to add to the steadiness


class Groups(NamedTuple):
    """Decisions in groups, each from one point and season. Arrays have (seed, group) first."""

    decisions: Array  # (..., fold, decision, field)
    bias: Array  # (..., value)
    luck: Array  # how much the weather raised the first fold's bias above the second's
    bias_weight: Array  # of each value's squared bias; zero where nothing is scored
    weight: Array  # of each value in the penalty on fluctuations
    doubt: Array  # what to add to the steadiness, while the visits are few
    #: Shared by the groups whose bias is that of one season in one coarse cell; or else -1.
    pool: Array | None


def _renumbered(pools: Array) -> Array:
    """Renumber pools with small numbers, which float32 holds exactly. Keep -1 as it is."""
    numbers = np.unique(pools, return_inverse=True)[1].reshape(pools.shape)
    return np.where(pools < 0, -1, numbers)


def _parts_without_weather(visits: Visits) -> Array:
    """Return, for each part, whether all of its observations are means over many points."""
    cells = visits.coarse_cells
    if cells is None:
        return np.zeros(len(visits.columns), bool)
    _, places, sizes = np.unique(cells, return_inverse=True, return_counts=True)
    is_wide = (cells >= 0) & (sizes[places].reshape(cells.shape) >= _MANY_POINTS)
    has_weather = ~is_wide & (visits.weights > 0)
    values_with_weather = (visits.columns & has_weather.any(0)).sum(1)
    return values_with_weather == 0


class MeanReplay:
    """A ring of slots, each of which holds one decision of every seed and point."""

    def __init__(
        self, visits: Visits, description: Description, size: int, steps: int, gamma: float
    ) -> None:
        self._visits = visits
        self._description = description
        seeds, points, values = visits.shape
        actions = len(description.actions)
        self.fields = columns(
            observation=len(description.observations),
            action=actions,
            noise=actions,
            half=1,  # which of the critic's two estimates it trains
            response=values,
        )
        is_scored = visits.columns.any(0)
        longest_memory = visits.means.weather.memory[is_scored].max()  # in decisions
        self._responses = Responses(visits.shape, longest_memory, gamma)
        self._horizon = self._responses.horizon
        self._capacity = max(size // points, FEWEST_SLOTS, 4 * self._horizon)
        self._share_kept = self._capacity / (_VISITS_KEPT * description.mean_cycle + 2 * _REFRESH)
        self._needs_one_visit = _parts_without_weather(visits)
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

    def filled_slots(self) -> dict[str, Array]:
        """Return the large arrays of `memory`, without the slots that are still empty."""
        return {name: self.memory[name][: self._stored] for name in ("slots", "slot_errors")}

    def _keeps(self, step: int) -> bool:
        """Whether a decision is stored. They are thinned evenly if a year's would not fit."""
        return step * _GOLDEN % 1 < self._share_kept

    def _store_response(self, step: int) -> None:
        """Give the decision whose horizon has just ended its response."""
        self._responses.record(step, self._visits.response / self._visits.means.weather.noise)
        decided = step - self._horizon + 1
        if decided < 0:
            return
        episode_steps = self._description.episode_steps
        in_one_episode = decided // episode_steps == step // episode_steps
        is_unbroken = self._description.continuing or in_one_episode
        response = self._responses.surprise(decided) if is_unbroken else None
        if not self._keeps(decided):
            return
        recent = np.arange(max(self._stored - self._horizon, 0), self._stored) % self._capacity
        (slot,) = recent[self.memory["slot_steps"][recent] == decided]
        if response is None:  # with no noise, the critic learns no sensitivity from it
            self.memory["slots"][slot, ..., self.fields["noise"]] = 0.0
        else:
            self.memory["slots"][slot, ..., self.fields["response"]] = response

    def record(self, step: int, observation: Array, action: Array, noise: Array) -> None:
        """Keep the decision that `visits` has just recorded. `action` is without its noise."""
        if self._keeps(step):
            self._store(step, observation, action, noise)
        self._store_response(step)
        for visit in self._visits.ended:
            self._close_visit(step, visit)
        if step % _REFRESH == 0:
            self.memory["stored"][1] = self._stored

    def _store(self, step: int, observation: Array, action: Array, noise: Array) -> None:
        """Write a decision over the oldest. Its response and its visit's error come later."""
        memory = self.memory
        seeds, points, values = self._visits.shape
        slot = self._stored % self._capacity
        half = np.full((seeds, points, 1), self._stored % 2)
        response = np.zeros((seeds, points, values))
        memory["slots"][slot] = np.concatenate([observation, action, noise, half, response], -1)
        memory["slot_steps"][slot] = step
        memory["slot_seasons"][slot] = self._visits.seasons
        memory["slot_visits"][slot] = _OPEN
        memory["stored"][0] += 1

    def _close_visit(self, step: int, visit: Visit) -> None:
        """Give the error of a visit that has ended to each of its decisions."""
        memory = self.memory
        in_season = memory["slot_seasons"][:, visit.part] == visit.season
        is_open = memory["slot_visits"][:, visit.part] == _OPEN
        in_visit = in_season & is_open
        in_part = self._visits.columns[visit.part]
        errors = memory["slot_errors"]
        errors[in_visit] = np.where(in_part, visit.error, errors[in_visit])
        memory["slot_visits"][in_visit, visit.part] = visit.number
        memory["slot_ends"][in_visit, visit.part] = step

    def _season(self, part: int, season: int, usable: Array, summary_step: int) -> _Season | None:
        """Sum up a season's visits that had ended by `summary_step`, leaving out the earliest."""
        memory = self.memory
        visits = self._visits
        numbers = memory["slot_visits"][usable, part]
        has_ended = (numbers != _OPEN) & (memory["slot_ends"][usable, part] <= summary_step)
        is_used = has_ended & (memory["slot_seasons"][usable, part] == season)
        if not is_used.any():
            return None
        visit_count = numbers[is_used].max() + 1
        first_used = int(_FORGOTTEN * visit_count)
        if self._needs_one_visit[part]:
            # G misses slow and distant effects, so the older a visit is, the worse it predicts.
            first_used = visit_count - 1
        is_used &= numbers >= first_used

        folds = []
        for fold in range(FOLDS):
            slots = usable[is_used & (numbers % FOLDS == fold)]
            if not len(slots):  # a single visit has to serve as both folds
                slots = usable[is_used]
            folds.append(slots)
        first, second = (
            mean_of_present(memory["slot_errors"][slots].astype(float)) for slots in folds
        )

        decisions = len(np.unique(numbers[is_used])) * visits.memory["visit_lengths"][part, season]
        weather = visits.means.weather
        # Any more than this is the mark of a change of policy, rather than of luck.
        most_luck = _MOST_LUCK * 2 * weather.noise / math.sqrt(decisions)
        return _Season(
            columns=visits.columns[part],
            folds=folds,
            bias=mean_of_present(np.array([first, second])),
            luck=np.clip(first - second, -most_luck, most_luck),
            doubt=_DOUBT * weather.memory[visits.columns[part]].max() / decisions,
        )

    def _summarise(self, summary_step: int) -> None:
        """Sum up every season from what was known at one step, so that a resumed run agrees."""
        stored = int(self.memory["stored"][1])
        # The oldest slots are left out, since they will be overwritten before the next summary.
        usable = np.arange(max(stored - self._capacity + _REFRESH, 0), stored) % self._capacity
        visited = np.argwhere(self._visits.memory["visit_counts"]).tolist()
        found = [self._season(part, season, usable, summary_step) for part, season in visited]
        seasons = [each for each in found if each]
        folds = [slots for each in seasons for slots in each.folds]
        self._summary_step = summary_step
        # The slots of all folds lie end to end, with a count and a start for each (season, fold).
        self._slots = np.concatenate(folds) if folds else np.zeros(0, int)
        self._counts = np.array([len(slots) for slots in folds], int).reshape(-1, FOLDS)
        self._starts = self._counts.cumsum().reshape(-1, FOLDS) - self._counts
        self._seasons = {
            name: np.array([getattr(each, name) for each in seasons])
            for name in ("columns", "bias", "luck", "doubt")
        }

    def forget_summary(self) -> None:
        """Discard the summary of the seasons, which is stale once `memory` has been restored."""
        self._summary_step = -1

    def _rows(self, slots: Array, points: Array) -> Array:
        """Return what the given slots hold for the given points. Both have the seeds first."""
        seeds, point_count, _ = self._visits.shape
        other_axes = (1,) * (slots.ndim - 1)
        seed = np.arange(seeds).reshape(seeds, *other_axes)
        table = self.memory["slots"].reshape(-1, self.fields["response"].stop)
        return table.take((slots * seeds + seed) * point_count + points, 0)

    def sample_decisions(self, uniform: Array) -> Array | None:
        """Draw (seed, row, field) for the critic, from (seed, row) numbers in [0, 1)."""
        last = self._stored - self._horizon  # later decisions have no response yet
        first = max(self._stored - self._capacity, last // 4)  # the earliest quarter is left out
        if last <= 0:
            return None
        points = self._visits.shape[1]
        drawn = (uniform * ((last - first) * points)).astype(np.intp)
        return self._rows((first + drawn // points) % self._capacity, drawn % points)

    def sample_groups(self, step: int, uniform: Array) -> Groups | None:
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
        season = np.searchsorted(self._starts[:, 0], drawn, "right") - 1
        point = (uniform[..., 1] * points).astype(np.intp)
        within = uniform[..., 2:].reshape(*season.shape, FOLDS, -1)
        places = self._starts[season][..., None] + within * self._counts[season][..., None]
        of_group = (season, np.arange(seeds)[:, None], point)
        bias = self._seasons["bias"][of_group]
        weight = self._visits.weights[point] * self._seasons["columns"][season]
        bias_weight = np.where(np.isnan(bias), 0.0, weight)
        pool = None
        cells = self._visits.coarse_cells
        if cells is not None:
            is_coarse = cells[point] >= 0
            pool = np.where(is_coarse, cells[point] * len(self._counts) + season[..., None], -1)
            pool = _renumbered(pool)
            has_finer_fields = self._visits.weights[cells < 0].any()
            if has_finer_fields:
                # A point's weather hardly shows in a coarse cell, so the finer fields guard that.
                weight = np.where(is_coarse, 0.0, weight)
        return Groups(
            decisions=self._rows(self._slots[places.astype(np.intp)], point[..., None, None]),
            bias=np.nan_to_num(bias),
            luck=np.nan_to_num(self._seasons["luck"][of_group]),
            bias_weight=bias_weight,
            weight=weight,
            doubt=self._seasons["doubt"][season],
            pool=pool,
        )
