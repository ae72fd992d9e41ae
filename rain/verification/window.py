"""Follow a stretch of a long run, for the checks that need more than its score.

Means are running sums. The series that show flicker are kept at a sample of a large model's points.
"""

import numpy as np

from rain.coordinates.fields import field_slices
from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.rollouts.rollout import Episodes, values_a_step
from rain.rollouts.thinning import some_of, some_places
from rain.scoring.memory import BYTES_A_VALUE, state_bytes
from rain.scoring.plans import Plan
from rain.scoring.sampling import variance_of_mean
from rain.scoring.sums import Weighting
from rain.scoring.surface import surface_weights
from rain.support.arrays import Array

_BLOCKS = 8  # into which a window is cut, and whose means are taken to be independent
MOST_IN_A_SERIES = 4_000_000  # values


def _blocks_of_steps(steps: int, cycle: int) -> Array:
    """Return each step's block, counted from 1. Those before the whole cycles have block 0."""
    years = steps // cycle
    blocks = np.zeros(steps, int)
    for number, own in enumerate(np.array_split(np.arange(years), min(_BLOCKS, years) or 1), 1):
        if len(own):
            blocks[steps % cycle + own[0] * cycle :] = number
    return blocks


def window_bytes(about: Description, plan: Plan, copies: int) -> float:
    """Return about how many bytes a `Window` holds."""
    series = len(plan.window) * (copies * len(about.actions) * about.point_count)
    series += len(plan.window) * values_a_step(about)
    sums = (1 + _BLOCKS) * copies * state_bytes(about)
    return sums + BYTES_A_VALUE * min(series, 4 * MOST_IN_A_SERIES)


class Window:
    """A plan's scored steps, in every copy of a model. A copy that ended early is all NaN.

    Call `add` after each step of the run, and then `finish`.

    Attributes:
        lasted: Whether each copy got to the end of it.
        surface: Each field's mean at the surface, by its name, as (step, copy).
        actions: The parameters, as (step, copy, sampled point, parameter).
        inputs: Those of copy 0 over their usual spread, as (step, sampled point, sampled input).
        places: The sampled places in a flat state.
        states: Copy 0's values at those, as (step, place).
        errors: Its errors, likewise.
    """

    def __init__(self, about: Description, plan: Plan, copies: int) -> None:
        self.description = about
        self.plan = plan
        self.lasted = np.zeros(copies, bool)
        steps = len(plan.window)
        most = MOST_IN_A_SERIES // steps  # in each step

        self._blocks = _blocks_of_steps(steps, about.cycle)
        self._totals = np.zeros((1 + self._blocks.max(), copies, *about.state_shape))
        self._is_scored = np.zeros(about.state_shape, bool)
        self._weights = {}
        for field in about.fields_of("states"):
            weights = surface_weights(about, field.name)[0].ravel()
            self._weights[field.name] = np.flatnonzero(weights), weights[weights != 0]
        self.surface = {name: np.full((steps, copies), np.nan) for name in self._weights}

        actions, inputs = len(about.actions), len(about.observations)
        self._points = some_of(about.point_count, most // max(copies * actions, inputs))
        self._inputs = some_of(inputs, most)
        self.actions = np.full((steps, copies, len(self._points), actions), np.nan)
        self.inputs = np.full((steps, len(self._points), len(self._inputs)), np.nan)
        at_a_place = about.state_shape[-1] if about.points else len(self._weights)
        self.places = some_places(about, most // at_a_place)
        self.states, self.errors = np.full((2, steps, len(self.places)), np.nan)

    def add(self, model: Model) -> None:
        """Take in the step that a model has just taken, if it lies in the window."""
        about = self.description
        step = int(model.elapsed.max()) - self.plan.adjustment - 1
        if not 0 <= step < len(self._blocks):
            return
        state = model.state
        errors = model.errors if about.compares_means else state - model.target_now
        self._totals[self._blocks[step]] += state
        self._is_scored |= ~np.isnan(errors).all(0)
        flat = state.reshape(model.copies, -1)
        for name, (places, weights) in self._weights.items():
            self.surface[name][step] = flat[:, places] @ weights
        actions = model.action.reshape(model.copies, about.point_count, -1)
        self.actions[step] = actions[:, self._points]
        inputs = model.observation[0].reshape(about.point_count, -1)[self._points]
        self.inputs[step] = (inputs / about.observation_spread)[:, self._inputs]
        self.states[step] = flat[0, self.places]
        self.errors[step] = errors[0].ravel()[self.places]

    def finish(self, played: Episodes) -> None:
        """Blank the copies that did not last, now that the run has ended."""
        self.lasted = played.lengths >= self.plan.steps
        for copy in played.failures:
            if played.lengths[copy] == self.plan.steps:  # it failed on the very last step
                self.lasted[copy] = False
        for values in (self._totals, self.actions, *self.surface.values()):
            values[:, ~self.lasted] = np.nan
        if not self.lasted[0]:
            for values in (self.inputs, self.states, self.errors):
                values.fill(np.nan)

    def places_of(self, name: str) -> Array:
        """Return which of the sampled places belong to a field."""
        about = self.description
        at = next(at for field, at in field_slices(about.fields_of("states")) if field.name == name)
        columns = self.places % about.state_shape[-1]
        return (at.start <= columns) & (columns < at.stop)

    def _size_of(self, differences: Array) -> Array:
        """Return the root mean square of each copy's differences, over the scored values."""
        if self._is_scored.any():
            differences = np.where(self._is_scored, differences, np.nan)
        return np.sqrt(Weighting.of(self.description).mean_square(differences))

    @property
    def sampling_error(self) -> Array:
        """The standard error of each copy's mean state due to weather, as a root mean square."""
        lengths = np.bincount(self._blocks)[1:]
        if len(lengths) < 2:
            return np.zeros(len(self.lasted))
        means = (self._totals[1:].T / lengths).T
        return self._size_of(np.sqrt(variance_of_mean(means)))

    @property
    def mean(self) -> Array:
        """Each copy's mean state."""
        return self._totals.sum(0) / len(self._blocks)

    def distance(self, other: "Window") -> Array:
        """Return each copy's root mean square difference from another window's mean state."""
        return self._size_of(self.mean - other.mean)
