"""The settings of a run, and of a sweep over runs."""

import re
from collections import Counter
from itertools import groupby
from typing import Any, Literal

from pydantic import Field, JsonValue, SerializeAsAny, field_serializer, field_validator

from rain.config.hyperparameters import Hyperparameters, Reference, Settings
from rain.envs.factory import make_model
from rain.envs.registry import BUILT_IN
from rain.rollouts.model import Description, Model
from rain.support.errors import unknown

FORMAT = 1
MAX_SEEDS = 1000
DEFAULT_STEPS = 20_000  # for an environment with no budget from the paper
MOST_STEPS = 10**10
_COSTLY_BUDGET = 100  # episodes
_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}


def parse_seeds(given: Any) -> tuple[int, ...]:
    """Read 3, "1-10", "1,4,7" or a list of such."""
    parts = given if isinstance(given, list | tuple | range) else str(given).split(",")
    seeds: list[int] = []
    for part in parts:
        found = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", str(part), re.ASCII)
        span = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
        if not span:
            raise ValueError(f"{given!r} is not a list of seeds. Write 3, or 1-10, or 1,4,7.")
        if len(seeds) + len(span) > MAX_SEEDS:
            raise ValueError(f"the limit is {MAX_SEEDS} seeds in one run. Split them up.")
        seeds += span
    if not seeds:
        raise ValueError("give at least one seed.")
    if repeated := [seed for seed, count in Counter(seeds).items() if count > 1]:
        raise ValueError(f"seed {repeated[0]} is given twice. Remove one.")
    return tuple(seeds)


def format_seeds(seeds: tuple[int, ...]) -> str:
    """Write seeds as briefly as `parse_seeds` allows."""
    runs = [[s for _, s in run] for _, run in groupby(enumerate(seeds), lambda p: p[1] - p[0])]
    return ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


class Tune(Settings):
    """How `rain.tune` searches."""

    trials: int = Field(default=100, ge=1, le=100_000, description="trials to run")
    objective: Literal["eval_return", "paper"] = Field(
        default="eval_return",
        description="eval_return: final noise-free return, mean over seeds; "
        "paper: the first seed's last training return",
    )
    prune: bool = Field(default=True, description="stop weak trials early (ASHA)")
    time_budget: float | None = Field(
        default=None, gt=0, description="end the search after e.g. 90m or 6h"
    )
    cpus_per_trial: float = Field(default=1.0, gt=0, description="CPUs that a trial reserves")
    gpus_per_trial: float = Field(
        default=0.0, ge=0, le=1, description="share of a GPU that it reserves"
    )
    max_concurrent: int = Field(default=0, ge=0, description="trials at once (0: as many as fit)")
    sampler_seed: int = Field(default=0, ge=0, lt=2**31, description="seed of Optuna's sampler")
    space: dict[str, Any] = Field(default={}, description="changes to the algorithm's search space")

    @field_validator("time_budget", mode="before")
    @classmethod
    def _seconds(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        found = re.fullmatch(r"(\d+\.?\d*) ?(s|m|min|h|d|)", given.strip().lower())
        if not found:
            raise ValueError(f"{given!r} is not a duration. Write 600, 90m or 6h.")
        return float(found[1]) * _SECONDS[found[2]]


class Config(Settings):
    """Everything that decides a run's numbers. Paths in it are absolute."""

    format: int = Field(default=FORMAT, description="version of this file's format")
    env: Reference = Field(description="a built-in id, a Gymnasium id, or file.py:problem")
    steps: int = Field(
        ge=1, le=MOST_STEPS, description="steps for each seed, or a model time such as '2 years'"
    )
    seeds: tuple[int, ...] = Field(default=(1,), description="3, 1-10 or 1,4,7; trained together")
    eval_interval: int = Field(
        default=2000, ge=1, description="steps between noise-free evaluations"
    )
    eval_episodes: int = Field(
        default=1,
        ge=1,
        le=10_000,
        description="episodes in an evaluation of a random model; a random Problem takes 10",
    )
    episode_budget: int | None = Field(
        default=None,
        ge=8,
        description="most episodes for each baseline's search or check; a Program takes few",
    )
    log_interval: int = Field(default=500, ge=1, description="steps between rows of metrics.csv")
    start_from: str | None = Field(default=None, description="a run whose policies to begin with")
    env_options: dict[str, JsonValue] = Field(
        default={}, description="keywords for the environment, as '{co2_ppm: 696}'"
    )
    scenarios: dict[str, dict[str, JsonValue]] = Field(
        default={},
        description="changed climates, as '{warmer: {forcing: 4}}' (default: the model's)",
    )
    true_response: dict[str, float] = Field(
        default={},
        description="the real response to scenarios, as '{warmer: 3}' (default: the model's)",
    )
    preserve_response: bool = Field(
        default=False, description="hide the scenarios' response from the policy, so that it stays"
    )
    observations: str | tuple[str, ...] | None = Field(
        default=None, description="NetCDF files, or a table, with the RCE target"
    )
    observation_variable: str | None = Field(
        default=None, description="which variable or column of them is the temperature"
    )
    latitude_band: tuple[float, float] | None = Field(
        default=None, description="south,north: degrees of gridded observations to average"
    )
    allow_idle_parameters: bool = Field(
        default=False, description="allow a parameter with no effect"
    )
    device: str = Field(default="auto", description="auto, cpu, cuda, cuda:N or mps")
    engine: Literal["compiled", "traced", "eager"] = Field(
        default="compiled",
        description="compiled, traced (needs no compiler) or eager (for debugging)",
    )
    out: str | None = Field(
        default=None, description="output folder (default: new, in lightning_logs/)"
    )
    algorithm: SerializeAsAny[Hyperparameters]
    tune: Tune = Tune()

    _seeds = field_validator("seeds", mode="before")(parse_seeds)

    @field_serializer("seeds")
    def _brief(self, seeds: tuple[int, ...]) -> str | int:
        return format_seeds(seeds) if seeds[1:] else seeds[0]

    @field_validator("device")
    @classmethod
    def _device(cls, given: str) -> str:
        if not re.fullmatch(r"auto|cpu|mps|cuda(:\d{1,2})?", given.lower()):
            raise ValueError(f"{given!r} is not one of auto, cpu, cuda, cuda:N and mps.")
        return given.lower()

    @field_validator("latitude_band", mode="before")
    @classmethod
    def _split(cls, given: Any) -> Any:
        return given.split(",") if isinstance(given, str) else given

    @property
    def threshold(self) -> float | None:
        """The paper's threshold, which holds only for the paper's own problem."""
        entry = BUILT_IN.get(self.env)
        return (
            entry.threshold
            if entry and self.observations is None and not self.env_options
            else None
        )

    @property
    def model_options(self) -> dict[str, Any]:
        """The settings that, with `env`, decide the model."""
        about_target = {"observations", "latitude_band", "observation_variable"}
        return self.model_dump(include={"env_options", "allow_idle_parameters", *about_target})

    def make_model(self, copies: int = 1) -> Model:
        """Return copies of the model that this config trains on."""
        return make_model(self.env, copies, **self.model_options)

    def budget(self, model: Model) -> int | None:
        """Return the episodes that a check, or the calibration of one policy, may take."""
        return self.episode_budget or (_COSTLY_BUDGET if model.allowance else None)

    def search_budget(
        self, model: Model, search: Literal["constant", "linear", "settled"]
    ) -> int | None:
        """Return the episodes that the search for a baseline may take, which may be none at all."""
        if self.episode_budget or model.allowance is None:
            return self.episode_budget
        return 0 if search == "settled" else getattr(model.allowance, search)

    def changed_climates(self, description: Description) -> dict[str, "Config"]:
        """Return the config of each scenario: this config's own, or else the model's."""
        # A parameter may well do nothing in another climate, and trying each would cost episodes.
        return {
            name: self.model_copy(
                update={
                    "env_options": {**self.env_options, **options},
                    "allow_idle_parameters": True,
                }
            )
            for name, options in (self.scenarios or description.scenarios).items()
        }

    def true_responses(self, description: Description) -> dict[str, float]:
        """Return the real response to each scenario, where this config or the model gives it."""
        names = self.scenarios or description.scenarios
        # The model's own hold only for its own scenarios.
        given = {**({} if self.scenarios else description.true_response), **self.true_response}
        if stray := given.keys() - names.keys():
            raise unknown("scenario in 'true_response'", stray.pop(), names)
        return given

    def as_dict(self, with_tune: bool = False) -> dict[str, Any]:
        """Return plain values that load back as this config, less its output folder."""
        return self.model_dump(mode="json", exclude={"out"} if with_tune else {"out", "tune"})
