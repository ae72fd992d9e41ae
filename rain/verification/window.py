"""Keep each step of a stretch of a long run, for the checks that need more than its score."""

from dataclasses import dataclass, replace

import numpy as np

from rain.rollouts.description import Description
from rain.rollouts.rollout import Episodes
from rain.scoring.plans import Plan
from rain.scoring.sampling import variance_of_mean
from rain.scoring.sums import Weighting
from rain.support.arrays import Array

_BLOCKS = 8  # into which a window is cut, and whose means are taken to be independent


@dataclass(frozen=True)
class Window:
    """A plan's scored steps, as (step, copy, ...) arrays. A copy that ended early is all NaN."""

    description: Description
    plan: Plan
    lasted: Array  # whether each copy got to the end of it
    observations: Array
    states: Array
    errors: Array
    actions: Array

    @classmethod
    def of(cls, played: Episodes, about: Description, plan: Plan, before: int = 0) -> "Window":
        """Take a window from a run.

        Args:
            played: The run, which must have kept the plan's scored steps.
            about: The model's description.
            plan: The plan.
            before: How many earlier steps the run kept too.
        """
        length = len(plan.window)
        lasted = played.lengths >= plan.steps
        for copy in played.failures:
            if played.lengths[copy] == plan.steps:  # it failed on the very last step
                lasted[copy] = False

        def in_window(values: Array, first: int) -> Array:
            found = np.full((length, len(lasted), *values.shape[2:]), np.nan)
            if lasted.any():
                found[:, lasted] = values[first : first + length, lasted]
            return found

        actions = played.actions
        if not len(actions):  # every copy ended before the window, so the array has no shape
            actions = np.zeros((0, *played.observations.shape[1:-1], len(about.actions)))
        first_state = before + 1  # after the initial one
        return cls(
            description=about,
            plan=plan,
            lasted=lasted,
            observations=in_window(played.observations, first_state),
            states=in_window(played.states, first_state),
            errors=in_window(played.errors, first_state),
            actions=in_window(actions, before),
        )

    def followed_by(self, later: "Window") -> "Window":
        """Return this window and the next as one."""
        return replace(
            later,
            plan=replace(self.plan, steps=later.plan.steps),
            observations=np.concatenate([self.observations, later.observations]),
            states=np.concatenate([self.states, later.states]),
            errors=np.concatenate([self.errors, later.errors]),
            actions=np.concatenate([self.actions, later.actions]),
        )

    def _size_of(self, differences: Array) -> Array:
        """Return the root mean square of each copy's differences, over the scored values."""
        is_scored = ~np.isnan(self.errors).all((0, 1))
        if is_scored.any():
            differences = np.where(is_scored, differences, np.nan)
        return np.sqrt(Weighting.of(self.description).mean_square(differences))

    @property
    def sampling_error(self) -> Array:
        """The standard error of each copy's mean state due to weather, as a root mean square."""
        cycle = self.description.cycle
        years = len(self.states) // cycle
        if years < 2:
            return np.zeros(self.states.shape[1])
        whole_years = self.states[-years * cycle :]
        yearly = whole_years.reshape(years, cycle, *self.states.shape[1:]).mean(1)
        means = np.array([block.mean(0) for block in np.array_split(yearly, min(_BLOCKS, years))])
        return self._size_of(np.sqrt(variance_of_mean(means)))

    def distance(self, other: "Window") -> Array:
        """Return each copy's root mean square difference from another window's mean state."""
        return self._size_of(self.states.mean(0) - other.states.mean(0))
