"""The two baselines that every policy is compared with: default physics, and the best constant.

The best constant holds each parameter at one value. It is calibrated on the measure by which a
policy is judged, so it stands for conventional tuning done well.
"""

import logging
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rain.baselines import cache
from rain.baselines.fingerprint import fingerprint_of
from rain.calibration.constants import Constants
from rain.calibration.evaluator import Evaluator
from rain.calibration.search import tune
from rain.calibration.tries import Fit
from rain.calibration.uncertainty import Information
from rain.config.run import Config
from rain.rollouts.model import Model
from rain.rollouts.rollout import FIRST_SPARE_EPISODE, mean_returns
from rain.scoring.controllers import holding
from rain.scoring.plans import Plan, judged_plan
from rain.support.arrays import Array
from rain.support.errors import RainError
from rain.support.files import read_record, write_record

logger = logging.getLogger(__name__)

_MOST_PARAMETERS_LISTED = 5
_WHAT = "the best constant action"
_CALIBRATION = "calibration"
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
    #: How much lower the cost of the very best constant may be. Releases before 0.4 did not say.
    own_error: float | None = None
    is_smooth: bool = False  # whether the model is known to be neither random nor chaotic

    @property
    def constant(self) -> Array:
        """The best constant's value of each parameter."""
        return np.array(list(self.constant_action.values()))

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


def tuning_plan(config: Config, model: Model, budget: int | None) -> Plan:
    """Return the plan by which a policy is judged, under weather that it is not judged in."""
    plan = judged_plan(model, config.eval_episodes, budget)
    return replace(plan, first_episode=FIRST_SPARE_EPISODE)


def constants_evaluator(config: Config, budget: int | None, **options: Any) -> Evaluator:
    """Return the evaluator of a problem's constants. The options are those of `Evaluator`."""
    with config.make_model() as model:
        plan = tuning_plan(config, model, budget)
    family = Constants(model.description)
    is_repeatable = fingerprint_of(config).repeatable
    return Evaluator(
        config.model_maker, family, plan, budget, is_repeatable=is_repeatable, **options
    )


def baseline_of(fit: Fit, evaluator: Evaluator) -> Baselines:
    """Return the constant that a search has found, with no returns yet."""
    if fit.best.failure:
        raise RainError(f"No constant could be tuned: {fit.best.failure}.")
    about = evaluator.about
    is_smooth = evaluator.model.deterministic and fit.roughness == 0
    own_error = fit.cost_left
    if fit.slopes is not None and not is_smooth:
        has_weather = not evaluator.model.deterministic or bool(fit.roughness)
        own_error += Information(fit, about).cost_of_weather(has_weather)
    values = Constants(about).values_at(fit.point).tolist()
    return Baselines(
        default_return=np.nan,
        constant_return=np.nan,
        constant_action={each.name: x for each, x in zip(about.actions, values, strict=True)},
        units={each.name: each.units for each in about.actions if each.units not in ("", "1")},
        cut_short=bool(fit.cut_short),
        episodes_tried=round(evaluator.ledger.episodes),
        own_error=float(own_error),
        is_smooth=bool(is_smooth),
    )


def keep_calibration(config: Config, constant: Baselines, budget: int | None) -> None:
    """Make a calibration's result the best constant of later runs on the same problem."""
    record = {"constant": asdict(constant), "budget": budget}
    cache.store().put(cache.key_of(config, _CALIBRATION), record)


def calibrated(config: Config) -> Baselines | None:
    """Return the result of `rain calibrate` on a problem, unless the config asks for a better."""
    record = cache.store().get(cache.key_of(config, _CALIBRATION))
    if record is None:
        return None
    constant = Baselines(**record["constant"])
    asks_for_more = (config.episode_budget or 0) > (record["budget"] or np.inf)
    return None if asks_for_more and constant.cut_short else constant


def _returns_of(config: Config, actions: Array, episodes: int) -> list[float]:
    """Return the mean return of each of some (copy, parameter) constants."""
    with config.make_model(len(actions)) as model, np.errstate(all="ignore"):
        return mean_returns(model, holding(actions), episodes)[0].tolist()


def default_return(config: Config, episodes: int) -> float:
    """Return the mean return of default physics over some episodes."""
    with config.make_model() as model:
        return _returns_of(config, model.description.default_action[None], episodes)[0]


def replayed_baselines(config: Config, tuned: Baselines) -> Baselines:
    """Score default physics and a constant that is already tuned, on a config's problem."""
    with config.make_model() as model:
        pair = np.array([model.description.default_action, tuned.constant])
    default, constant = _returns_of(config, pair, config.eval_episodes)
    return replace(tuned, default_return=default, constant_return=constant)


def _found(config: Config, budget: int | None, constant: Baselines | None) -> Baselines:
    """Tune the best constant if there is none yet, and score it on the policy's own episodes."""
    if constant is None:
        evaluator = constants_evaluator(config, budget)
        constant = baseline_of(tune(evaluator), evaluator)
    found = replayed_baselines(config, constant)
    with config.make_model() as model:
        about = model.description
    is_worse = not found.constant_return >= found.default_return
    if is_worse and np.isfinite(found.default_return) and not about.means:
        # The constant suited only the episodes that it was tuned on.
        defaults = dict(zip(found.constant_action, about.default_action.tolist(), strict=True))
        return replace(found, constant_action=defaults, constant_return=found.default_return)
    return found


def read_baselines(path: Path) -> Baselines:
    """Read baselines from a file that `write_baselines` wrote."""
    return Baselines(**read_record(path, FORMAT))


def write_baselines(path: Path, baselines: Baselines) -> None:
    """Write baselines to a JSON file."""
    write_record(path, FORMAT, asdict(baselines))


def _terms(config: Config) -> tuple[int, int | None, Baselines | None]:
    """Return what decides the baselines: their episodes, their budget, and any calibration."""
    with config.make_model() as model:
        episodes = 1 if model.deterministic else config.eval_episodes
        return episodes, config.search_budget(model, "constant"), calibrated(config)


def has_baselines(config: Config) -> bool:
    """Return whether a config's problem needs no search for its best constant."""
    terms = _terms(config)
    return bool(terms[-1] or cache.store().get(cache.key_of(config, _WHAT, *terms)))


def baselines_for(config: Config) -> Baselines:
    """Return the baselines of a config's problem, from the cache if they are there."""
    terms = _, budget, constant = _terms(config)
    what = _WHAT
    if constant:
        logger.info("The best constant is the one that rain calibrate found.")
        what = "the returns of the baselines"
    record = cache.cached_search(
        config, what, lambda: asdict(_found(config, budget, constant)), *terms
    )
    return Baselines(**record)
