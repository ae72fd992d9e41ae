"""Play agents and their baselines for longer than they trained, and under changed climates."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from rain.config.run import Config
from rain.rollouts.model import Description, Model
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

AT_A_BOUND = 0.01  # of the range
BEYOND_TRAINING = 0.01  # of the range that training saw
_BLOCKS = 10  # whose means are taken to be independent
#: The copies that come before the agents'. The last is a constant, tuned for the settled climate.
BASELINES = DEFAULT, CONSTANT, LINEAR, SETTLED_CONSTANT = range(4)


def taken_back(changes: Array) -> Array:
    """Return the part of each of (step, ...) changes that the next step reverses."""
    now = changes[:-1]
    then = changes[1:]
    return np.minimum(abs(now), abs(then)) * (now * then < 0)


@dataclass
class LongRun:
    """All controllers in one climate. Arrays have the copies last."""

    windows: list[range]  # the steps of `settled`, and of any `late`
    settled: Climate
    surface: Array  # the mean at the surface, before each step
    outside: Array  # the share of the inputs that lay beyond what training saw
    failures: dict[int, str]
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
            self.late and self.late.of_copies(copies),
        )


@dataclass(frozen=True)
class Measurements:
    """What the checks found. Each array has the baselines, then the agents."""

    description: Description
    seeds: Sequence[int]
    returns: Array
    spin_up_returns: Array  # of an episode's first quarter
    control: LongRun
    scenarios: dict[str, LongRun]
    truths: dict[str, float] = field(default_factory=dict)  # responses, by scenario
    weather: bool = False  # whether runs are random or chaotic, and so means have an error
    linear_steps: int = 0  # in which the linear feedback was tuned
    untuned: tuple[int, ...] = ()  # the baselines for which the best constant stands in
    is_shortened: bool = False  # whether the user chose the runs' length

    @property
    def error_units(self) -> tuple[float, str]:
        """The factor and the units of a settled error."""
        about = self.description
        units = {field.units for field in about.rewarded}
        size = sum(field.size for field in about.rewarded)
        weights = about.error_weights
        scaled = weights is not None and not np.isclose(weights[..., :size].mean(), 1)
        plain = about.target is not None and len(units) == 1 and not scaled
        return in_plain_units(units.pop()) if plain else (1.0, "1")

    @cached_property
    def errors(self) -> Array:
        """The settled errors."""
        return self.control.settled.error * self.error_units[0]

    @cached_property
    def drifts(self) -> Array:
        """How far the climate moves on after it was taken to have settled."""
        if self.control.late is None:
            return np.full(len(self.returns), np.nan)
        return self.control.late.distance(self.control.settled) * self.error_units[0]

    @cached_property
    def sampling_errors(self) -> Array:
        """What the weather leaves in a settled mean, in the units of the errors."""
        if not (self.weather or self.variabilities):
            return np.zeros(len(self.returns))
        return np.nan_to_num(self.control.settled.sampling_error) * self.error_units[0]

    @cached_property
    def variabilities(self) -> list[Variability]:
        """Those of the scored quantities that have weather, over all the steps that were kept."""
        settled, late = self.control.settled, self.control.late
        windows = self.control.windows
        if late and windows[0].stop == windows[1].start and np.isfinite(late.states[:, 0]).any():
            return variabilities(settled.followed_by(late))
        return variabilities(settled)

    def _changes(self, scenario: str, name: str) -> Array:
        """Return the (step, copy) change of a quantity's mean at the surface, while settled."""
        weights, run = surface_weights(self.description, name)[0], self.scenarios[scenario]
        pairs = [(run.settled, self.control.settled), (run.late, self.control.late)]
        change = np.concatenate([new.states - old.states for new, old in pairs if new and old])
        return np.where(weights != 0, change * weights, 0).reshape(*change.shape[:2], -1).sum(2)

    @cached_property
    def _all_changes(self) -> Callable[[str, str], Array]:
        return cache(self._changes)

    def response(self, scenario: str, name: str = "Ts") -> Array:
        """Return the settled change of the mean at the surface, of a quantity or else the first."""
        return self._all_changes(scenario, name).mean(0)

    def response_noise(self, scenario: str, copies: list[int]) -> float:
        """Return the standard error that weather leaves in some copies' mean response."""
        if not (self.weather or self.variabilities):
            return 0.0
        blocks = np.array_split(self._all_changes(scenario, "Ts")[:, copies].mean(1), _BLOCKS)
        means = [block.mean() for block in blocks if len(block)]
        return float(np.std(means, ddof=1) / np.sqrt(len(means)))

    @cached_property
    def shares(self) -> Array:
        """The settled actions as shares of their ranges, as (step, copy, point, action)."""
        actions, (low, high) = (
            self.control.settled.actions,
            np.array([(v.low, v.high) for v in self.description.actions]).T,
        )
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
        shares = self.shares
        return np.where(np.isnan(shares), np.nan, abs(shares - 0.5) > 0.5 - AT_A_BOUND).mean((0, 2))


def _windows(model: Model, late: bool, length: int | None) -> list[range]:
    if length:
        return [window_within(model.description, length)]
    ends = (SETTLED, LONG) if late else (SETTLED,)
    return [window(model.description, end, not model.deterministic) for end in ends]


def _long_run(
    model: Model, control: Callable[[Array], Array], seen: Array, windows: list[range]
) -> LongRun:
    about, weights = model.description, surface_weights(model.description)[0]
    margin = BEYOND_TRAINING * (seen[1] - seen[0])
    low, high = (seen[0] - margin)[:, None], (seen[1] + margin)[:, None]
    surface, outside = [], []

    def watched(observation: Array) -> Array:
        inputs = observation.reshape(model.copies, -1, observation.shape[-1])
        outside.append(((inputs < low) | (inputs > high)).any(-1).mean(1))
        surface.append(
            np.where(weights != 0, model.state * weights, 0).reshape(model.copies, -1).sum(1)
        )
        return control(observation)

    played = play(model.lengthened(windows[-1][-1]), watched, keep={s for w in windows for s in w})
    climates = [Climate.of(played, about, w, n * len(windows[0])) for n, w in enumerate(windows)]
    share = np.where(np.isfinite(seen).all((0, 2)), np.mean(outside, 0), np.nan)
    return LongRun(windows, climates[0], np.array(surface), share, played.failures, *climates[1:])


def _quarters(model: Model, control: Callable[[Array], Array], episodes: int) -> Iterator[Array]:
    for played in play_all(model, control, episodes, keep=()):
        yield np.array([played.returns, played.rewards[: model.episode_steps // 4].sum(0)])


@np.errstate(all="ignore")
def measure(
    config: Config,
    agents: Callable[[Array], Array],
    seeds: Sequence[int],
    seen: Array | None = None,
    baselines: Baselines | None = None,
    length: int | None = None,
) -> Measurements:
    """Check `agents`, a policy with a row for each seed. `seen` is training's range of inputs.

    Each run has `length` steps if that is given, and drift is then not checked.
    """
    best = list((baselines or baselines_for(config)).constant_action.values())
    linear = linear_feedback(config, baselines)
    settled = settled_constant(config)
    tuned = {LINEAR: linear, SETTLED_CONSTANT: settled}
    untuned = tuple(baseline for baseline, found in tuned.items() if found is None)
    everyone = range(len(BASELINES) + len(seeds))
    played = [each for each in everyone if each not in untuned]
    played_as = [played.index(CONSTANT if each in untuned else each) for each in everyone]
    first_agent = len(played) - len(seeds)
    with config.make_model(len(played)) as model, one_blas_thread():
        about = model.description
        given = config.true_responses(about)
        constants = {DEFAULT: about.default_action, SETTLED_CONSTANT: settled}
        held = model.everywhere(np.array([constants.get(each, best) for each in played]))
        ranges = np.full((2, len(played), len(about.observations)), np.nan)
        ranges[:, first_agent:] = np.nan if seen is None else seen

        def control(observation: Array) -> Array:
            action = held.copy()
            if linear:
                action[LINEAR] = linear(observation[LINEAR, None])[0]
            action[first_agent:] = agents(observation[first_agent:])
            return action

        def long_run(climate: Model, late: bool) -> LongRun:
            windows = _windows(model, late, length)
            return _long_run(climate, control, ranges, windows).of_copies(played_as)

        quarters = np.mean(list(_quarters(model, control, config.eval_episodes)), 0)
        late = checks_drift(config.budget(model)) and not about.fixed_length
        unchanged = long_run(model, late)
        changed = {}
        truths = {}
        for name, climate in config.changed_climates(about).items():
            with climate.make_model(len(played)) as other:
                changed[name] = long_run(other, late and about.trajectory)
            truth = given[name] if name in given else true_response(config, climate)
            if truth is not None:
                truths[name] = truth
    return Measurements(
        about,
        seeds,
        quarters[0, played_as],
        quarters[1, played_as],
        unchanged,
        changed,
        truths,
        not model.deterministic,
        linear_steps(config),
        untuned,
        is_shortened=length is not None,
    )
