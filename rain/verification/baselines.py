"""The two baselines that every policy is compared with: default physics, and the best constant.

The best constant holds each parameter at one value for a whole episode. An optimiser chooses the
values, so it stands for conventional tuning. The searches work in shares of each parameter's
range, from 0 at its lower bound to 1 at its upper.
"""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from rain.config.run import Config
from rain.rollouts.model import Model
from rain.rollouts.rollout import FIRST_SPARE_EPISODE, mean_returns
from rain.support.arrays import Array
from rain.support.current_cluster import copies_at_once
from rain.support.files import read_record, write_record
from rain.verification.baseline_cache import cache_file, cached_search
from rain.verification.fingerprint import fingerprint_of
from rain.verification.least_squares import LeastSquares

_SCAN_POINTS = 12  # starting points on the diagonal of the bounds, and as many scattered within
_FULL_SCAN_BUDGET = 4 * _SCAN_POINTS  # tries, which leaves half of them for refining
# Finite-difference steps, as shares of a parameter's range.
_PROBE = 1e-5
_NOISY_PROBE = 0.05  # where no two episodes are alike
_PROGRAM_PROBES = 1e-2, 1e-3  # tried first, since a program may be chaotic or in single precision
_MAX_GRADIENTS = 60
_FAILED_COST = 1e6  # what the optimiser is told of a point at which the model blows up
_FEWEST_RANDOM_EPISODES = 5  # on which a random model's constants are compared, with no budget
_MOST_PARAMETERS_LISTED = 5
_WHAT = "the best constant action"
BASELINES = "baselines.json"
FORMAT = 2  # which added `episodes_tried`


@dataclass(frozen=True)
class Baselines:
    """The returns of default physics and of the best constant, and that constant's values."""

    default_return: float
    constant_return: float
    constant_action: dict[str, float]
    units: dict[str, str] = field(default_factory=dict)  # of the parameters that have any
    cut_short: bool = False  # whether the budget ended the search for the constant
    episodes_tried: int | None = None  # in that search; format 1 did not count them

    def _parameter_text(self, name: str) -> str:
        text = f"{name} = {self.constant_action[name]:z.4g}"
        if name not in self.units:
            return text
        units = self.units[name]
        has_factor = units[0].isdigit()  # as in "100 K/step"
        return f"{text} x {units}" if has_factor else f"{text} {units}"

    @property
    def constant_text(self) -> str:
        """The best constant in words, such as "A = 210 W/m2 (tuned in 30 episodes)"."""
        parameters = [self._parameter_text(name) for name in self.constant_action]
        if len(parameters) > _MOST_PARAMETERS_LISTED:
            parameters = [*parameters[:3], f"and {len(parameters) - 3} more"]
        remarks = []
        if self.episodes_tried:
            remarks.append(f"tuned in {self.episodes_tried:,} episodes")
        if self.cut_short:
            remarks.append("a larger episode_budget may find a better one")
        text = ", ".join(parameters)
        return f"{text} ({'; '.join(remarks)})" if remarks else text


def _returns_of_constants(
    model: Model, actions: Array, episodes: int, first_episode: int = 0
) -> Array:
    """Return the mean return of each copy of a model, which holds its own row of `actions`."""
    with np.errstate(all="ignore"):
        return mean_returns(
            model, lambda _: model.broadcast_action(actions), episodes, first_episode
        )[0]


def compute_baselines(
    make: Callable[[int], Model],
    episodes: int = 1,
    repeatable: bool = True,
    budget: int | None = None,
) -> Baselines:
    """Tune the best constant, then score it and default physics on the policy's own episodes.

    Args:
        make: Takes a number of copies, and returns a model that has them.
        episodes: The number of episodes that the policy is evaluated on.
        repeatable: Whether a seed and the actions decide an episode.
        budget: The most episodes that the search may take, or None for no limit.
    """
    with ExitStack() as stack:
        model_with = cache(lambda copies: stack.enter_context(make(copies)))
        model = model_with(1)
        about = model.description
        search: LeastSquares | _ReturnSearch
        if least_squares := _least_squares_search(model_with, budget):
            search = least_squares
            action = _constant_at(model, search.best_from(_default_shares(model)))
        else:
            episodes_a_try = max(episodes, _FEWEST_RANDOM_EPISODES)
            search = _ReturnSearch(model_with, episodes_a_try, repeatable, budget)
            action = search.best_constant()
        pair = np.array([about.default_action, action])
        default, constant = _returns_of_constants(model_with(2), pair, episodes).tolist()
    if not constant >= default and np.isfinite(default):
        # The constant suited only the episodes that it was tuned on.
        action = about.default_action
        constant = default
    names = [parameter.name for parameter in about.actions]
    return Baselines(
        default_return=default,
        constant_return=constant,
        constant_action=dict(zip(names, action.tolist(), strict=True)),
        units={each.name: each.units for each in about.actions if each.units not in ("", "1")},
        cut_short=search.cut_short,
        episodes_tried=len(search.tried) * search.episodes,
    )


def _default_shares(model: Model) -> Array:
    return (model.description.default_action - model.low) / (model.high - model.low)


def _constant_at(model: Model, shares: Array) -> Array:
    """Return the action at some shares of the ranges.

    The action is measured from the default, so that the default's shares give it exactly.
    """
    change = (shares - _default_shares(model)) * (model.high - model.low)
    return (model.description.default_action + change).clip(model.low, model.high)


def _constant_policy(model: Model, shares: Array) -> Callable[[Array], Array]:
    held = model.broadcast_action(_constant_at(model, shares))
    return lambda _: held


def _least_squares_search(make: Callable[[int], Model], budget: int | None) -> LeastSquares | None:
    """Return a search on the squared errors, or None if a search on the return suits better.

    Least squares is for a program that is tuned to time means, or has too few episodes to scan.
    """
    model = make(1)
    about = model.description
    if not budget or not about.coupling or about.target is None:
        return None
    if budget >= _FULL_SCAN_BUDGET and (about.has_own_reward or not about.means):
        return None
    fewest_tries = LeastSquares.fewest_tries(len(model.low))
    if budget < fewest_tries:
        return None
    # One episode of a random model tunes the constant to its own weather too.
    episodes = 1 if model.deterministic or budget < 2 * fewest_tries else 2
    return LeastSquares(make, _constant_policy, episodes, budget // episodes)


class _OverBudgetError(Exception):
    """Raised to end a search whose next tries would exceed its budget."""


class _ReturnSearch:
    """A search for the constant with the highest return.

    It scans the parameters' ranges, then refines the best point with L-BFGS-B. It plays spare
    episodes, which are not those that the constant is later scored on.
    """

    def __init__(
        self, make: Callable[[int], Model], episodes: int, repeatable: bool, budget: int | None
    ) -> None:
        self.make = make
        self.model = make(1)
        self.repeatable = repeatable
        self.low = self.model.low
        self.span = self.model.high - self.model.low
        self.default = _default_shares(self.model)
        # Under a budget, trying enough points comes before averaging each over many episodes.
        # But one episode of a random model would tune the constant to that episode alone.
        affordable = episodes if budget is None else max(budget // (2 * _SCAN_POINTS), 2)
        self.episodes = 1 if self.model.deterministic else min(episodes, affordable)
        self.most_tries = budget // self.episodes if budget else None
        self.tried: list[tuple[float, Array]] = []  # each return, and its point
        self.cut_short = False

    def _try(self, points: Array) -> Array:
        """Play each of some (point, parameter) shares, and return their returns."""
        if self.most_tries and len(self.tried) + len(points) > self.most_tries:
            raise _OverBudgetError
        at_once = copies_at_once() if self.model.description.coupling else len(points)
        actions = self.low + points * self.span
        by_batch = [
            _returns_of_constants(self.make(len(batch)), batch, self.episodes, FIRST_SPARE_EPISODE)
            for batch in np.split(actions, range(at_once, len(points), at_once))
        ]
        returns = np.concatenate(by_batch)
        self.tried.extend(zip(np.nan_to_num(returns, nan=-np.inf).tolist(), points, strict=True))
        return returns

    @property
    def best(self) -> tuple[float, Array]:
        """The highest return so far, and its point."""
        return max(self.tried, key=lambda pair: pair[0])

    def _scan(self) -> float:
        """Try the default and points all over the ranges, and return the default's return."""
        from scipy.stats import qmc

        size = len(self.low)
        tries = self.most_tries or _FULL_SCAN_BUDGET
        count = min(_SCAN_POINTS, max(tries // 4, 3), (tries - 1) // 2)
        diagonal = np.linspace(0, 1, count)[:, None] * np.ones(size)
        scattered = qmc.Halton(size, seed=0).random(count)
        return self._try(np.vstack([self.default, diagonal, scattered]))[0]

    def _refine(self, default_return: float, probe: float) -> None:
        """Climb from the best point so far, with finite differences of size `probe`."""
        from scipy.optimize import minimize

        start_return, start = self.best
        size = len(self.low)
        # Costs are in units of the gain so far, so that the tolerance suits any problem.
        gain = abs(np.nan_to_num(start_return - default_return))
        scale = max(gain, 1e-3 * abs(start_return), 1e-12)

        def cost_and_slope(point: Array) -> tuple[float, Array]:
            steps = np.where(point > 0.5, -probe, probe)  # away from the nearer bound
            returns = self._try(np.vstack([point, point + np.diag(steps)]))
            costs = (start_return - returns) / scale
            if not np.isfinite(costs).all():
                return _FAILED_COST, np.zeros(size)
            return costs[0], (costs[1:] - costs[0]) / steps

        options = {"maxfun": _MAX_GRADIENTS, "ftol": 1e-7, "maxls": 8}
        bounds = [(0, 1)] * size
        minimize(cost_and_slope, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)

    def _probes(self) -> list[float]:
        """Return the finite-difference steps to refine with, from the coarsest to the finest."""
        about = self.model.description
        if not self.repeatable:
            return [_NOISY_PROBE]
        finest = _PROBE if self.model.deterministic else 100 * _PROBE  # it may work in float32
        probes = []
        if about.means:
            probes.append(_NOISY_PROBE)  # the weather of a chaotic model hides a small step
        if about.coupling:
            probes += [probe for probe in _PROGRAM_PROBES if probe > finest]
        return [*probes, finest]

    def _best_with_idle_defaults(self) -> Array:
        """Return the best point, with each parameter that has no effect back at its default."""
        best_return, point = self.best
        with suppress(_OverBudgetError):
            for index, default in enumerate(self.default):
                if point[index] == default:
                    continue
                reverted = point.copy()
                reverted[index] = default
                if self._try(reverted[None])[0] == best_return:
                    point = reverted
        return point

    def best_constant(self) -> Array:
        """Run the search, and return the best action in physical units."""
        try:
            default_return = self._scan()
            for probe in self._probes():
                self._refine(default_return, probe)
        except _OverBudgetError:
            self.cut_short = True
        return self.low + self._best_with_idle_defaults() * self.span


def default_return(config: Config, episodes: int) -> float:
    """Return the mean return of default physics over some episodes."""
    with config.make_model() as model:
        return float(
            _returns_of_constants(model, model.description.default_action[None], episodes)[0]
        )


def replayed_baselines(config: Config, trained: Baselines) -> Baselines:
    """Score a run's baselines on another problem, without tuning the constant again."""
    with config.make_model(2) as model:
        pair = np.array([model.description.default_action, list(trained.constant_action.values())])
        default, constant = _returns_of_constants(model, pair, config.eval_episodes).tolist()
    return replace(trained, default_return=default, constant_return=constant)


def read_baselines(path: Path) -> Baselines:
    """Read baselines from a file that `write_baselines` wrote."""
    return Baselines(**read_record(path, FORMAT))


def write_baselines(path: Path, baselines: Baselines) -> None:
    """Write baselines to a JSON file."""
    write_record(path, FORMAT, asdict(baselines))


def _episodes_and_budget(config: Config) -> tuple[int, int | None]:
    """Return the episodes that baselines are scored on, and the most that the search may take."""
    with config.make_model() as model:
        episodes = 1 if model.deterministic else config.eval_episodes
        return episodes, config.search_budget(model, "constant")


def has_baselines(config: Config) -> bool:
    """Return whether the cache holds the baselines of a config's problem."""
    return cache_file(fingerprint_of(config), _WHAT, *_episodes_and_budget(config)).exists()


def baselines_for(config: Config) -> Baselines:
    """Return the baselines of a config's problem, from the cache if they are there."""
    episodes, budget = _episodes_and_budget(config)

    def search(repeatable: bool) -> dict[str, Any]:
        return asdict(compute_baselines(config.make_model, episodes, repeatable, budget))

    return Baselines(**cached_search(config, _WHAT, search, episodes, budget))
