"""Measure the climate that a model settles into under a policy, and tune numbers to improve it.

An episode may end before the model has adjusted. So the model is run for several episodes' worth of
steps, and its climate is the mean over a window at the end. The settled error is the root mean
square difference between that climate and the target.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.rollouts.rollout import FIRST_SPARE_EPISODE, Episodes, play
from rain.support.arrays import Array, mean_of_present
from rain.support.errors import RainError

SETTLED = 3  # episodes, after which a run is taken to have settled
LONG = 10  # episodes, after which any drift should have shown
_WEATHER_WINDOW = 4  # episodes that are averaged, if the model has weather
_SHARES_TO_ADJUST = 5  # a run of a given length spends its first fifth adjusting
_FEWEST_STEPS = 3  # in a window
_BLOCKS = 8  # into which a window is cut, and whose means are taken to be independent

# The Gauss-Newton search, whose numbers are of order 1:
_MOST_TRIES = 12
_LONGEST_STEP = 2.0
_WORTH_A_TRY = 0.002  # the least share of the error that a step must promise to remove
_DAMPING = 1e-2  # times the error


def window(description: Description, episodes: int = SETTLED, is_random: bool = False) -> range:
    """Return the decisions, counted from 1, over which a run's climate is averaged.

    Args:
        description: The model's description.
        episodes: SETTLED for the window of the settled climate, or LONG for the later one that
            shows any drift.
        is_random: Whether the model has weather, which needs a longer window. A model whose target
            is a trajectory or a time mean gets a longer one in any case.
    """
    length = description.episode_steps
    cycle = description.cycle
    # Usually it is the last quarter of an episode, in whole cycles of the target.
    width = max(length // 4 // cycle * cycle, cycle, _FEWEST_STEPS)
    cannot_run_on = description.fixed_length or description.target_ends
    if cannot_run_on and episodes == SETTLED:  # its end is the best that there is
        width = length if description.means else width
        return range(max(length - width, 0) + 1, length + 1)
    if description.trajectory:
        length = max(length, len(description.target) // LONG)  # type: ignore[arg-type]
        width = (LONG - 1) * length // 2  # the two windows divide all but the first episode
        windows = 2 if episodes == LONG else 1
        end = length + windows * width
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
    """Return the window for a run of a given length: the whole cycles in its last four fifths."""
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
    """A window of a run, whose arrays are (step, copy, ...). A copy that ended early is all NaN."""

    description: Description
    observations: Array
    states: Array
    errors: Array
    actions: Array
    rewards: Array

    @classmethod
    def of(cls, played: Episodes, about: Description, steps: range, before: int = 0) -> "Climate":
        """Take a window from a run.

        Args:
            played: The run, which must have kept the window's steps.
            about: The model's description.
            steps: The window, as `window` returns it.
            before: How many earlier steps the run kept too.
        """
        lasted = played.lengths >= steps[-1]
        for copy in played.failures:
            if played.lengths[copy] == steps[-1]:  # it failed on the very last step
                lasted[copy] = False

        def in_window(values: Array, first: int) -> Array:
            found = np.full((len(steps), len(lasted), *values.shape[2:]), np.nan)
            if lasted.any():
                found[:, lasted] = values[first : first + len(steps), lasted]
            return found

        actions = played.actions
        if not len(actions):  # every copy ended before the window, so the array has no shape
            actions = np.zeros((0, *played.observations.shape[1:-1], len(about.actions)))
        first_state = before + 1  # after the initial one
        return cls(
            description=about,
            observations=in_window(played.observations, first_state),
            states=in_window(played.states, first_state),
            errors=in_window(played.errors, first_state),
            actions=in_window(actions, before),
            rewards=in_window(played.rewards, steps[0] - 1),  # which are kept for every step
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
        """Scale differences so that the sum of each copy's squares is its weighted mean square.

        Args:
            differences: An array of the shape (phase, copy, ...).

        Returns:
            An array of the shape (copy, value), without the values that are never scored.
        """
        about = self.description
        copies = differences.shape[1]
        shape = differences.shape[2:]
        weights = np.ones(shape) * (1.0 if about.error_weights is None else about.error_weights)
        areas = np.ones(shape) * (1.0 if about.skill_weights is None else about.skill_weights)
        if about.watched:
            rewarded = sum(field.size for field in about.rewarded)
            weights[..., rewarded:] = areas[..., rewarded:] = np.nan
        rows = np.moveaxis(differences * np.sqrt(weights), 1, 0).reshape(copies, -1)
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
        """Scale (phase, copy, ...) errors so that a value counts alike at few phases or many."""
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
        """The weighted errors, as (copy, value). Each row's norm is that copy's settled error."""
        about = self.description
        if about.target is None:  # any positive measure that falls as the reward rises will do
            return np.logaddexp(0, -self.rewards.mean(0) / about.reward_spread)[:, None]
        if about.means and len(about.means.parts) > 1:
            return self._weighted(self._counted_alike(self._by_phase(self.errors)))
        if not about.trajectory:
            return self._weighted(self._by_phase(self.errors))
        # A free run cannot follow a record of weather, so compare its mean and its spread.
        observed_mean = mean_of_present(about.target)
        observed_spread = np.sqrt(mean_of_present((about.target - observed_mean) ** 2))
        bias = self.states.mean(0) - observed_mean
        spread_error = self.states.std(0) - observed_spread
        return self._weighted(np.array([bias, spread_error]))

    @property
    def error(self) -> Array:
        """Each copy's settled error; or with no target, minus its mean reward."""
        if self.description.target is None:
            return -self.rewards.mean(0)
        return np.sqrt((self.residuals**2).sum(1))

    @property
    def sampling_error(self) -> Array:
        """The standard error of each copy's mean state due to weather, as a root mean square."""
        cycle = self.description.cycle
        years = len(self.states) // cycle
        if years < 2:
            return np.zeros(self.states.shape[1])
        whole_years = self.states[-years * cycle :]
        yearly = whole_years.reshape(years, cycle, *self.states.shape[1:]).mean(1)
        blocks = np.array_split(yearly, min(_BLOCKS, years))
        means = np.array([block.mean(0) for block in blocks])
        # The difference between neighbouring blocks has twice a block's variance, and unlike a
        # difference from the overall mean, it is hardly affected by a drift.
        changes = np.diff(means, axis=0)
        return np.sqrt((self._weighted(changes) ** 2).sum(1) / (2 * len(means)))

    def distance(self, other: "Climate") -> Array:
        """Return each copy's root mean square difference from another window's mean state."""
        difference = self.states.mean(0) - other.states.mean(0)
        return np.sqrt((self._weighted(difference[None]) ** 2).sum(1))


def settle(
    model: Model, policy: Callable[[Array], Array], episode: int = 0, is_random: bool = False
) -> Climate:
    """Run a policy until the model has settled, and return the window of its climate.

    The model's episodes are left lengthened.
    """
    steps = window(model.description, SETTLED, is_random)
    with np.errstate(all="ignore"):
        played = play(model.lengthened(steps[-1]), policy, episode, keep=steps)
    return Climate.of(played, model.description, steps)


def damped_step(
    point: Array, residuals: Array, slopes: Array, radius: float, bounds: tuple[float, float]
) -> Array:
    """Return the damped Gauss-Newton step, which lowers the norm of `residuals + slopes @ step`.

    Args:
        point: The numbers that are being tuned.
        residuals: The residuals at that point.
        slopes: Their Jacobian, as (residual, number).
        radius: The most that any one number may change.
        bounds: The least and greatest value that any number may take.
    """
    from scipy.optimize import lsq_linear

    # A little damping leaves a number that does nothing where it is.
    damping = _DAMPING * float(np.linalg.norm(residuals)) * np.eye(len(point))
    matrix = np.vstack([slopes, damping])
    wanted = np.pad(-residuals, (0, len(point)))
    low, high = bounds
    limits = np.maximum(low - point, -radius), np.minimum(high - point, radius)
    return np.array(lsq_linear(matrix, wanted, limits).x)


class _Trial(NamedTuple):
    """The settled error at one point, with its residuals and their Jacobian."""

    error: float
    residuals: Array
    slopes: Array


def _probe_size(model: Model) -> float:
    """Return the step for finite differences, which must stand out from the model's noise."""
    if not model.deterministic or model.description.means:  # a mean may be of chaos
        return 0.05
    if model.description.coupling:  # a program may work in single precision
        return 1e-3
    return 1e-4


def tune_for_settled(
    make: Callable[[int], Model],
    controller: Callable[[Model, Array], Callable[[Array], Array]],
    start: Array,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    budget: int | None = None,
    is_random: bool = False,
) -> tuple[Array, float]:
    """Find, by Gauss-Newton steps, the numbers that give the least settled error.

    Each try is one run, with a copy of the model for the point itself and one for each number.

    Args:
        make: Returns a model with some number of copies.
        controller: Takes a model and a row of numbers for each copy, and returns a policy.
        start: The first guess. The numbers should be of order 1.
        bounds: The least and greatest value that any number may take.
        budget: The most episodes to spend, over all the copies, or None for no such limit.
        is_random: Whether the model has weather, as for `window`.

    Returns:
        The best numbers found, and the share of the starting error that is left.
    """
    with make(len(start) + 1) as model:
        about = model.description
        probe = _probe_size(model)
        run_steps = window(about, SETTLED, is_random)[-1]
        episodes_per_try = model.copies * run_steps / about.episode_steps
        tries = _MOST_TRIES
        if budget is not None:  # the run at the starting point is paid for too
            tries = min(int(budget / episodes_per_try) - 1, _MOST_TRIES)
        if tries < 1:
            return start, 1.0

        def try_at(point: Array) -> _Trial:
            nudges = np.where(point + probe > bounds[1], -probe, probe)
            rows = np.vstack([point, point + np.diag(nudges)])
            policy = controller(model, rows)
            residuals = settle(model, policy, FIRST_SPARE_EPISODE, is_random).residuals
            slopes = np.nan_to_num((residuals[1:] - residuals[0]).T / nudges)
            return _Trial(float(np.linalg.norm(residuals[0])), residuals[0], slopes)

        point = start
        best = try_at(start)
        first_error = best.error
        if not 0 < first_error < np.inf:  # it is perfect already, or it blew up
            return start, 1.0
        radius = _LONGEST_STEP
        for _ in range(tries):
            step = damped_step(point, best.residuals, best.slopes, radius, bounds)
            predicted_error = np.linalg.norm(best.residuals + best.slopes @ step)
            if predicted_error > (1 - _WORTH_A_TRY) * best.error:
                break
            trial = try_at(point + step)
            if trial.error < best.error:
                point = point + step
                best = trial
            else:
                radius = abs(step).max() / 4
    return point, best.error / first_error
