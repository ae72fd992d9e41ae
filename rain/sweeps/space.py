"""Build and check a sweep's search space: the algorithm's own, with the user's changes."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import Field, model_validator

from rain.config.loading import hyperparameters, validated
from rain.config.network_choice import ROLES, resolved_choice
from rain.config.run import Config
from rain.config.settings import Settings
from rain.support.errors import RainError, unknown_name_error


class Range(Settings):
    """Numbers from `low` to `high`, evenly or on a log scale, perhaps in steps."""

    low: float
    high: float
    log: bool = False
    step: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _check(self) -> "Range":
        if self.low >= self.high:
            raise ValueError("'low' must be below 'high'. For a fixed value, write just the value.")
        if self.log and (self.low <= 0 or self.step):
            raise ValueError("a log range needs 'low' above zero, and takes no 'step'.")
        steps = (self.high - self.low) / self.step if self.step else 1
        if not math.isclose(steps, round(steps)):
            raise ValueError("'step' must divide the distance from 'low' to 'high'.")
        return self


OPTION = "env_options."  # begins the name of a dimension that is an option of the model
Dimension = Range | list[Any]  # the values that one hyperparameter may take


@dataclass(frozen=True)
class Space:
    """The hyperparameters that a sweep varies, and the config in which it varies them.

    Attributes:
        config: The config that all the trials share, including the fixed hyperparameters.
        dimensions: The range or the choices of each hyperparameter that is searched.
    """

    config: Config
    dimensions: dict[str, Dimension]

    def config_for(self, values: dict[str, Any]) -> Config:
        """Return the config of the trial that has the given values of the dimensions."""
        return _with_values(self.config, values)

    def is_whole_number(self, name: str) -> bool:
        """Return whether a range holds only whole numbers. An option's does if its step is one."""
        if name.startswith(OPTION):
            step = getattr(self.dimensions[name], "step", None)
            return step is not None and step % 1 == 0
        return _is_whole_number(self.config, name)

    def largest(self) -> Config:
        """Return the config with every dimension at its highest, which needs the most memory."""
        highest = {
            name: _highest(_values_to_check(dimension))
            for name, dimension in self.dimensions.items()
            if not name.startswith(OPTION)
        }
        return self.config_for(highest)

    def as_dict(self) -> dict[str, Any]:
        """Return the dimensions as they are written in a config."""
        written: dict[str, Any] = {}
        for name, dimension in self.dimensions.items():
            if isinstance(dimension, Range):
                written[name] = dimension.model_dump(exclude_defaults=True)
            else:
                written[name] = dimension
        return written

    def distributions(self) -> dict[str, Any]:
        """Return the dimensions as Optuna's distributions."""
        from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

        distributions: dict[str, Any] = {}
        for name, dimension in self.dimensions.items():
            if isinstance(dimension, list):
                distributions[name] = CategoricalDistribution(dimension)
            elif self.is_whole_number(name):
                low, high = int(dimension.low), int(dimension.high)
                step = int(dimension.step or 1)
                distributions[name] = IntDistribution(low, high, log=dimension.log, step=step)
            else:
                distributions[name] = FloatDistribution(
                    dimension.low, dimension.high, log=dimension.log, step=dimension.step
                )
        return distributions


def _with_values(config: Config, values: dict[str, Any]) -> Config:
    options = {key.removeprefix(OPTION): x for key, x in values.items() if key.startswith(OPTION)}
    settings = {key: x for key, x in values.items() if not key.startswith(OPTION)}
    algorithm = hyperparameters(config.algorithm.model_dump() | settings)
    changes = {"algorithm": algorithm, "env_options": config.env_options | options}
    return config.model_copy(update=changes)


def _highest(values: list[Any]) -> Any:
    """Return the greatest of some numbers, or the last of any other choices."""
    return max(values) if all(isinstance(x, int | float) for x in values) else values[-1]


def _is_whole_number(config: Config, name: str) -> bool:
    return type(config.algorithm).model_fields[name].annotation is int


def _values_to_check(dimension: Dimension) -> list[Any]:
    """Return all of a list's choices, or the two ends of a range."""
    return dimension if isinstance(dimension, list) else [dimension.low, dimension.high]


def _read_dimension(name: str, given: Any) -> Dimension:
    """Read {low, high, log, step}, a list of choices, {choices: [...]} or a fixed value."""
    if isinstance(given, dict) and set(given) != {"choices"}:
        if name in ROLES:
            return [given]
        return validated(Range, given, f"tune.space.{name}")
    choices = given["choices"] if isinstance(given, dict) else given
    if choices == []:
        raise RainError(f"tune.space.{name}: give at least one choice.")
    return choices if isinstance(choices, list) else [choices]


def _checked_space(config: Config, dimensions: dict[str, Dimension]) -> Space:
    """Check the dimensions' values, and move each that has only one choice into the config."""
    fixed = config.algorithm.model_dump()
    searched: dict[str, Dimension] = {}
    for name, dimension in dimensions.items():
        if name.startswith(OPTION):
            searched[name] = dimension
            continue
        if name in ROLES and isinstance(dimension, list):
            dimension = [resolved_choice(each, Path(), name) for each in dimension]
        examples = [hyperparameters(fixed | {name: value}) for value in _values_to_check(dimension)]
        if isinstance(dimension, list):
            converted = [example.model_dump(mode="json")[name] for example in examples]
            distinct = [x for place, x in enumerate(converted) if x not in converted[:place]]
            if len(distinct) == 1:
                fixed[name] = distinct[0]
                continue
            searched[name] = distinct
        else:
            has_fractional_step = dimension.step is not None and dimension.step % 1 != 0
            if has_fractional_step and _is_whole_number(config, name):
                raise RainError(f"{name} is a whole number, so its 'step' must be too.")
            searched[name] = dimension
        # A setting that this algorithm ignores brings a warning.
        if examples[0].warnings != config.algorithm.warnings:
            raise RainError(f"{examples[0].warnings[0]} Do not search it.")
    return Space(config.model_copy(update={"algorithm": hyperparameters(fixed)}), searched)


def require_models(space: Space) -> None:
    """Raise unless the model can be made with each option that is searched, at its extremes."""
    for name, dimension in space.dimensions.items():
        for value in _values_to_check(dimension) if name.startswith(OPTION) else ():
            is_whole = isinstance(dimension, Range) and space.is_whole_number(name)
            space.config_for({name: int(value) if is_whole else value}).make_model().close()


def search_space(config: Config) -> Space:
    """Return the algorithm's own search space, with the changes in the config's `tune.space`.

    Raises:
        RainError: If a name or a value is not valid, or nothing is left to search.
    """
    settings_class = type(config.algorithm)
    searchable = settings_class.model_fields.keys() - {"name"}
    dimensions = {}
    for name, given in (settings_class.search_space | config.tune.space).items():
        if name not in searchable and not name.startswith(OPTION):
            raise unknown_name_error("key in tune.space", name, searchable)
        dimensions[name] = _read_dimension(name, given)
    try:
        space = _checked_space(config, dimensions)
    except RainError as error:
        raise RainError(f"tune.space: {str(error).removeprefix('algorithm.')}") from None
    if not space.dimensions:
        raise RainError(
            "Every hyperparameter is fixed. Give a range in tune.space, or use rain.fit."
        )
    return space
