"""What a model says of itself: its variables, its target, its dates and its scales.

A decision is one step of the agent, during which the simulation takes `substeps` steps of its own.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rain.coordinates.coarsening import Coarsening
from rain.coordinates.fields import Coordinate, Field
from rain.rollouts.means import Means
from rain.support.arrays import Array

if TYPE_CHECKING:
    from rain.coordinates.clock import Clock

MOST_DECISIONS = 10_000_000  # in an episode
#: A time mean lasts this many times the weather's memory, so successive means are independent.
_MEMORIES_PER_MEAN = 10


@dataclass(frozen=True)
class Variable:
    """One component of an observation or an action."""

    name: str
    units: str
    low: float = -np.inf
    high: float = np.inf


class Belief(NamedTuple):
    """What is known of a parameter before it is calibrated."""

    log: bool = False  # whether it is calibrated in its logarithm
    mean: float = math.nan
    deviation: float = math.inf


def bounds(variables: Sequence[Variable]) -> tuple[Array, Array]:
    """Return the variables' lower and upper bounds."""
    low = np.array([variable.low for variable in variables], float)
    high = np.array([variable.high for variable in variables], float)
    return low, high


@dataclass(frozen=True)
class Coupling:
    """How the calls of `rain_step` lead to a policy's decisions."""

    size: int  # how many numbers a call sends for each point
    inputs: list[int]  # the indices of those that the policy sees
    substeps: int  # calls for which a decision holds
    spin_up: int  # calls that get the defaults, before the first decision
    defaults: list[float]

    @property
    def keeps_count(self) -> bool:
        """Whether what a call returns depends on how many came before it."""
        return self.substeps > 1 or self.spin_up > 0


@dataclass(frozen=True)
class Dates:
    """When a model's decisions fall."""

    clock: "Clock"
    substeps: int
    first_step: Callable[[int], int]  # the model steps before the free run that has some seed
    matter: bool  # whether the user gave the clock, or the target was matched by it


@dataclass(frozen=True)
class Site:
    """One of the problems that `across_sites` has joined."""

    name: str
    points: slice  # among those of all the sites
    is_held_out: bool
    clock: "Clock | None"
    spin_up: int = 0  # model steps
    defaults: list[float] | None = None  # of the parameters, if the actions are changes to them


@dataclass(frozen=True)
class Description:
    """What a model observes and controls, and the typical sizes that learning scales by."""

    observations: tuple[Variable, ...]
    actions: tuple[Variable, ...]
    default_action: Array
    episode_steps: int  # the decisions in an episode
    observation_centre: Array
    observation_spread: Array
    reward_spread: float
    reward_units: str
    target: Array | None = None  # with time first, if it varies
    #: Set for a local policy. Observations and actions then have this axis before their last.
    points: Coordinate | None = None
    point_axes: tuple[Coordinate, ...] = ()  # those that the points run over, in C order
    hindcast_steps: int | None = None  # the length of training's episodes, if they are hindcasts
    #: What multiplies each scored value's squared error, if they do not all count alike.
    error_weights: Array | None = None
    trajectory: bool = False  # whether the target is a record of weather, which no free run tracks
    #: Changed climates, by name, each as `env_options`.
    scenarios: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    #: How "observations", "states" and "actions" divide into arrays. Without it, each is a number.
    fields: Mapping[str, tuple[Field, ...]] = field(default_factory=dict)
    coupling: Coupling | None = None  # set if the model is a separate program
    fixed_length: bool = False  # whether the model refuses to run for longer than an episode
    cycle: int = 1  # the decisions after which the target comes round again
    target_ends: bool = False  # whether the target is a record that ends with the episode
    #: Whether the target holds means over time or space, so that an error is not state - target.
    compares_means: bool = False
    coarsening: Coarsening | None = None  # averages a state over a coarser target's cells
    unmasked: Array | None = None  # where the model has a scored value, if it lacks some
    masked_inputs: Array | None = None  # where an observation only stands in for a missing value
    dates: Dates | None = None
    remarks: tuple[str, ...] = ()  # what was found and assumed in matching the target
    substeps: int = 1  # the model steps in a decision
    means: Means | None = None  # set if training is on the error of the model's time means
    continuing: bool = False  # whether training's episodes make one long run
    watched: int = 0  # how many of the last "states" are reported, but not rewarded
    #: The weights of each scored value within its own quantity, for measures of skill.
    skill_weights: Array | None = None
    has_own_reward: bool = False  # in place of the squared error
    held_out_target: Array | None = None  # with time first
    true_response: Mapping[str, float] = field(default_factory=dict)  # by scenario
    variability: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # as observed
    has_validation: bool = False  # whether the problem names a part to choose on
    validates: bool = True  # whether `auto` may set such a part aside by itself
    keep: Mapping[str, Any] = field(default_factory=dict)  # as `Problem` takes it
    sites: tuple[Site, ...] = ()
    beliefs: tuple[Belief, ...] = ()  # one for each action, if the problem has any
    #: The standard error of the observations of each scored value, where the problem gives it.
    observation_errors: Array | None = None

    @property
    def axes(self) -> tuple[int, ...]:
        """The shape of the points' axis: (points,) for a local policy, and () otherwise."""
        return (len(self.points.values),) if self.points else ()

    @property
    def point_count(self) -> int:
        """How many transitions a step gives."""
        return math.prod(self.axes)

    def axes_of(self, field: Field) -> tuple[Coordinate, ...]:
        """Return all of a field's axes, those of the points first."""
        return self.point_axes + field.coordinates

    def fields_of(self, kind: str) -> tuple[Field, ...]:
        """Return the fields of "observations", "actions", or "states", which are what is scored."""
        variables = self.actions if kind == "actions" else self.observations
        return self.fields.get(kind) or tuple(Field(v.name, v.units) for v in variables)

    @property
    def has_squared_error(self) -> bool:
        """Whether the reward is known to be minus the weighted, squared error."""
        return not (self.target is None or self.error_weights is None or self.has_own_reward)

    @property
    def has_held_out(self) -> bool:
        """Whether some observations are hidden from training."""
        return self.held_out_target is not None

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of one copy's scored and watched values."""
        return (*self.axes, sum(field.size for field in self.fields_of("states")))

    @property
    def is_record(self) -> bool:
        """Whether the target is of particular times, and so a sample of all the times there are."""
        has_row_each_step = self.cycle == self.episode_steps and not self.means
        return self.target_ends or self.trajectory or has_row_each_step

    @property
    def _any_clock(self) -> "Clock | None":
        if self.dates:
            return self.dates.clock
        return next((site.clock for site in self.sites if site.clock), None)

    @property
    def decision_seconds(self) -> float | None:
        """How long a decision lasts, if the model has a clock."""
        return self._any_clock.step_seconds * self.substeps if self._any_clock else None

    @property
    def year(self) -> float | None:
        """The decisions in which the seasons come round, if the model or its target has them."""
        if clock := self._any_clock:
            return clock.dates.year / (clock.step_seconds * self.substeps)
        return self.cycle if self.cycle > 1 and not self.target_ends else None

    @property
    def mean_cycle(self) -> int:
        """The decisions that it takes to see all of a target of time means once."""
        assert self.means
        parts = self.means.parts
        lengths = [part.year_steps / self.substeps for part in parts if part.year_steps]
        if len(lengths) < len(parts):  # some part is a single time mean
            lengths.append(self.time_mean_length)
        longest = max(lengths)
        return round(longest if self.continuing else min(longest, self.episode_steps))

    @property
    def time_mean_length(self) -> int:
        """The decisions over which the model's mean is comparable with a single time mean."""
        assert self.means
        if not self.means.weather.is_forced:
            return math.ceil(_MEMORIES_PER_MEAN * self.means.weather.memory.max())
        return round(self.year) if self.continuing and self.year else self.episode_steps

    @property
    def rewarded(self) -> tuple[Field, ...]:
        """The fields of the states that earn a reward."""
        scored = self.fields_of("states")
        return scored[: len(scored) - self.watched]
