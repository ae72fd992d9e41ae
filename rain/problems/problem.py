"""How a user describes their own model to RAIN. docs/how-to/own-model.md has the whole story."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from numpy.typing import ArrayLike

from rain.coordinates.clock import Clock
from rain.coordinates.fields import Coordinate
from rain.problems.argument_checks import check_hold_out, check_true_response, check_variability
from rain.problems.starts import Hindcast
from rain.rollouts.model import MOST_DECISIONS
from rain.simulators.python.simulator import python_simulator
from rain.simulators.simulator import Simulator
from rain.simulators.variables import Parameter, Quantity, Variables
from rain.support.arrays import Array
from rain.support.errors import RainError, require_count
from rain.support.user_code import defining_folders, require_keywords

MOST_MODEL_STEPS = 100_000_000  # in an episode: 3,000 years of 15 minutes

Quantities = str | Callable[[Any], ArrayLike] | Quantity | Sequence[Any]


class SiteList(NamedTuple):
    """The problems that `across_sites` has joined."""

    problems: "Mapping[str, Problem]"
    held_out: frozenset[str]


@dataclass(frozen=True, eq=False)
class Problem:
    """A Python model to steer towards a target.

    By default, the reward is minus the weighted mean squared difference between `score` and
    `target`, leaving out the places where the target is NaN.

    Args:
        build: Returns a new climlab process, or any object with a `step_forward` method.
        parameters: What the agent sets, as a list of `Parameter`.
        observe: What the policy sees: a path, a function of the model, a `Quantity`, or a list.
        target: What to aim for: numbers, an xarray object, a NetCDF file's path, a
            `rain.Observations`, or a dict with one of these for each scored quantity.
        episode_steps: The decisions in an episode.
        units: Of each quantity that has none of its own.
        score: What is compared with the target. The default is `observe`.
        clock: A `Clock`, which dates the model's steps. A climlab model has its own.
        grid: The model's axes in C order, as {"lat": lat, "lon": lon}; the same with "area", for
            a list of points; or an xarray object on that grid. A climlab model has its own.
        weights: "area", "mass", or a weight for each scored value. The default is equal weights.
        reward: A function of the state, the target and the action, in place of the square.
        local: Whether one policy acts at each of many points.
        hindcast: A `Hindcast`, to train on short forecasts from the states in the target.
        substeps: The model steps in a decision.
        spin_up: The model steps under the defaults before each episode.
        scenarios: Changed climates, by name, each as keywords of `build`.
        hold_out: True where and when observations are kept from training, to measure skill on:
            a boolean xarray object, or a dict with one for each of some quantities.
        watch: Quantities to score and report, but never to reward. Give them as for `score`, or
            name some of those.
        continuing: Whether each episode of training goes on from where the last one ended.
        true_response: The real change of the mean at the surface, under each of some scenarios.
        variability: The observed "spread" and "lag1" correlation of some scored quantities, by
            name, from one decision to the next. The default is that of default physics.

    Example:
        >>> longwave = rain.Parameter("LW.A", low=170, high=250, default=210)
        >>> rain.Problem(climlab.EBM, [longwave], "Ts", target=14, episode_steps=90)
    """

    build: Callable[..., Any]
    parameters: Sequence[Parameter]
    observe: Quantities
    target: Any
    episode_steps: int
    units: str = "1"
    _: KW_ONLY
    score: Quantities | None = None
    clock: Clock | None = None
    grid: Any = None
    weights: Any = None
    reward: Callable[[Any, Any, Array], ArrayLike] | None = None
    local: bool = False
    hindcast: Hindcast | None = None
    substeps: int = 1
    spin_up: int = 0
    scenarios: Mapping[str, Mapping[str, Any]] | None = None
    hold_out: Any = None
    watch: Quantities | None = None
    continuing: bool = False
    true_response: Mapping[str, float] | None = None
    variability: Mapping[str, Mapping[str, float]] | None = None
    folders: tuple[Path, ...] = field(default_factory=defining_folders, repr=False)
    sites: SiteList | None = field(default=None, repr=False)  # set only by `across_sites`

    def __post_init__(self) -> None:
        if self.sites:
            self._require_as_first_site(self.sites)
        self._check_model()
        listed = self.parameters if isinstance(self.parameters, Sequence) else []
        if not listed or not all(isinstance(each, Parameter) for each in listed):
            raise RainError("'parameters' must be a list of one or more rain.Parameter.")
        if len({parameter.path for parameter in listed}) < len(listed):
            raise RainError("Two parameters have the same path. Remove one.")
        require_count("episode_steps", self.episode_steps, 2, MOST_DECISIONS)
        require_count("substeps", self.substeps, 1)
        require_count("spin_up", self.spin_up, 0)
        if not isinstance(self.clock, Clock | None):
            raise RainError("'clock' must be a rain.Clock, such as rain.Clock('1999-07-01', '1D').")
        if not (self.reward is None or callable(self.reward)):
            raise RainError("'reward' must be a function of the state, the target and the action.")
        if callable(self.target):
            raise RainError(
                "'target' holds values, and cannot be a function. For a target at each of several "
                "sites, join one problem for each with rain.across_sites."
            )
        if self.target is None and (self.reward is None or self.hindcast):
            raise RainError("Give a 'target'. Only a 'reward' of your own can do without one.")
        if not isinstance(self.hindcast, Hindcast | None):
            raise RainError("'hindcast' must be a rain.Hindcast, such as rain.Hindcast(steps=1).")
        longest = self.model_steps(
            max(self.episode_steps, self.hindcast.steps if self.hindcast else 0)
        )
        if longest > MOST_MODEL_STEPS:
            raise RainError(
                f"An episode has {longest:,} model steps, and the limit is {MOST_MODEL_STEPS:,}. "
                "Lower 'episode_steps', 'substeps' or 'spin_up'."
            )
        scenarios = {} if self.scenarios is None else self.scenarios
        is_named = isinstance(scenarios, Mapping)
        if not is_named or not all(isinstance(each, Mapping) for each in scenarios.values()):
            raise RainError("'scenarios' gives each one's options, as {'warmer': {'forcing': 4}}.")
        if self.continues and self.hindcast:
            raise RainError("A hindcast starts from the target, so it cannot be 'continuing'.")
        names = [str(quantity.name) for quantity in self.variables.scored]
        check_hold_out(self.hold_out, names, has_target=self.target is not None)
        check_true_response(self.true_response)
        check_variability(self.variability, names)

    def _require_as_first_site(self, sites: SiteList) -> None:
        first = next(iter(sites.problems.values()))
        for name in (each.name for each in fields(self) if each.name != "sites"):
            if getattr(self, name) is not getattr(first, name):
                raise RainError(f"Set '{name}' on each site, before rain.across_sites joins them.")

    # Another kind of model overrides these, down to `model_files`, as `Program` does.

    #: What may lie behind a target or a grid of the wrong size.
    size_advice: ClassVar[str] = ""

    @property
    def continues(self) -> bool:
        """Whether training is one long run."""
        return self.continuing

    def _check_model(self) -> None:
        if not callable(self.build):
            raise RainError(
                "'build' must be a function that makes the model, not the model itself."
            )

    def _default_name(self, source: Any, role: str, number: int | None) -> str:
        """Check a quantity's source, and name it. `number` counts from 1, if there are several."""
        if isinstance(source, str):
            return source
        if not callable(source):
            raise RainError(f"To observe or score, give a path or a function, not {source!r:.60}.")
        return role if number is None else f"{role}{number}"

    def check_options(self, options: Mapping[str, Any]) -> None:
        """Raise unless the model takes these `env_options`."""
        require_keywords(self.build, options, "'build'", supplied={"seed"})

    def simulator(self, options: Mapping[str, Any]) -> Simulator:
        """Return what steps the model, under some `env_options`."""
        return python_simulator(self.build, options, self.variables, bool(self.hindcast))

    def model_files(self) -> list[Path]:
        """Return the files that the model reads, as far as RAIN knows them."""
        return []

    def _quantities(self, given: Quantities, role: str) -> tuple[Quantity, ...]:
        if isinstance(given, Mapping) or not isinstance(self.units, str):
            raise RainError(
                "For several variables, list a rain.Quantity(path, units, scale) for each."
            )
        listed: Any = given if isinstance(given, list | tuple) else [given]
        found = []
        for number, each in enumerate(listed, start=1):
            source = each.source if isinstance(each, Quantity) else each
            name = self._default_name(source, role, number if len(listed) > 1 else None)
            quantity = each if isinstance(each, Quantity) else Quantity(each)
            found.append(
                replace(quantity, name=quantity.name or name, units=quantity.units or self.units)
            )
        if not found or len({quantity.name for quantity in found}) < len(found):
            raise RainError(
                "'observe', 'score' and 'watch' each need one or more quantities, none twice."
            )
        return tuple(found)

    @cached_property
    def _observed(self) -> tuple[Quantity, ...]:
        return self._quantities(self.observe, "observation")

    @cached_property
    def variables(self) -> Variables:
        """What is set, observed and scored."""
        observed = self._observed
        scored = observed if self.score is None else self._quantities(self.score, "state")
        watched = self._watched(scored)
        if watched:
            names = {quantity.name for quantity in watched}
            rewarded = tuple(quantity for quantity in scored if quantity.name not in names)
            if not rewarded:
                raise RainError("'watch' names all that is scored, so nothing would be rewarded.")
            scored = rewarded + watched
        parameters = tuple(self.parameters)
        return Variables(parameters, observed, scored, self.local, self._grid_axes(), watched)

    def _watched(self, scored: tuple[Quantity, ...]) -> tuple[Quantity, ...]:
        """Return the quantities under `watch`, where a name may stand for one that is scored."""
        listed: Any = self.watch if isinstance(self.watch, list | tuple) else [self.watch]
        if self.watch is None or not listed:
            return ()
        known = {quantity.name: quantity for quantity in (*self._observed, *scored)}
        given = [known.get(each, each) if isinstance(each, str) else each for each in listed]
        return self._quantities(given, "watched")

    def _grid_axes(self) -> tuple[Coordinate, ...]:
        if self.grid is None:
            return ()
        from rain.observations.matching.model_grid import grid_axes

        return grid_axes(self.grid)

    def model_steps(self, decisions: int) -> int:
        """Return the model steps in an episode of some decisions, with its spin-up."""
        return int(self.spin_up) + int(self.substeps) * int(decisions)
