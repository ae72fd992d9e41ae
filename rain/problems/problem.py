"""`Problem`, with which a user describes a Python model and the target to tune it towards."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from numpy.typing import ArrayLike

from rain.coordinates.clock import Clock
from rain.coordinates.fields import MEAN, Coordinate
from rain.problems.argument_checks import (
    check_keep,
    check_mask,
    check_true_response,
    check_variability,
)
from rain.problems.starts import Hindcast
from rain.rollouts.description import MOST_DECISIONS
from rain.simulators.python.simulator import python_simulator
from rain.simulators.simulator import Simulator
from rain.simulators.variables import Parameter, Quantity, Variables
from rain.support.arrays import Array
from rain.support.errors import RainError, require_count
from rain.support.user_code import defining_folders, require_keywords

if TYPE_CHECKING:
    from rain.workflow.checking import Check

MOST_MODEL_STEPS = 100_000_000  # in an episode: 3,000 years of 15 minutes

Quantities = str | Callable[[Any], ArrayLike] | Quantity | Sequence[Any]


class SiteList(NamedTuple):
    """The problems that `across_sites` has joined, and the names of the held-out ones."""

    problems: "Mapping[str, Problem]"
    held_out: frozenset[str]
    have_own_defaults: bool = False  # whether their parameters' defaults or bounds differ
    validated: frozenset[str] = frozenset()  # the sites on which `auto` chooses


@dataclass(frozen=True, eq=False)
class Problem:
    r"""A Python model, the parameters that an agent may set in it, and a target to aim for.

    Give a problem as `env` to `rain.train`, or name it in a config as `env: my_model.py:problem`.
    For a model in Fortran, C or C++, use `Program`.

    At each *decision*, the policy sees `observe` and sets `parameters`. The model then takes
    `substeps` steps, and the mean of `score` over those steps is compared with `target`. An
    *episode* is a run of `episode_steps` decisions. The default reward for a decision is

    .. math::

        r = -\frac{\sum_i w_i \, ((x_i - y_i) / s_i)^2}{\sum_i w_i}

    where :math:`x` is what is scored, :math:`y` is the target, :math:`w` holds the `weights`, and
    :math:`s` is the `scale` of each `Quantity`, or 1. Both sums leave out the values whose target
    is NaN.

    The arguments after `units` must be given by keyword.

    Args:
        build: A function or a class that returns a new model: a climlab process, or any object with
            a `step_forward` method. It receives any `env_options` as keywords. If it has an
            argument called `seed`, it also receives the episode's seed, from which a random model
            should draw its numbers.
        parameters: What the agent sets, as a list of one or more `Parameter`.
        observe: What the policy sees. Give a path in the model such as `"Ts"`, a function that
            takes the model and returns numbers, a `Quantity`, or a list of these. climlab's
            diagnostics are computed before the first observation.
        target: What `score` should match. It takes one of these forms:

            - A number, or one number for each scored value. This target is fixed in time.
            - An array of shape `(times, values)`. It has a row for each decision, optionally after
              a row for the initial state, or it is a cycle whose length divides `episode_steps`.
              With `hindcast`, it has a row for each model step.
            - The path of a NetCDF file, a pattern or a list of paths, or an xarray or pandas
              object. RAIN matches these to the model's grid, clock and units. A relative path is
              looked for beside your Python file, and then in the working folder.
            - An `Observations`, which can also say that the values are a time mean.
            - A dict that holds one of the above for each scored quantity, by name.
            - `None`, but only with a `reward` of your own and no `hindcast`.

            Values that are NaN or masked are not scored.
        episode_steps: The number of decisions in an episode, from 2 to 10 million. With its
            `spin_up` and `substeps`, an episode may have at most 100 million model steps.
        units: The units of every quantity that has none of its own, such as `"K"`. A target that
            declares other units is converted. The default, `"1"`, means that no units are given.
        score: What is compared with the target, in the same forms as `observe`. Quantities with
            different units each need a `scale`. The default, `None`, scores what is observed.
        clock: A `Clock`, which gives each model step a date so that a dated target can be matched
            to it. With the default, `None`, a climlab model uses its own seasons, and any other
            model takes one row of the target for each decision.
        grid: Where the model's values lie. Give its axes in C order, as `{"lat": lat, "lon": lon}`;
            a list of points, as `{"lat": lat, "lon": lon, "area": area}`; or an xarray object on
            that grid. With the default, `None`, a climlab model uses its own axes, and any other
            model is taken to be in the target's order.
        weights: How much each scored value counts. Give `"area"`; `"mass"`, which is area times
            pressure thickness; an array with a weight for each scored value or each point; an
            xarray object or a file, which is put on the model's grid; or a dict of arrays or files
            by quantity. Weights must be fixed in time and not negative. The default, `None`,
            weights all values equally.
        reward: A function `reward(state, target, action)` to use in place of the squared error.
            Higher is better. `state` and `target` are arrays, or dicts of arrays by name if the
            scored quantities were given as a list. `target` is `None` if the problem has none.
            `action` holds the parameters' values, end to end along its last axis. Return one
            number, or one for each scored value or each point, which RAIN averages with `weights`.
            The default is `None`.
        local: Whether one policy acts separately at each grid point, as a parameterisation does.
            The first axis of every quantity is then the points, or on a `grid` each cell of the
            surface is a point. Each parameter's path receives an array with a value for each point.
            With the default, `False`, the policy sees the whole state at once.
        hindcast: A `Hindcast`, to train on short forecasts that start from states in the target.
            `score` must then name state variables, because RAIN copies them into the model. With
            the default, `None`, episodes start from the model's own initial state.
        substeps: The number of model steps for which each decision holds. Their mean is scored, and
            the policy sees the last of them. The default is 1.
        spin_up: The number of model steps to take under the default parameters before an episode.
            They are neither controlled nor scored. The default is 0.
        scenarios: Changed climates in which `rain verify` tests the policy. Each name maps to
            keywords of `build`, as in `{"warmer": {"forcing": 4}}`. The default, `None`, gives no
            scenarios.
        hold_out: A mask that is true where and when observations are to be hidden from training, so
            that skill can be measured on them. Give a boolean xarray object such as
            `target.lon > 90`, which is matched by its labels; a plain boolean array in the shape of
            the target or of one of its times; or a dict of masks for some of the quantities, if
            `target` is a dict too. The default, `None`, holds nothing out.
        watch: Quantities that are reported but never rewarded, so that side effects show. Give them
            in the same forms as `score`, or by the name of a quantity that is observed or scored.
            They need no entry in `target`. The default is `None`.
        continuing: Whether each episode of training goes on from where the last one ended, so that
            training is one long run with one spin-up. It cannot be combined with `hindcast`. With
            the default, `False`, each episode starts afresh.
        true_response: The real change in the settled mean at the surface under some of the
            `scenarios`, as in `{"warmer": 3.0}`. That is the mean of the scored quantity called
            `"Ts"`, or else of the first. `rain verify` judges the policy's response against it.
            With the default, `None`, the response is judged against that of constant parameters.
        variability: The observed weather of some scored quantities, as in
            `{"Ts": {"spread": 1.0, "lag1": 0.8}}`. `"spread"` is the standard deviation about the
            seasonal cycle, and `"lag1"` is the correlation from one decision to the next. Either
            may be left out. `rain verify` accepts these values as well as those of constant
            parameters. The default is `None`.
        validate: A mask in the same forms as `hold_out`. It marks the trained observations to which
            the algorithm `auto` does not fit its policies, and on which it chooses between them.
            With the default, `None`, `auto` sets some sites, times or points aside by itself, where
            that is sound. With `False`, it sets none aside.
        keep: What `rain calibrate` and the algorithm `auto` must not spoil as they lower the error.
            It is a dict with any of these keys:

            - `"error"`: a list of quantities, whose error may not grow beyond default physics'.
            - `"mean"`: a range for the mean of some quantities over time and space, as in
              `{"net_flux": (0, 2)}`.
            - `"response"`: a list of `scenarios`, whose response must stay that of the constants,
              or else the `true_response`.
            - `"weather"`: `False`, to free the spread and the lag-1 correlation. They are kept by
              default if the target is a time mean.

    Raises:
        RainError: If an argument has the wrong form. The model is not built, and the target is not
            read, until the problem is first used.

    Example:
        Tune the outgoing longwave radiation of an energy balance model towards 14 °C.

        >>> import climlab
        >>> import rain
        >>> problem = rain.Problem(
        ...     build=lambda: climlab.EBM(num_lat=18),
        ...     parameters=[rain.Parameter("LW.A", low=170, high=250, default=210)],
        ...     observe="Ts",
        ...     target=14.0,
        ...     episode_steps=90,
        ...     units="degC",
        ...     weights="area",
        ... )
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
    validate: Any = None
    keep: Mapping[str, Any] | None = None
    folders: tuple[Path, ...] = field(default_factory=defining_folders, repr=False)
    sites: SiteList | None = field(default=None, repr=False)  # set only by `across_sites`

    def __post_init__(self) -> None:
        if self.sites:
            self._require_as_first_site(self.sites)
        self._check_model()
        self._check_parameters()
        require_count("episode_steps", self.episode_steps, 2, MOST_DECISIONS)
        require_count("substeps", self.substeps, 1)
        require_count("spin_up", self.spin_up, 0)
        if not isinstance(self.clock, Clock | None):
            raise RainError("'clock' must be a rain.Clock, such as rain.Clock('1999-07-01', '1D').")
        self._check_reward_and_target()
        if not isinstance(self.hindcast, Hindcast | None):
            raise RainError("'hindcast' must be a rain.Hindcast, such as rain.Hindcast(steps=1).")
        self._check_episode_length()
        self._check_scenarios()
        if self.continues and self.hindcast:
            raise RainError("A hindcast starts from the target, so it cannot be 'continuing'.")
        names = [str(quantity.name) for quantity in self.variables.scored]
        check_mask("hold_out", self.hold_out, names, has_target=self.target is not None)
        if self.validate is not False:
            check_mask("validate", self.validate, names, has_target=self.target is not None)
        check_true_response(self.true_response)
        check_variability(self.variability, names)
        check_keep(self.keep, names, list(self.scenarios or ()))

    def _check_parameters(self) -> None:
        listed = self.parameters if isinstance(self.parameters, Sequence) else []
        if not listed or not all(isinstance(each, Parameter) for each in listed):
            raise RainError("'parameters' must be a list of one or more rain.Parameter.")
        if len({parameter.path for parameter in listed}) < len(listed):
            raise RainError("Two parameters have the same path. Remove one.")

    def _check_reward_and_target(self) -> None:
        if not (self.reward is None or callable(self.reward)):
            raise RainError("'reward' must be a function of the state, the target and the action.")
        if callable(self.target):
            raise RainError(
                "'target' holds values, and cannot be a function. For a target at each of several "
                "sites, join one problem for each with rain.across_sites."
            )
        if self.target is None and (self.reward is None or self.hindcast):
            raise RainError("Give a 'target'. Only a 'reward' of your own can do without one.")

    def _check_episode_length(self) -> None:
        hindcast_steps = self.hindcast.steps if self.hindcast else 0
        longest = self.model_steps(max(self.episode_steps, hindcast_steps))
        if longest > MOST_MODEL_STEPS:
            raise RainError(
                f"An episode has {longest:,} model steps, and the limit is {MOST_MODEL_STEPS:,}. "
                "Lower 'episode_steps', 'substeps' or 'spin_up'."
            )

    def _check_scenarios(self) -> None:
        scenarios = {} if self.scenarios is None else self.scenarios
        is_mapping = isinstance(scenarios, Mapping)
        if not is_mapping or not all(isinstance(each, Mapping) for each in scenarios.values()):
            raise RainError("'scenarios' gives each one's options, as {'warmer': {'forcing': 4}}.")

    def _require_as_first_site(self, sites: SiteList) -> None:
        """Refuse a change to a joined problem, since its sites would not see the change."""
        first = next(iter(sites.problems.values()))
        names = [each.name for each in fields(self) if each.name != "sites"]
        for name in names:
            if getattr(self, name) is not getattr(first, name):
                raise RainError(f"Set '{name}' on each site, before rain.across_sites joins them.")

    # The members from here to `model_files` depend on the kind of model. `Program` overrides them.

    # Advice to add to the error for a target or a grid of the wrong size.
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
        """Check a quantity's source, and return the name to use if the user gave none.

        Args:
            source: The path or the function that the user gave.
            role: "observation", "state" or "watched".
            number: The quantity's place in its list, from 1, or None if it is the only one.
        """
        if isinstance(source, str):
            return source
        if not callable(source):
            raise RainError(f"To observe or score, give a path or a function, not {source!r:.60}.")
        return role if number is None else f"{role}{number}"

    def check(self, out: str | Path | None = None, **env_options: Any) -> "Check":
        """Run default physics once, and write a page that sets it beside each target.

        Args:
            out: The folder for the page. By default it is a new one under `lightning_logs/`.
            **env_options: Keywords for building the model.

        Returns:
            The warnings and the page, which a notebook shows.

        Example:
            >>> problem.check().warnings
        """
        from rain.workflow import checking

        settings = {"env": self, "env_options": env_options, "out": out}
        return checking.check(checking.config_of(None, settings))

    def check_options(self, options: Mapping[str, Any]) -> None:
        """Raise unless the model takes these `env_options`."""
        require_keywords(self.build, options, "'build'", supplied={"seed"})

    def simulator(self, options: Mapping[str, Any]) -> Simulator:
        """Return the simulator that steps the model under the given `env_options`."""
        return python_simulator(self.build, options, self.variables, bool(self.hindcast))

    def model_files(self) -> list[Path]:
        """Return the files that the model reads, as far as RAIN knows them."""
        return []

    def _quantities(self, given: Quantities, role: str) -> tuple[Quantity, ...]:
        """Turn `observe`, `score` or `watch` into quantities that all have a name and units."""
        if isinstance(given, Mapping) or not isinstance(self.units, str):
            raise RainError(
                "For several variables, list a rain.Quantity(path, units, scale) for each."
            )
        listed: Any = given if isinstance(given, list | tuple) else [given]
        quantities = []
        for number, entry in enumerate(listed, start=1):
            source = entry.source if isinstance(entry, Quantity) else entry
            default_name = self._default_name(source, role, number if len(listed) > 1 else None)
            quantity = entry if isinstance(entry, Quantity) else Quantity(entry)
            name = quantity.name or default_name
            units = "1" if quantity.above is not None else quantity.units or self.units
            if role == "observation" and quantity.scored_by != MEAN:
                raise RainError("A policy sees states, so give 'statistic' or 'above' in 'score'.")
            quantities.append(replace(quantity, name=name, units=units))
        names = {quantity.name for quantity in quantities}
        if not quantities or len(names) < len(quantities):
            raise RainError(
                "'observe', 'score' and 'watch' each need one or more quantities, none twice."
            )
        return tuple(quantities)

    @cached_property
    def _observed(self) -> tuple[Quantity, ...]:
        return self._quantities(self.observe, "observation")

    @cached_property
    def variables(self) -> Variables:
        """The parameters, and the observed and scored quantities with their names and units."""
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

    @cached_property
    def at_trained_sites(self) -> "Problem":
        """The problem without any held-out sites, which must have no effect on training."""
        if not (self.sites and self.sites.held_out):
            return self
        problems = self.sites.problems
        trained = {name: each for name, each in problems.items() if name not in self.sites.held_out}
        sites = self.sites._replace(problems=trained, held_out=frozenset())
        return replace(next(iter(trained.values())), sites=sites)

    def model_steps(self, decisions: int) -> int:
        """Return the model steps in an episode of `decisions` decisions, with its spin-up."""
        return int(self.spin_up) + int(self.substeps) * int(decisions)
