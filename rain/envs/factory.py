"""Make the model behind an id, a reference to a user's code, or an object."""

import copy
import importlib
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from glob import glob
from numbers import Real
from pathlib import Path
from typing import Any

import gymnasium

from rain.envs.registry import BUILT_IN, require_takes_observations, resolve
from rain.problems.problem import Problem
from rain.rollouts.model import MOST_DECISIONS, Model
from rain.simulators.python.randomness import OwnRandomness
from rain.support import user_code
from rain.support.arrays import Array
from rain.support.errors import RainError, require_count


def _built_in(env: str, copies: int, options: dict[str, Any], target: dict[str, Any]) -> Model:
    module, name = BUILT_IN[env].factory.split(":")
    factory = getattr(importlib.import_module(f"rain.models.{module}"), name)
    parameters = inspect.signature(factory).parameters.values()
    fixed = {each.name for each in parameters if each.kind != each.KEYWORD_ONLY}
    user_code.require_keywords(factory, options, env, supplied=fixed)
    for key, value in options.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise RainError(f"The option {key!r} of {env} must be a number, not {value!r:.40}.")
    model = factory(copies, **BUILT_IN[env].options, **target, **options)
    model.notice = BUILT_IN[env].notice or model.notice
    return model


def _outside(env: str, copies: int, options: dict[str, Any], allow_idle_parameters: bool) -> Model:
    from rain.envs.gym_model import GymModel

    given = user_code.load(env, "env", "model") if user_code.is_reference(env) else None
    if isinstance(given, Problem):
        from rain.problems.problem_model import ProblemModel

        return ProblemModel(copies, given, options, allow_idle_parameters)
    steps = options.get("max_episode_steps")
    if steps is not None and (type(steps) is not int or steps < 1):
        raise RainError(f"max_episode_steps must be a whole number above 0, not {steps!r:.40}.")
    require_count("max_episode_steps", steps or 1, 1, MOST_DECISIONS)
    if not user_code.is_reference(env):
        make = partial(gymnasium.make, env, **{"disable_env_checker": True} | options)
        return GymModel(copies, make, env, steps)
    options = {key: value for key, value in options.items() if key != "max_episode_steps"}
    if hasattr(given, "step") and not isinstance(given, type):
        given = partial(_copy_of, given)
    if not callable(given):
        raise RainError(
            f"{env} must be a rain.Problem, a rain.Program, or a function that makes a Gymnasium "
            f"or TorchRL environment. It is a {type(given).__name__}."
        )
    user_code.require_keywords(given, options, env, supplied={"env"})
    return GymModel(copies, partial(given, **options), env, steps)


def _copy_of(env: Any) -> Any:
    try:
        return copy.deepcopy(env)
    except Exception as error:
        raise RainError(
            f"Each seed needs its own environment, and this one cannot be copied ({error}). "
            "Pass a function that makes it."
        ) from error


def make_model(
    env: Any,
    copies: int = 1,
    /,
    observations: str | Path | Sequence[str | Path] | None = None,
    latitude_band: tuple[float, float] | None = None,
    observation_variable: str | None = None,
    allow_idle_parameters: bool = False,
    env_options: Mapping[str, Any] | None = None,
    hindcasts: bool = False,
    **options: Any,
) -> Model:
    """Make `copies` of a built-in model, a user's own, or a Gymnasium environment.

    `hindcasts` asks for training's episodes. The other named arguments are config keys, and
    `options` are added to `env_options`.
    """
    env, options, target = resolve(env), {**(env_options or {}), **options}, {}
    if observations is not None:
        require_takes_observations(env)
        target["target"] = column_target(observations, latitude_band, observation_variable)
    if env in BUILT_IN:
        model = _built_in(env, copies, options, target)
    else:
        model = _outside(env, copies, options, allow_idle_parameters)
    return model.for_training() if hindcasts else model


def column_target(
    files: str | Path | Sequence[str | Path], band: tuple[float, float] | None, variable: str | None
) -> Array:
    """Return observations on the RCE column's levels."""
    paths = tuple(
        Path(each).absolute() for each in ([files] if isinstance(files, str | Path) else files)
    )
    found = [*paths, *(Path(name) for path in paths for name in sorted(glob(str(path))))]  # noqa: PTH207
    versions = tuple((p, p.stat().st_mtime_ns, p.stat().st_size) for p in found if p.exists())
    return _read_once(paths, band and tuple(band), variable, versions).copy()


@lru_cache(maxsize=8)
def _read_once(paths: tuple[Path, ...], band: Any, variable: str | None, versions: object) -> Array:
    """A run makes many models, and a file may be gigabytes, with warnings that need saying once."""
    from rain.models.column import LEVELS_HPA
    from rain.observations import load_target

    return load_target(paths, LEVELS_HPA, band, variable)


def process_maker(env: Any, options: Mapping[str, Any]) -> Callable[[], Any]:
    """Return a function that makes separate processes, from a Problem, its id or its `build`."""
    env = resolve(env)
    if user_code.is_reference(env):
        given = user_code.load(env, "env", "model")
    else:
        with make_model(env, env_options=options) as model:
            given = model.task.problem if hasattr(model, "task") else None
    build = given.build if isinstance(given, Problem) else given
    if not callable(build):
        raise RainError(
            f"{env} has no paths. Name a rain.Problem, or a function that builds a model."
        )
    user_code.require_keywords(build, options, "'build'", supplied={"seed"})
    seed = {"seed": 0} if "seed" in inspect.signature(build).parameters else {}

    def make() -> Any:
        with OwnRandomness(0):
            process = build(**options, **seed)
        if not hasattr(process, "step_forward"):
            raise RainError(f"{env} must give a model with a step_forward method.")
        return copy.deepcopy(process)  # a path may lead into something global

    return make
