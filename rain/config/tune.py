"""The settings of a sweep, which searches for good hyperparameters.

As in `run`, a field's description is the help of its flag, and must not hold a percent sign.
"""

import re
from typing import Any, Literal

from pydantic import Field, field_validator

from rain.config.settings import Settings

_SECONDS_IN = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}


class Tune(Settings):
    """The settings of a search for good hyperparameters, which only `rain tune` reads."""

    trials: int = Field(
        default=100,
        ge=1,
        le=100_000,
        description="number of trials, each a training run with different algorithm settings",
    )
    objective: Literal["eval_return", "paper"] = Field(
        default="eval_return",
        description="the score that ranks trials: eval_return (the final policy's total reward in "
        "an episode without exploration noise, averaged over the seeds) or paper (the total "
        "reward of the first seed's last training episode)",
    )
    prune: bool = Field(
        default=True,
        description="save time by stopping weak trials early, under the asha or median scheduler",
    )
    sampler: Literal["tpe", "random", "sobol", "cmaes"] = Field(
        default="tpe",
        description="how each trial's settings are chosen: tpe or cmaes, which learn from the "
        "results so far, or random or sobol (evenly spread), which do not",
    )
    scheduler: Literal["asha", "median", "pbt"] = Field(
        default="asha",
        description="what is done with weak trials: asha stops the worse half each time their "
        "steps double; median stops any below the median; pbt (population-based training) has "
        "them take over a strong trial's checkpoint, with changed settings",
    )
    generations: int = Field(
        default=8,
        ge=2,
        le=1000,
        description="number of stages into which pbt divides the steps",
    )
    time_budget: float | None = Field(
        default=None,
        gt=0,
        description="wall-clock time after which the search ends, counted across resumes: in "
        "seconds, or with a unit, as in 90m or 6h",
    )
    cpus_per_trial: float = Field(
        default=1.0, gt=0, description="number of CPU cores that each trial reserves"
    )
    gpus_per_trial: float = Field(
        default=0.0,
        ge=0,
        le=1,
        description="fraction of a GPU that each trial reserves and uses, from 0 to 1",
    )
    max_concurrent: int = Field(
        default=0,
        ge=0,
        description="largest number of trials that run at once; 0 runs as many as fit",
    )
    sampler_seed: int = Field(
        default=0,
        ge=0,
        lt=2**31,
        description="random seed of the method that chooses each trial's settings",
    )
    space: dict[str, Any] = Field(
        default={},
        description="ranges or choices to search, which replace or add to the algorithm's own, as "
        "in '{tau: {low: 0.001, high: 0.1, log: true}, gamma: [0.9, 0.99]}'; a key may "
        "also be env_options.NAME",
    )

    @field_validator("time_budget", mode="before")
    @classmethod
    def _in_seconds(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        found = re.fullmatch(r"(\d+\.?\d*) ?(s|m|min|h|d|)", given.strip().lower())
        if not found:
            raise ValueError(f"{given!r} is not a duration. Write 600, 90m or 6h.")
        number, unit = found.groups()
        return float(number) * _SECONDS_IN[unit]
