"""The settled climate: when a run counts as settled, its error, and offsets that lower that."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rain.rollouts.model import Description, Model
from rain.rollouts.rollout import FIRST_SPARE_EPISODE, Episodes, play
from rain.support.arrays import Array, mean_of_present
from rain.support.errors import RainError

SETTLED, LONG = 3, 10  # episodes after which a run is taken to have settled; and to show no drift
_WEATHER_WINDOW = 4  # episodes
_SHARES_TO_ADJUST = 5  # a run of a given length adjusts for one of so many
_FEWEST_STEPS = 3
_BLOCKS = 8  # of a window, whose means are taken to be independent
_MOST_TRIES, _LONGEST_STEP = 12, 2.0
_WORTH_A_TRY = 0.002  # of the error, as the slopes predict it


def window(description: Description, episodes: int = SETTLED, is_random: bool = False) -> range:
    """Return the steps, from 1, whose mean is the climate after some episodes' worth of steps.

    Weather needs longer averages. A model that `is_random` has it, and so may one with a target
    that is a trajectory or a time mean.
    """
    length, cycle = description.episode_steps, description.cycle
    width = max(length // 4 // cycle * cycle, cycle, _FEWEST_STEPS)
    cannot_run_on = description.fixed_length or description.target_ends
    if cannot_run_on and episodes == SETTLED:  # its end is the best that there is
        width = length if description.means else width
        return range(max(length - width, 0) + 1, length + 1)
    if description.trajectory:
        length = max(length, len(description.target) // LONG)  # type: ignore[arg-type]
        width = (LONG - 1) * length // 2  # so the two windows share all but the first episode
        end = length + width * (1 + (episodes == LONG))
        return range(end - width + 1, end + 1)
    if is_random or description.means:
        if description.means:
            cycle = max(cycle, description.mean_cycle)
        length = math.ceil(length / cycle) * cycle
        width = _WEATHER_WINDOW * length
        end = LONG * length - (width if episodes == SETTLED else 0)
        return range(end - width + 1, end + 1)
    end = episodes * max(length, cycle)
    return range(max(end - width, 0) + 1, end + 1)


def window_within(description: Description, steps: int) -> range:
    """Return the whole cycles at the end of a run of some steps, after a fifth of it at least."""
    cycle = max(description.cycle, description.mean_cycle if description.means else 1)
    width = (steps - math.ceil(steps / _SHARES_TO_ADJUST)) // cycle * cycle
    if width < _FEWEST_STEPS:
        least = math.ceil(max(cycle, _FEWEST_STEPS) * _SHARES_TO_ADJUST / (_SHARES_TO_ADJUST - 1))
        raise RainError(
            f"A run of {steps:,} steps is too short. It must adjust for a fifth of its time, and "
            f"then see all of the target. Give --length {least} or more."
        )
    if (description.fixed_length or description.target_ends) and steps > description.episode_steps:
        raise RainError("This problem cannot run for longer than an episode. Leave out --length.")
    return range(steps - width + 1, steps + 1)


@dataclass(frozen=True)
class Climate:
    """The steps of one window, as (step, copy, ...). All is NaN for a copy that did not last."""

    description: Description
    observations: Array
    states: Array
    errors: Array
    actions: Array
    rewards: Array

    @classmethod
    def of(cls, played: Episodes, about: Description, steps: range, before: int = 0) -> "Climate":
        """Take a window from a run that kept its steps, after `before` others."""
        lasted = played.lengths >= steps[-1]
        lasted[[copy for copy in played.failures if played.lengths[copy] == steps[-1]]] = False

        def part(values: Array, first: int) -> Array:
            found = np.full((len(steps), len(lasted), *values.shape[2:]), np.nan)
            if lasted.any():
                found[:, lasted] = values[first : first + len(steps), lasted]
            return found

        kept = [part(x, before + 1) for x in (played.observations, played.states, played.errors)]
        actions = (
            played.actions
            if len(played.actions)
            else np.zeros((0, *played.observations.shape[1:-1], len(about.actions)))
        )
        return cls(
            about,
            kept[0],
            kept[1],
            kept[2],
            part(actions, before),
            part(played.rewards, steps[0] - 1),
        )

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.observations, self.states, self.errors, self.actions, self.rewards

    def followed_by(self, later: "Climate") -> "Climate":
        """Return this window and the next as one."""
        pairs = zip(self._arrays, later._arrays, strict=True)
        return Climate(self.description, *map(np.concatenate, pairs))

    def of_copies(self, copies: list[int]) -> "Climate":
        """Return the window of some copies, which may repeat."""
        return Climate(self.description, *(each[:, copies] for each in self._arrays))

    def _weighted(self, differences: Array) -> Array:
        """Return (copy, value) from (phase, copy, ...). The sum of squares is the mean square."""
        about, shape = self.description, differences.shape[2:]
        weights = np.ones(shape) * (1.0 if about.error_weights is None else about.error_weights)
        areas = np.ones(shape) * (1.0 if about.skill_weights is None else about.skill_weights)
        if about.watched:
            rewarded = sum(field.size for field in about.rewarded)
            weights[..., rewarded:] = areas[..., rewarded:] = np.nan
        rows = np.moveaxis(differences * np.sqrt(weights), 1, 0).reshape(differences.shape[1], -1)
        scored = ~np.isnan(rows).all(0)
        if not scored.any():
            return rows
        shares = np.tile(areas.ravel() / np.nanmean(areas), len(differences))
        return rows[:, scored] / np.sqrt(shares[scored].sum())

    def _by_phase(self, values: Array) -> Array:
        """Return the mean at each phase of the target's cycle."""
        cycle = min(self.description.cycle, len(values))
        whole = values[len(values) % cycle :]
        return mean_of_present(whole.reshape(-1, cycle, *values.shape[1:]))

    def _counted_alike(self, errors: Array) -> Array:
        """Let each of (phase, copy, ...) values count the same, however often it is scored."""
        assert self.description.means
        for part in self.description.means.parts:
            if part.year_steps is None:  # each step has an error, but only their mean counts
                errors = np.where(np.isnan(part.rows[0]), errors, mean_of_present(errors))
        counts = np.maximum((~np.isnan(errors)).sum(0), 1)
        is_scored = ~np.isnan(errors).all(0)
        usual = counts[is_scored].mean() if is_scored.any() else 1.0
        return errors * np.sqrt(usual / counts)

    @property
    def residuals(self) -> Array:
        """(copy, value) numbers whose length is the settled error."""
        about = self.description
        if about.target is None:  # any positive measure that falls as the reward rises will do
            return np.logaddexp(0, -self.rewards.mean(0) / about.reward_spread)[:, None]
        if about.means and len(about.means.parts) > 1:
            return self._weighted(self._counted_alike(self._by_phase(self.errors)))
        if not about.trajectory:
            return self._weighted(self._by_phase(self.errors))
        observed_mean = mean_of_present(about.target)
        moments = (
            self.states.mean(0) - observed_mean,
            self.states.std(0) - np.sqrt(mean_of_present((about.target - observed_mean) ** 2)),
        )
        return self._weighted(np.array(moments))

    @property
    def error(self) -> Array:
        """Each copy's settled error; or with no target, minus its mean reward."""
        if self.description.target is None:
            return -self.rewards.mean(0)
        return np.sqrt((self.residuals**2).sum(1))

    @property
    def sampling_error(self) -> Array:
        """The root mean square that each copy's weather leaves in the window's mean state."""
        cycle = self.description.cycle
        years = len(self.states) // cycle
        if years < 2:
            return np.zeros(self.states.shape[1])
        yearly = self.states[-years * cycle :].reshape(years, cycle, *self.states.shape[1:]).mean(1)
        means = np.array([block.mean(0) for block in np.array_split(yearly, min(_BLOCKS, years))])
        # Differences between neighbours are all but blind to a drift.
        steps = np.diff(means, axis=0)
        return np.sqrt((self._weighted(steps) ** 2).sum(1) / (2 * len(means)))

    def distance(self, other: "Climate") -> Array:
        """Return each copy's root mean square difference from another window's mean state."""
        return np.sqrt(
            (self._weighted((self.states.mean(0) - other.states.mean(0))[None]) ** 2).sum(1)
        )


def settle(
    model: Model, policy: Callable[[Array], Array], episode: int = 0, is_random: bool = False
) -> Climate:
    """Run until settled."""
    steps = window(model.description, SETTLED, is_random)
    with np.errstate(all="ignore"):
        played = play(model.lengthened(steps[-1]), policy, episode, keep=steps)
    return Climate.of(played, model.description, steps)


def damped_step(
    point: Array, residuals: Array, slopes: Array, radius: float, bounds: tuple[float, float]
) -> Array:
    """Return the Gauss-Newton step, of at most `radius` in each number."""
    from scipy.optimize import lsq_linear

    # A little damping leaves a number that does nothing where it is.
    damped = np.vstack([slopes, 1e-2 * float(np.linalg.norm(residuals)) * np.eye(len(point))])
    limits = np.maximum(bounds[0] - point, -radius), np.minimum(bounds[1] - point, radius)
    return np.array(lsq_linear(damped, np.pad(-residuals, (0, len(point))), limits).x)


def tune_for_settled(
    make: Callable[[int], Model],
    controller: Callable[[Model, Array], Callable[[Array], Array]],
    start: Array,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    budget: int | None = None,
    is_random: bool = False,
) -> tuple[Array, float]:
    """Find, by Gauss-Newton steps, the numbers of order 1 that give the least settled error.

    `controller` takes a model and a row of numbers for each of its copies. Also return the
    share of the starting error that is left. `budget` is the most episodes to take.
    """
    with make(len(start) + 1) as model:
        about = model.description
        is_smooth = model.deterministic and not about.means  # a mean may be of chaos
        probe = (1e-3 if about.coupling else 1e-4) if is_smooth else 0.05
        cost = model.copies * window(about, SETTLED, is_random)[-1] / about.episode_steps
        tries = _MOST_TRIES if budget is None else min(int(budget / cost) - 1, _MOST_TRIES)
        if tries < 1:
            return start, 1.0

        def tried(x: Array) -> tuple[float, Array, Array]:
            steps = np.where(x + probe > bounds[1], -probe, probe)
            rows = np.vstack([x, x + np.diag(steps)])
            found = settle(model, controller(model, rows), FIRST_SPARE_EPISODE, is_random).residuals
            return (
                float(np.linalg.norm(found[0])),
                found[0],
                np.nan_to_num((found[1:] - found[0]).T / steps),
            )

        x, radius, (error, residuals, slopes) = start, _LONGEST_STEP, tried(start)
        first = error
        for _ in range(tries if 0 < first < np.inf else 0):
            step = damped_step(x, residuals, slopes, radius, bounds)
            if np.linalg.norm(residuals + slopes @ step) > (1 - _WORTH_A_TRY) * error:
                break
            if (found := tried(x + step))[0] < error:
                x, (error, residuals, slopes) = x + step, found
            else:
                radius = abs(step).max() / 4
    return x, error / first if 0 < first < np.inf else 1.0
