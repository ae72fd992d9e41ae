"""Search spaces: an algorithm's own, and a user's changes to them, checked before Ray starts."""

import math
from dataclasses import dataclass
from typing import Any

from pydantic import Field, model_validator

from rain.config.hyperparameters import Settings
from rain.config.loading import hyperparameters, validated
from rain.config.run import Config
from rain.support.errors import RainError, unknown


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


Dimension = Range | list[Any]


@dataclass(frozen=True)
class Space:
    """What a search varies around a config, whose algorithm holds the fixed values."""

    config: Config
    dimensions: dict[str, Dimension]

    def config_for(self, values: dict[str, Any]) -> Config:
        """Return the config of one trial."""
        algorithm = hyperparameters(self.config.algorithm.model_dump() | values)
        return self.config.model_copy(update={"algorithm": algorithm})

    def largest(self) -> Config:
        """Return the config with every dimension at its highest, to check that it would fit."""
        return self.config_for({name: max(_ends(d)) for name, d in self.dimensions.items()})

    def as_dict(self) -> dict[str, Any]:
        """Return the dimensions as a config writes them."""
        return {
            name: d if isinstance(d, list) else d.model_dump(exclude_defaults=True)
            for name, d in self.dimensions.items()
        }

    def distributions(self) -> dict[str, Any]:
        """Return the dimensions as Optuna's distributions."""
        from optuna import distributions as kinds

        fields = type(self.config.algorithm).model_fields
        result: dict[str, Any] = {}
        for name, d in self.dimensions.items():
            if isinstance(d, list):
                result[name] = kinds.CategoricalDistribution(d)
            elif fields[name].annotation is int:
                result[name] = kinds.IntDistribution(
                    int(d.low), int(d.high), d.log, int(d.step or 1)
                )
            else:
                result[name] = kinds.FloatDistribution(d.low, d.high, d.log, d.step)
        return result


def _ends(dimension: Dimension) -> list[Any]:
    return dimension if isinstance(dimension, list) else [dimension.low, dimension.high]


def _dimension(name: str, given: Any) -> Dimension:
    """Read {low, high, log, step}, a list of choices, {choices: [...]} or a fixed value."""
    if isinstance(given, dict) and set(given) != {"choices"}:
        return validated(Range, given, f"tune.space.{name}")
    choices = given["choices"] if isinstance(given, dict) else given
    if choices == []:
        raise RainError(f"tune.space.{name}: give at least one choice.")
    return choices if isinstance(choices, list) else [choices]


def search_space(config: Config) -> Space:
    """Return the algorithm's own space, with the config's changes."""
    kind, values = type(config.algorithm), config.algorithm.model_dump()
    dimensions = {}
    for name, given in (kind.search_space | config.tune.space).items():
        if name == "name" or name not in kind.model_fields:
            raise unknown("key in tune.space", name, kind.model_fields.keys() - {"name"})
        dimensions[name] = _dimension(name, given)
    try:
        for name, dimension in list(dimensions.items()):
            checked = [hyperparameters(values | {name: value}) for value in _ends(dimension)]
            if isinstance(dimension, list):
                dimensions[name] = choices = list(dict.fromkeys(getattr(c, name) for c in checked))
                if len(choices) == 1:
                    values[name] = choices[0]
                    del dimensions[name]
            elif kind.model_fields[name].annotation is int and (dimension.step or 1) % 1:
                raise RainError(f"{name} is a whole number, so its 'step' must be too.")
            if name in dimensions and checked[0].warnings != config.algorithm.warnings:
                raise RainError(f"{checked[0].warnings[0]} Do not search it.")
        fixed = config.model_copy(update={"algorithm": hyperparameters(values)})
    except RainError as error:
        raise RainError(f"tune.space: {str(error).removeprefix('algorithm.')}") from None
    if not dimensions:
        raise RainError(
            "Every hyperparameter is fixed. Give a range in tune.space, or use rain.fit."
        )
    return Space(fixed, dimensions)
