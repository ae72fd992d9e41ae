"""Make the runs that `rain verify` judges, and derive each check's figures from them.

The policies and their baselines are played side by side, each in its own copy of the model, for
longer than they trained and under each scenario. The settled climate is the mean over a window of
steps after the spin-up. A second, late window shows whether that climate drifts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from rain.config.run import Config
from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.rollouts.rollout import play, play_all
from rain.rollouts.settled_climate import LONG, SETTLED, Climate, window, window_within
from rain.support.arrays import Array
from rain.support.cores import one_blas_thread
from rain.verification.baselines import Baselines, baselines_for
from rain.verification.costs import checks_drift
from rain.verification.linear_feedback import linear_feedback, linear_steps
from rain.verification.response import in_plain_units, settled_constant, surface_weights
from rain.verification.twins import true_response
from rain.verification.variability import Variability, variabilities

AT_A_BOUND = 0.01  # a parameter within this share of its range from a bound counts as at it
BEYOND_TRAINING = 0.01  # the margin for an input, as a share of the range that training saw
_BLOCKS = 10  # parts of a window, whose means are taken to be independent
#: The copies that come before the agents'. The last is a constant, tuned for the settled climate.
BASELINES = DEFAULT, CONSTANT, LINEAR, SETTLED_CONSTANT = range(4)


def taken_back(changes: Array) -> Array:
    """Return the part of each of (step, ...) changes that the next step reverses."""
    now = changes[:-1]
    then = changes[1:]
    return np.minimum(abs(now), abs(then)) * (now * then < 0)


@dataclass
class LongRun:
    """One long run of every controller, in the unchanged climate or in one scenario."""

    windows: list[range]  # the steps of `settled`, and of any `late`
    settled: Climate
    surface: Array  # (step, copy): the mean at the surface, before each step
    outside: Array  # (copy,): the share of the steps with an input beyond what training saw
    failures: dict[int, str]  # the reason, by copy
    late: Climate | None = None

    def of_copies(self, copies: list[int]) -> "LongRun":
        """Return the run of some copies, which may repeat."""
        if copies == list(range(len(self.outside))):
            return self
        return LongRun(
            self.windows,
            self.settled.of_copies(copies),
            self.surface[:, copies],
            self.outside[copies],
            {new: self.failures[old] for new, old in enumerate(copies) if old in self.failures},
            self.late.of_copies(copies) if self.late else None,
        )


@dataclass(frozen=True)
class Measurements:
    """The runs of a verification, and the figures that follow from them.

    Each array has a value for each copy of the model: those in `BASELINES`, then one for each seed.
    """

    description: Description
    seeds: Sequence[int]
    returns: Array
    spin_up_returns: Array  # of an episode's first quarter
    control: LongRun  # in the unchanged climate
    scenarios: dict[str, LongRun]
    truths: dict[str, float] = field(default_factory=dict)  # true responses, by scenario
    weather: bool = False  # whether runs are random or chaotic, and so means have an error
    linear_steps: int = 0  # in which the linear feedback was tuned
    untuned: tuple[int, ...] = ()  # the baselines for which the best constant stands in
    is_shortened: bool = False  # whether the user chose the runs' length

    @property
    def error_units(self) -> tuple[float, str]:
        """The factor that puts a settled error in physical units, and those units.

        An error that mixes units or scales has none.
        """
        about = self.description
        units = {field.units for field in about.rewarded}
        size = sum(field.size for field in about.rewarded)
        weights = about.error_weights
        is_scaled = weights is not None and not np.isclose(weights[..., :size].mean(), 1)
        if about.target is None or len(units) != 1 or is_scaled:
            return 1.0, "1"
        return in_plain_units(units.pop())

    @cached_property
    def errors(self) -> Array:
        """The error of each copy's settled climate."""
        return self.control.settled.error * self.error_units[0]

    @cached_property
    def drifts(self) -> Array:
        """The distance from each copy's settled climate to its late one, if there is one."""
        if self.control.late is None:
            return np.full(len(self.returns), np.nan)
        return self.control.late.distance(self.control.settled) * self.error_units[0]

    @cached_property
    def sampling_errors(self) -> Array:
        """The error that weather leaves in each copy's settled mean, in the units of `errors`."""
        if not (self.weather or self.variabilities):
            return np.zeros(len(self.returns))
        return np.nan_to_num(self.control.settled.sampling_error) * self.error_units[0]

    @cached_property
    def variabilities(self) -> list[Variability]:
        """The variability of each scored quantity that has weather, over all the steps kept."""
        settled = self.control.settled
        late = self.control.late
        windows = self.control.windows
        if late and windows[0].stop == windows[1].start and np.isfinite(late.states[:, 0]).any():
            return variabilities(settled.followed_by(late))
        return variabilities(settled)

    def _changes(self, scenario: str, name: str) -> Array:
        """Return the (step, copy) change of a quantity's mean at the surface, while settled."""
        weights, _ = surface_weights(self.description, name)
        run = self.scenarios[scenario]
        pairs = [(run.settled, self.control.settled), (run.late, self.control.late)]
        change = np.concatenate([new.states - old.states for new, old in pairs if new and old])
        weighted = np.where(weights != 0, change * weights, 0)
        return weighted.reshape(*change.shape[:2], -1).sum(2)

    @cached_property
    def _cached_changes(self) -> Callable[[str, str], Array]:
        return cache(self._changes)

    def response(self, scenario: str, name: str = "Ts") -> Array:
        """Return how far a scenario moves each copy's settled mean at the surface.

        The quantity is the one named, if that is scored, or else the first that is scored.
        """
        return self._cached_changes(scenario, name).mean(0)

    def response_noise(self, scenario: str, copies: list[int]) -> float:
        """Return the standard error that weather leaves in some copies' mean response."""
        if not (self.weather or self.variabilities):
            return 0.0
        changes = self._cached_changes(scenario, "Ts")[:, copies].mean(1)
        means = [block.mean() for block in np.array_split(changes, _BLOCKS) if len(block)]
        return float(np.std(means, ddof=1) / np.sqrt(len(means)))

    @cached_property
    def shares(self) -> Array:
        """The settled actions as shares of their ranges, as (step, copy, point, action)."""
        actions = self.control.settled.actions
        low, high = np.array([(each.low, each.high) for each in self.description.actions]).T
        return ((actions - low) / (high - low)).reshape(*actions.shape[:2], -1, len(low))

    @cached_property
    def flickers(self) -> Array:
        """Each (copy, action)'s mean change in a step, as a share of its range."""
        return abs(np.diff(self.shares, axis=0)).mean((0, 2))

    @cached_property
    def zigzags(self) -> Array:
        """The part of `flickers` that the next step takes back. A slow cycle has none."""
        return taken_back(np.diff(self.shares, axis=0)).mean((0, 2))

    @cached_property
    def saturations(self) -> Array:
        """The share of each (copy, action)'s settled steps that it spends at a bound."""
        is_at_bound = abs(self.shares - 0.5) > 0.5 - AT_A_BOUND
        return np.where(np.isnan(self.shares), np.nan, is_at_bound).mean((0, 2))


def _windows(model: Model, with_late: bool, length: int | None) -> list[range]:
    """Return the steps of the settled climate, and those of the late one if it is wanted."""
    if length:
        return [window_within(model.description, length)]
    ends = (SETTLED, LONG) if with_late else (SETTLED,)
    return [window(model.description, end, not model.deterministic) for end in ends]


def _long_run(
    model: Model, control: Callable[[Array], Array], seen: Array, windows: list[range]
) -> LongRun:
    """Play to the end of the last window.

    `seen` has the lowest and highest inputs of training, as (2, copy, input), or NaN if unknown.
    """
    about = model.description
    weights, _ = surface_weights(about)
    lowest, highest = seen
    margin = BEYOND_TRAINING * (highest - lowest)
    low = (lowest - margin)[:, None]
    high = (highest + margin)[:, None]
    surface = []
    outside = []

    def record_and_control(observation: Array) -> Array:
        inputs = observation.reshape(model.copies, -1, observation.shape[-1])
        outside.append(((inputs < low) | (inputs > high)).any(-1).mean(1))
        weighted = np.where(weights != 0, model.state * weights, 0)
        surface.append(weighted.reshape(model.copies, -1).sum(1))
        return control(observation)

    kept_steps = {step for steps in windows for step in steps}
    played = play(model.lengthened(windows[-1][-1]), record_and_control, keep=kept_steps)
    settled = Climate.of(played, about, windows[0], 0)
    late = Climate.of(played, about, windows[1], len(windows[0])) if len(windows) > 1 else None
    has_range = np.isfinite(seen).all((0, 2))
    share_outside = np.where(has_range, np.mean(outside, 0), np.nan)
    return LongRun(windows, settled, np.array(surface), share_outside, played.failures, late)


def _whole_and_early_returns(
    model: Model, control: Callable[[Array], Array], episodes: int
) -> Array:
    """Return the (2, copy) mean returns of whole episodes, and of their first quarters."""
    by_episode = [
        np.array([played.returns, played.rewards[: model.episode_steps // 4].sum(0)])
        for played in play_all(model, control, episodes, keep=())
    ]
    return np.mean(by_episode, 0)


@np.errstate(all="ignore")
def measure(
    config: Config,
    agents: Callable[[Array], Array],
    seeds: Sequence[int],
    seen: Array | None = None,
    baselines: Baselines | None = None,
    length: int | None = None,
) -> Measurements:
    """Play the policies and their baselines in the unchanged climate, and in each scenario.

    Args:
        config: The config that poses the problem and names its scenarios.
        agents: A policy that takes a row of observations for each seed.
        seeds: The seeds of those rows.
        seen: The lowest and highest inputs of training, as (2, seed, input), if they are known.
        baselines: The run's baselines. By default they are tuned, or read from the cache.
        length: The number of steps in each long run. If it is given, drift is not checked.
    """
    best = list((baselines or baselines_for(config)).constant_action.values())
    linear = linear_feedback(config, baselines)
    settled = settled_constant(config)
    tuned = {LINEAR: linear, SETTLED_CONSTANT: settled}
    untuned = tuple(baseline for baseline, found in tuned.items() if found is None)
    # A baseline that could not be tuned is not played. It takes the best constant's results.
    everyone = range(len(BASELINES) + len(seeds))
    played = [each for each in everyone if each not in untuned]
    played_as = [played.index(CONSTANT if each in untuned else each) for each in everyone]
    first_agent = len(played) - len(seeds)
    with config.make_model(len(played)) as model, one_blas_thread():
        about = model.description
        given_truths = config.true_responses(about)
        constants = {DEFAULT: about.default_action, SETTLED_CONSTANT: settled}
        held = model.broadcast_action(np.array([constants.get(each, best) for each in played]))
        ranges = np.full((2, len(played), len(about.observations)), np.nan)
        if seen is not None:
            ranges[:, first_agent:] = seen

        def control(observation: Array) -> Array:
            action = held.copy()
            if linear:
                action[LINEAR] = linear(observation[LINEAR, None])[0]
            action[first_agent:] = agents(observation[first_agent:])
            return action

        def long_run(climate: Model, with_late: bool) -> LongRun:
            windows = _windows(model, with_late, length)
            return _long_run(climate, control, ranges, windows).of_copies(played_as)

        returns, early_returns = _whole_and_early_returns(model, control, config.eval_episodes)
        with_late = checks_drift(config.budget(model)) and not about.fixed_length
        unchanged = long_run(model, with_late)
        scenarios = {}
        truths = {}
        for name, climate in config.changed_climates(about).items():
            with climate.make_model(len(played)) as changed_model:
                scenarios[name] = long_run(changed_model, with_late and about.trajectory)
            truth = given_truths[name] if name in given_truths else true_response(config, climate)
            if truth is not None:
                truths[name] = truth
    return Measurements(
        description=about,
        seeds=seeds,
        returns=returns[played_as],
        spin_up_returns=early_returns[played_as],
        control=unchanged,
        scenarios=scenarios,
        truths=truths,
        weather=not model.deterministic,
        linear_steps=linear_steps(config),
        untuned=untuned,
        is_shortened=length is not None,
    )
