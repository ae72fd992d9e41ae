"""What an agent must beat: default physics, and the best action held for a whole episode."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from rain.config.run import Config
from rain.models.model import Model
from rain.models.rollout import FIRST_SPARE_EPISODE, mean_returns
from rain.support.arrays import Array
from rain.support.files import read_record, write_record
from rain.verification.memory import remembered

_SCAN = 12  # starting points tried for each of two kinds
_PROBE = 1e-5  # finite-difference step, as a share of an action's range
_NOISY_PROBE = 0.05  # the same, where no two episodes are alike
_MAX_GRADIENTS = 60
_CHOOSING_EPISODES = 5  # at least, of a random model
BASELINES = "baselines.json"
FORMAT = 1


@dataclass(frozen=True)
class Baselines:
    """Raw returns, and the constant action behind the second."""

    default_return: float
    constant_return: float
    constant_action: dict[str, float]
    units: dict[str, str] = field(default_factory=dict)

    @property
    def constant_text(self) -> str:
        """The best constant action, in words."""
        units = {name: f" x {u}" if u[0].isdigit() else f" {u}" for name, u in self.units.items()}
        pairs = [f"{n} {value:.4g}{units.get(n, '')}" for n, value in self.constant_action.items()]
        return ", ".join(pairs if len(pairs) <= 5 else [*pairs[:3], "..."])


def _held(model: Model, actions: Array, episodes: int, first: int = 0) -> Array:
    with np.errstate(all="ignore"):
        return mean_returns(model, lambda _: model.everywhere(actions), episodes, first)[0]


def compute_baselines(
    make: Callable[[int], Model], episodes: int = 1, repeatable: bool = True
) -> Baselines:
    """Choose the best constant, then score it on the agent's episodes. `make` takes copies."""
    with ExitStack() as stack:
        made = cache(lambda copies: stack.enter_context(make(copies)))
        model = made(1)
        action = _best_constant(made, max(episodes, _CHOOSING_EPISODES), repeatable)
        pair = (model.description.default_action, action)
        default, constant = (float(_held(model, each[None], episodes)[0]) for each in pair)
    units = {v.name: v.units for v in model.description.actions if v.units not in ("", "1")}
    names = [variable.name for variable in model.description.actions]
    return Baselines(default, constant, dict(zip(names, action.tolist(), strict=True)), units)


def _best_constant(make: Callable[[int], Model], episodes: int, repeatable: bool) -> Array:
    """Scan the actions' box, then refine the best point with L-BFGS-B, on spare episodes."""
    from scipy.optimize import minimize
    from scipy.stats import qmc

    model = make(1)
    low, span, size = model.low, model.high - model.low, len(model.low)
    tried: list[tuple[float, Array]] = []

    def returns(shares: Array) -> Array:
        found = _held(make(len(shares)), low + shares * span, episodes, FIRST_SPARE_EPISODE)
        tried.extend(zip(np.nan_to_num(found, nan=-np.inf).tolist(), shares, strict=True))
        return found

    def best() -> tuple[float, Array]:
        return max(tried, key=lambda pair: pair[0])

    default = (model.description.default_action - low) / span
    diagonal = np.linspace(0, 1, _SCAN)[:, None] * np.ones(size)
    scattered = qmc.Halton(size, seed=0).random(_SCAN)
    default_return = returns(np.vstack([default, diagonal, scattered]))[0]
    start_return, start = best()
    gain = max(abs(np.nan_to_num(start_return - default_return)), 1e-3 * abs(start_return), 1e-12)
    probe = _PROBE if model.deterministic else 100 * _PROBE  # others may work in float32
    probe = probe if repeatable else _NOISY_PROBE

    def cost_and_slope(shares: Array) -> tuple[float, Array]:
        steps = np.where(shares > 0.5, -probe, probe)
        costs = (start_return - returns(np.vstack([shares, shares + np.diag(steps)]))) / gain
        if not np.isfinite(costs).all():
            return 1e6, np.zeros(size)
        return costs[0], (costs[1:] - costs[0]) / steps

    options = {"maxfun": _MAX_GRADIENTS, "ftol": 1e-7, "maxls": 8}
    minimize(
        cost_and_slope, start, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * size, options=options
    )
    shares = best()[1]
    for index in range(size):  # an action that changes nothing is reported at its default
        reverted = np.where(np.arange(size) == index, default, shares)
        if shares[index] != default[index] and returns(reverted[None])[0] == best()[0]:
            shares = reverted
    return low + shares * span


def default_return(config: Config, episodes: int) -> float:
    """Return what default physics earns."""
    with config.make_model() as model:
        return float(_held(model, model.description.default_action[None], episodes)[0])


def read_baselines(path: Path) -> Baselines:
    """Return what `write_baselines` stored."""
    return Baselines(**read_record(path, FORMAT))


def write_baselines(path: Path, baselines: Baselines) -> None:
    """Store baselines."""
    write_record(path, FORMAT, asdict(baselines))


def baselines_for(config: Config) -> Baselines:
    """Return a config's baselines."""
    with config.make_model() as model:
        episodes = 1 if model.deterministic else config.eval_episodes

    def find(repeatable: bool) -> dict[str, Any]:
        return asdict(compute_baselines(config.make_model, episodes, repeatable))

    return Baselines(**remembered(config, "the best constant action", find, episodes))
