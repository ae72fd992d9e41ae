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
from typing import Any, cast

import gymnasium

from rain.envs.registry import BUILT_IN, require_takes_observations, resolve
from rain.envs.seen_through import Stacked
from rain.problems.problem import Problem
from rain.rollouts.description import MOST_DECISIONS
from rain.rollouts.model import Model
from rain.simulators.python.randomness import PrivateRandomState
from rain.support import user_code
from rain.support.arrays import Array
from rain.support.errors import RainError, require_count
from rain.support.files import file_versions, files_in


def _built_in_model(env: str, copies: int, options: dict[str, Any], target: Array | None) -> Model:
    """Make a built-in model. A `target` replaces the model's own."""
    entry = BUILT_IN[env]
    module, name = entry.factory.split(":")
    factory = getattr(importlib.import_module(f"rain.models.{module}"), name)
    # Only the factory's keyword-only arguments are options for the user.
    parameters = inspect.signature(factory).parameters.values()
    supplied = {each.name for each in parameters if each.kind != each.KEYWORD_ONLY}
    user_code.require_keywords(factory, options, env, supplied=supplied)
    for key, value in options.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise RainError(f"The option {key!r} of {env} must be a number, not {value!r:.40}.")
    if target is not None:
        options = {**options, "target": target}
    model = factory(copies, **entry.options, **options)
    if entry.notice:
        model.notice = entry.notice
    return model


def _users_model(
    env: str,
    copies: int,
    options: dict[str, Any],
    allow_idle_parameters: bool,
    held_out_sites: bool,
    as_stranger: bool,
) -> Model:
    """Make the model of a user's Problem, or of any Gymnasium or TorchRL environment."""
    from rain.envs.gym_model import GymModel

    given = user_code.load(env, "env", "model") if user_code.is_reference(env) else None
    if isinstance(given, Problem):
        from rain.problems.problem_model import ProblemModel

        problem = given if held_out_sites else given.at_trained_sites
        return ProblemModel(copies, problem, options, allow_idle_parameters)

    steps = options.get("max_episode_steps")
    if steps is not None:
        if type(steps) is not int or steps < 1:
            raise RainError(f"max_episode_steps must be a whole number above 0, not {steps!r:.40}.")
        require_count("max_episode_steps", steps, 1, MOST_DECISIONS)
    if not user_code.is_reference(env):  # a Gymnasium id
        keywords = {"disable_env_checker": True, **options}  # GymCopy makes its own checks
        return GymModel(copies, partial(gymnasium.make, env, **keywords), env, steps)

    options = {key: value for key, value in options.items() if key != "max_episode_steps"}
    is_environment = hasattr(given, "step") and not isinstance(given, type)
    make = partial(_copy_of, given) if is_environment else given
    if not callable(make):
        raise RainError(
            f"{env} must be a rain.Problem, a rain.Program, or a function that makes a Gymnasium "
            f"or TorchRL environment. It is a {type(given).__name__}."
        )
    user_code.require_keywords(make, options, env, supplied={"env"})
    make = partial(make, **options)
    with user_code.reporting_failure(f"Making {env}"), PrivateRandomState(0):
        spare = make()
    why_not = None
    if hasattr(spare, "batch_size") and not as_stranger:  # it is TorchRL's
        from rain.envs.transformed_model import TransformedModel, why_not_kept

        why_not = why_not_kept(spare)
        if why_not == "" and steps is None:
            return cast(Model, TransformedModel(copies, make, spare, held_out_sites))
    unused = [spare]
    model = GymModel(copies, lambda: unused.pop() if unused else make(), env, steps)
    if why_not is not None:
        reason = why_not or "max_episode_steps is given; a StepCounter does the same"
        model.notice = f"The environment loses its names, scales, defaults and points: {reason}."
    return model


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
    held_out_sites: bool = True,
    stacked_observations: int = 1,
    as_stranger: bool = False,
    **options: Any,
) -> Model:
    """Make a built-in model, a user's own, or one that wraps a Gymnasium environment.

    Args:
        env: An id, "file.py:name", a Problem, an environment, or a function that makes one.
        copies: The number of independent copies, which are stepped together.
        observations: The files of a new target for the radiative-convective column.
        latitude_band: The degrees north between which those are averaged, as (south, north).
        observation_variable: The variable or column of those that holds the temperature.
        allow_idle_parameters: Whether to accept a Problem with a parameter that has no effect.
        env_options: Keyword arguments with which the model is built.
        hindcasts: Whether episodes are the short forecasts that training uses, if the problem has
            them, rather than free runs.
        held_out_sites: Whether to run any sites that are held out, as well as the others.
        stacked_observations: The number of decisions whose observations are shown together.
        as_stranger: Whether to take one of RAIN's environments under a transform for any other
            TorchRL environment, as releases before 0.4 did.
        **options: More keyword arguments, which are added to `env_options`.
    """
    env = resolve(env)
    options = {**(env_options or {}), **options}
    target = None
    if observations is not None:
        require_takes_observations(env)
        target = column_target(observations, latitude_band, observation_variable)
    if env in BUILT_IN:
        model = _built_in_model(env, copies, options, target)
    else:
        model = _users_model(
            env, copies, options, allow_idle_parameters, held_out_sites, as_stranger
        )
    if stacked_observations > 1:
        model = cast(Model, Stacked(model, stacked_observations))
    if hindcasts:
        model.start_hindcasting()
    return model


def column_target(
    files: str | Path | Sequence[str | Path], band: tuple[float, float] | None, variable: str | None
) -> Array:
    """Return observed temperatures on the levels of the radiative-convective column, in degC.

    The arguments are `make_model`'s `observations`, `latitude_band` and `observation_variable`.
    """
    if isinstance(files, str | Path):
        files = [files]
    paths = tuple(Path(file).absolute() for file in files)
    named = list(paths)
    for path in paths:  # which may have wildcards
        named.extend(Path(match) for match in sorted(glob(str(path))))  # noqa: PTH207
    versions = file_versions(file for path in named for file in files_in(path))
    hashable_band = tuple(band) if band else band
    return _read_once(paths, hashable_band, variable, versions).copy()


@lru_cache(maxsize=8)
def _read_once(paths: tuple[Path, ...], band: Any, variable: str | None, versions: object) -> Array:
    """Read a target. `versions` makes the cache read it again if a file has changed.

    A run makes many models, and the files may be gigabytes, with warnings that need saying once.
    """
    from rain.models.column import LEVELS_HPA
    from rain.observations import load_target

    return load_target(paths, LEVELS_HPA, band, variable)


def process_maker(env: Any, options: Mapping[str, Any]) -> Callable[[], Any]:
    """Return a function that builds a new instance of a Python model, such as a climlab process.

    Args:
        env: A Problem, its id, or its `build` function.
        options: The `env_options` to build the model with.
    """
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
    keywords = dict(options)
    if "seed" in inspect.signature(build).parameters:
        keywords["seed"] = 0

    def make() -> Any:
        with PrivateRandomState(0):
            process = build(**keywords)
        if not hasattr(process, "step_forward"):
            raise RainError(f"{env} must give a model with a step_forward method.")
        # Setting a value in the model must not alter a global object that the model refers to.
        return copy.deepcopy(process)

    return make
