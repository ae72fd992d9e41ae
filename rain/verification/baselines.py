"""What an agent must beat: default physics, and the best action held for a whole episode."""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

import gymnasium
import numpy as np
from filelock import FileLock

from rain.config.run import Config
from rain.envs import registry
from rain.models.model import Model
from rain.models.rollout import mean_returns
from rain.support.arrays import Array
from rain.support.errors import RainError
from rain.support.files import cache_folder, digest, read_record, source_digest, write_record

logger = logging.getLogger(__name__)

_SCAN = 12  # starting points tried for each of two kinds
_PROBE = 1e-5  # finite-difference step, as a share of an action's range
_MAX_GRADIENTS = 60
_CACHE_FORMAT = 1


@dataclass(frozen=True)
class Baselines:
    """Raw returns, and the constant action behind the second."""

    default_return: float
    constant_return: float
    constant_action: dict[str, float]

    @property
    def constant_text(self) -> str:
        """The best constant action, in words."""
        pairs = [f"{name} {value:.4g}" for name, value in self.constant_action.items()]
        return ", ".join(pairs if len(pairs) <= 5 else [*pairs[:3], "..."])


def compute_baselines(make: Callable[[int], Model], episodes: int = 1) -> Baselines:
    """Scan the actions' box, then refine the best point with L-BFGS-B. `make` takes copies."""
    from scipy.optimize import minimize
    from scipy.stats import qmc

    make = cache(make)
    model = make(1)
    low, span, size = model.low, model.high - model.low, len(model.low)
    tried: list[tuple[float, Array]] = []

    def returns(shares: Array) -> Array:
        actions = low + shares * span
        with np.errstate(all="ignore"):
            found = mean_returns(make(len(shares)), lambda _: actions, episodes)[0]
        tried.extend(zip(np.nan_to_num(found, nan=-np.inf).tolist(), shares, strict=True))
        return found

    def best() -> tuple[float, Array]:
        return max(tried, key=lambda pair: pair[0])

    default = (model.description.default_action - low) / span
    diagonal = np.linspace(0, 1, _SCAN)[:, None] * np.ones(size)
    scattered = qmc.Halton(size, seed=0).random(_SCAN)
    default_return = returns(np.vstack([default, diagonal, scattered]))[0]
    start_return, start = best()
    gain = max(abs(start_return - default_return), 1e-3 * abs(start_return), 1e-12)
    probe = _PROBE if model.deterministic else 100 * _PROBE  # others may work in float32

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
    names = [variable.name for variable in model.description.actions]
    action = dict(zip(names, (low + shares * span).tolist(), strict=True))
    return Baselines(float(default_return), best()[0], action)


def baselines_for(config: Config) -> Baselines:
    """Return a config's baselines, from the cache if its physics and target are unchanged."""

    def make(copies: int) -> Model:
        return registry.make_model(config.env, copies, **config.model_options)

    model = make(1)
    episodes = 1 if model.deterministic else config.eval_episodes
    # The default run's return also tells of changes in libraries and in files that a model reads.
    default = mean_returns(model, lambda _: model.description.default_action[None], episodes)[0]
    sources = [Path(__file__), *(registry.user_model(config.env) or ())[:1]]
    key = digest(
        config.env.rpartition(":")[2],
        (episodes, default.tolist(), model.low.tolist(), model.high.tolist()),
        (gymnasium.__version__, source_digest(sources)),
    )
    path = cache_folder("baselines") / f"{key}.json"
    with FileLock(path.with_suffix(".lock")):
        with contextlib.suppress(RainError, TypeError):
            return Baselines(**read_record(path, _CACHE_FORMAT))
        logger.info("Finding the best constant action for %s. This is done once.", config.env)
        found = compute_baselines(make, episodes)
        write_record(path, _CACHE_FORMAT, asdict(found))
    return found
