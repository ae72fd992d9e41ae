"""What an agent must beat: default physics, and the best action held for a whole episode."""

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
from rain.verification.baseline_cache import memory_file, remembered
from rain.verification.fingerprint import identity_of
from rain.verification.least_squares import LeastSquares

_SCAN = 12  # starting points tried for each of two kinds
_PROBE = 1e-5  # finite-difference step, as a share of an action's range
_NOISY_PROBE = 0.05  # the same, where no two episodes are alike
_PROGRAM_PROBES = 1e-2, 1e-3  # tried first, since a program may be chaotic or in single precision
_MAX_GRADIENTS = 60
_CHOOSING_EPISODES = 5  # at least, of a random model
_WHAT = "the best constant action"
BASELINES = "baselines.json"
FORMAT = 2  # which added `episodes_tried`


@dataclass(frozen=True)
class Baselines:
    """Raw returns, and the constant action behind the second."""

    default_return: float
    constant_return: float
    constant_action: dict[str, float]
    units: dict[str, str] = field(default_factory=dict)
    cut_short: bool = False  # whether the budget ended the search for the constant
    episodes_tried: int | None = None  # in that search; format 1 did not count them

    @property
    def constant_text(self) -> str:
        """The best constant action, in words."""
        units = {name: f" x {u}" if u[0].isdigit() else f" {u}" for name, u in self.units.items()}
        pairs = [f"{n} {value:z.4g}{units.get(n, '')}" for n, value in self.constant_action.items()]
        text = ", ".join(pairs if len(pairs) <= 5 else [*pairs[:3], "..."])
        if self.episodes_tried:
            text += f"; tuned in {self.episodes_tried:,} episodes"
        return f"{text}; a larger episode_budget may find a better one" if self.cut_short else text


def _held(model: Model, actions: Array, episodes: int, first: int = 0) -> Array:
    with np.errstate(all="ignore"):
        return mean_returns(model, lambda _: model.everywhere(actions), episodes, first)[0]


def compute_baselines(
    make: Callable[[int], Model],
    episodes: int = 1,
    repeatable: bool = True,
    budget: int | None = None,
) -> Baselines:
    """Choose the best constant, then score it on the agent's episodes. `make` takes copies."""
    with ExitStack() as stack:
        made = cache(lambda copies: stack.enter_context(make(copies)))
        model = made(1)
        search: LeastSquares | _Search
        if by_errors := _least_squares(made, budget):
            search = by_errors
            action = _constant_at(model, search.best_from(_default_shares(model)))
        else:
            search = _Search(made, max(episodes, _CHOOSING_EPISODES), repeatable, budget)
            action = search.best_constant()
        pair = np.array([model.description.default_action, action])
        default, constant = _held(made(2), pair, episodes).tolist()
    if not constant >= default and np.isfinite(default):  # it only suited the episodes tried
        action = model.description.default_action
        constant = default
    units = {v.name: v.units for v in model.description.actions if v.units not in ("", "1")}
    names = [variable.name for variable in model.description.actions]
    by_name = dict(zip(names, action.tolist(), strict=True))
    tried = len(search.tried) * search.episodes
    return Baselines(default, constant, by_name, units, search.cut_short, tried)


def _default_shares(model: Model) -> Array:
    return (model.description.default_action - model.low) / (model.high - model.low)


def _constant_at(model: Model, shares: Array) -> Array:
    """Return the action at some shares of the ranges. The default's give it to the last digit."""
    change = (shares - _default_shares(model)) * (model.high - model.low)
    return (model.description.default_action + change).clip(model.low, model.high)


def _holding(model: Model, shares: Array) -> Callable[[Array], Array]:
    held = model.everywhere(_constant_at(model, shares))
    return lambda _: held


def _least_squares(make: Callable[[int], Model], budget: int | None) -> LeastSquares | None:
    """Return the search for a program's time means, or for one with too few episodes to scan."""
    model = make(1)
    about = model.description
    if not (budget and about.coupling) or about.has_own_reward:
        return None
    if not about.means and budget >= 4 * _SCAN:
        return None
    fewest = LeastSquares.fewest_tries(len(model.low))
    # One episode of a random model tunes the constant to its own weather too.
    episodes = 1 if model.deterministic or budget < 2 * fewest else 2
    return LeastSquares(make, _holding, episodes, budget // episodes) if budget >= fewest else None


class _OverBudgetError(Exception):
    """Ends a search."""


class _Search:
    """Scans the actions' box, then refines the best point with L-BFGS-B, on spare episodes.

    Points are shares of each action's range.
    """

    def __init__(
        self, make: Callable[[int], Model], episodes: int, repeatable: bool, budget: int | None
    ) -> None:
        self.make, self.model, self.repeatable = make, make(1), repeatable
        self.low, self.span = self.model.low, self.model.high - self.model.low
        self.default = (self.model.description.default_action - self.low) / self.span
        # Under a budget, trying enough points comes before averaging each over many episodes.
        # But one episode of a random model would tune the constant to that episode alone.
        affordable = episodes if budget is None else max(budget // (2 * _SCAN), 2)
        self.episodes = 1 if self.model.deterministic else min(episodes, affordable)
        self.most_tries = budget // self.episodes if budget else None
        self.tried: list[tuple[float, Array]] = []
        self.cut_short = False

    def returns(self, points: Array) -> Array:
        if self.most_tries and len(self.tried) + len(points) > self.most_tries:
            raise _OverBudgetError
        at_once = copies_at_once() if self.model.description.coupling else len(points)
        groups = np.split(self.low + points * self.span, range(at_once, len(points), at_once))
        found = np.concatenate(
            [_held(self.make(len(g)), g, self.episodes, FIRST_SPARE_EPISODE) for g in groups]
        )
        self.tried.extend(zip(np.nan_to_num(found, nan=-np.inf).tolist(), points, strict=True))
        return found

    @property
    def best(self) -> tuple[float, Array]:
        return max(self.tried, key=lambda pair: pair[0])

    def _scan(self) -> float:
        """Return what the default earns."""
        from scipy.stats import qmc

        size = len(self.low)
        tries = self.most_tries or 4 * _SCAN
        count = min(_SCAN, max(tries // 4, 3), (tries - 1) // 2)
        diagonal = np.linspace(0, 1, count)[:, None] * np.ones(size)
        scattered = qmc.Halton(size, seed=0).random(count)
        return self.returns(np.vstack([self.default, diagonal, scattered]))[0]

    def _refine(self, default_return: float, probe: float) -> None:
        from scipy.optimize import minimize

        (first, start), size = self.best, len(self.low)
        gain = max(abs(np.nan_to_num(first - default_return)), 1e-3 * abs(first), 1e-12)

        def cost_and_slope(point: Array) -> tuple[float, Array]:
            steps = np.where(point > 0.5, -probe, probe)
            costs = (first - self.returns(np.vstack([point, point + np.diag(steps)]))) / gain
            if not np.isfinite(costs).all():
                return 1e6, np.zeros(size)
            return costs[0], (costs[1:] - costs[0]) / steps

        options = {"maxfun": _MAX_GRADIENTS, "ftol": 1e-7, "maxls": 8}
        bounds = [(0, 1)] * size
        minimize(cost_and_slope, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)

    def best_constant(self) -> Array:
        probe = _PROBE if self.model.deterministic else 100 * _PROBE  # others may work in float32
        probe = probe if self.repeatable else _NOISY_PROBE
        coarser = [p for p in _PROGRAM_PROBES if p > probe and self.model.description.coupling]
        if self.model.description.means and probe < _NOISY_PROBE:
            coarser.insert(0, _NOISY_PROBE)  # the weather of a chaotic model hides a small step
        try:
            default_return = self._scan()
            for each in (*coarser, probe):
                self._refine(default_return, each)
        except _OverBudgetError:
            self.cut_short = True
        most, point = self.best
        with suppress(_OverBudgetError):
            for index in range(len(point)):  # an action that does nothing is given its default
                reverted = np.where(np.arange(len(point)) == index, self.default, point)
                if point[index] != self.default[index] and self.returns(reverted[None])[0] == most:
                    point = reverted
        return self.low + point * self.span


def default_return(config: Config, episodes: int) -> float:
    """Return what default physics earns."""
    with config.make_model() as model:
        return float(_held(model, model.description.default_action[None], episodes)[0])


def replayed_baselines(config: Config, trained: Baselines) -> Baselines:
    """Return what a run's constant earns on another problem, which neither it nor the agent saw."""
    with config.make_model(2) as model:
        pair = np.array([model.description.default_action, list(trained.constant_action.values())])
        default, constant = _held(model, pair, config.eval_episodes).tolist()
    return replace(trained, default_return=default, constant_return=constant)


def read_baselines(path: Path) -> Baselines:
    """Return what `write_baselines` stored."""
    return Baselines(**read_record(path, FORMAT))


def write_baselines(path: Path, baselines: Baselines) -> None:
    """Store baselines."""
    write_record(path, FORMAT, asdict(baselines))


def _effort(config: Config) -> tuple[int, int | None]:
    with config.make_model() as model:
        return 1 if model.deterministic else config.eval_episodes, config.search_budget(
            model, "constant"
        )


def has_baselines(config: Config) -> bool:
    """Whether the cache holds a config's baselines."""
    return memory_file(identity_of(config), _WHAT, *_effort(config)).exists()


def baselines_for(config: Config) -> Baselines:
    """Return a config's baselines."""
    episodes, budget = _effort(config)

    def find(repeatable: bool) -> dict[str, Any]:
        return asdict(compute_baselines(config.make_model, episodes, repeatable, budget))

    return Baselines(**remembered(config, _WHAT, find, episodes, budget))
