"""The settings of a training run, and of a sweep, which searches for good hyperparameters.

Each field's description is the help of its flag, and its entry in the manual. argparse formats
help with the % operator, so a description must not hold that sign.
"""

import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from pydantic import (
    Field,
    JsonValue,
    PrivateAttr,
    SerializeAsAny,
    field_serializer,
    field_validator,
)

from rain.config.hyperparameters import Hyperparameters
from rain.config.settings import Reference, Settings
from rain.config.shipped import Auto
from rain.envs.factory import make_model
from rain.envs.registry import BUILT_IN
from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.support.errors import unknown_name_error
from rain.support.user_code import is_reference

FORMAT = 1
MAX_SEEDS = 1000
DEFAULT_STEPS = 20_000  # for an environment with no budget from the paper
MOST_STEPS = 10**10
RETRIES = 20
_COSTLY_MODEL_EPISODES = 100  # what a check may take of a costly model, if the config does not say
_SECONDS_IN = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_SEED_OR_RANGE = re.compile(r"\s*(?P<first>\d{1,9})\s*(?:-\s*(?P<last>\d{1,9})\s*)?", re.ASCII)


def _seed_range(text: str) -> range:
    """Return the seeds that "3" or "1-10" stands for. The range is empty if the text is invalid."""
    found = _SEED_OR_RANGE.fullmatch(text)
    if not found:
        return range(0)
    first = int(found["first"])
    last = int(found["last"]) if found["last"] else first
    return range(first, last + 1)


def parse_seeds(given: Any) -> tuple[int, ...]:
    """Return the seeds that 3, "1-10", "1,4,7" or a list of such stands for."""
    parts = given if isinstance(given, list | tuple | range) else str(given).split(",")
    seeds: list[int] = []
    for part in parts:
        span = _seed_range(str(part))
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
    """Return seeds as text that `parse_seeds` reads, such as "1-3,7"."""
    stretches: list[list[int]] = []  # of consecutive seeds
    for seed in seeds:
        if stretches and seed == stretches[-1][-1] + 1:
            stretches[-1].append(seed)
        else:
            stretches.append([seed])
    return ",".join(
        str(stretch[0]) if len(stretch) == 1 else f"{stretch[0]}-{stretch[-1]}"
        for stretch in stretches
    )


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


class Config(Settings):
    """All the settings of a training run. Paths in it are absolute."""

    format: int = Field(
        default=FORMAT,
        description="version of the config file's format, by which later releases read it",
    )
    env: Reference = Field(
        description="the model and its target (the environment): a built-in id such as "
        "RadiativeConvectiveModel-v1, a Gymnasium id, or your own problem as file.py:name"
    )
    steps: int = Field(
        ge=1,
        le=MOST_STEPS,
        description="length of training for each seed, in steps (at each, the policy sets the "
        "parameters once) or, if the model has a clock, in model time such as '2 years'",
    )
    seeds: tuple[int, ...] = Field(
        default=(1,),
        description="random seeds, written as 3, 1-10 or 1,4,7; each has its own policy, trained "
        "independently of the others like a member of an ensemble",
    )
    eval_interval: int = Field(
        default=2000,
        ge=1,
        description="steps, or model time, between evaluations, which score the policy without "
        "the noise that training adds; a Program is evaluated only at the start and the end "
        "unless you give this",
    )
    eval_episodes: int = Field(
        default=1,
        ge=1,
        le=10_000,
        description="number of episodes (runs of the model) that an evaluation averages, if the "
        "model is random; unless you give this, a random Problem takes 10 and a random Program "
        "up to 3",
    )
    episode_budget: int | None = Field(
        default=None,
        ge=4,
        description="largest number of episodes (runs of the model) to spend on each check, and "
        "on tuning each baseline such as the best constant parameters (default: no limit, or a "
        "few for a Program)",
    )
    retries: int | None = Field(
        default=None,
        ge=0,
        description="number of times that a seed may try again after its model has crashed, hung "
        f"or blown up (default: {RETRIES} for your own model and for auto, and otherwise none)",
    )
    log_interval: int = Field(
        default=500,
        ge=1,
        description="steps, or model time, between the rows of learning diagnostics in metrics.csv",
    )
    start_from: str | None = Field(
        default=None,
        description="folder of an earlier run, whose last policies this run begins with in place "
        "of untrained ones; or a .pt file with supervised weights, in physical units, for the "
        "module that algorithm.actor names",
    )
    env_options: dict[str, JsonValue] = Field(
        default={},
        description="keyword arguments with which the model is built, as in '{co2_ppm: 696}'",
    )
    scenarios: dict[str, dict[str, JsonValue]] = Field(
        default={},
        description="changed climates in which to test the policy, each a name with the "
        "env_options that make it, as in '{warmer: {forcing: 4}}' (default: the model's own)",
    )
    true_response: dict[str, float] = Field(
        default={},
        description="the real change of the settled surface mean under each scenario, in the "
        "scored quantity's units, as in '{warmer: 3}'; the model's response under the policy is "
        "checked against it (default: the model's own)",
    )
    preserve_response: bool = Field(
        default=False,
        description="remove each scenario's pattern of change from the policy's inputs, so that "
        "the policy cannot cancel the model's response to that forcing",
    )
    observations: str | tuple[str, ...] | None = Field(
        default=None,
        description="NetCDF files, or a table, of observed temperature by level, to replace the "
        "target of the built-in radiative-convective column",
    )
    observation_variable: str | None = Field(
        default=None,
        description="name of the variable or column that holds the temperature in the observations",
    )
    latitude_band: tuple[float, float] | None = Field(
        default=None,
        description="latitudes between which gridded observations are averaged, as south,north "
        "in degrees north, such as -30,30",
    )
    allow_idle_parameters: bool = Field(
        default=False,
        description="go on even if a trial shows that one of your parameters has no effect on the "
        "model",
    )
    device: str = Field(
        default="auto",
        description="the processor that trains the networks: cpu, cuda or cuda:N (an NVIDIA GPU), "
        "mps (an Apple GPU), or auto, which keeps small networks on the CPU",
    )
    engine: Literal["compiled", "traced", "eager"] = Field(
        default="compiled",
        description="how the learning updates are computed: compiled (to C++, the fastest), "
        "traced (needs no compiler) or eager (plain PyTorch, for debugging)",
    )
    out: str | None = Field(
        default=None,
        description="folder for the results, which must be empty or absent (default: a new one "
        "in lightning_logs/)",
    )
    algorithm: SerializeAsAny[Hyperparameters] = Field(
        description="the learning algorithm's name, or a section with its name and its settings"
    )
    tune: Tune = Field(
        default=Tune(),
        description="a section that says how 'rain tune' searches for good algorithm settings",
    )

    _has_held_out_sites: bool = PrivateAttr(False)
    #: Whether it was stored by a release under which a transform hid RAIN's own environment.
    _is_from_before_transforms: bool = PrivateAttr(False)

    _parse_seeds = field_validator("seeds", mode="before")(parse_seeds)

    @field_serializer("seeds")
    def _write_seeds(self, seeds: tuple[int, ...]) -> str | int:
        return seeds[0] if len(seeds) == 1 else format_seeds(seeds)

    @field_validator("device")
    @classmethod
    def _known_device(cls, given: str) -> str:
        if not re.fullmatch(r"auto|cpu|mps|cuda(:\d{1,2})?", given.lower()):
            raise ValueError(f"{given!r} is not one of auto, cpu, cuda, cuda:N and mps.")
        return given.lower()

    @field_validator("latitude_band", mode="before")
    @classmethod
    def _split_latitudes(cls, given: Any) -> Any:
        return given.split(",") if isinstance(given, str) else given

    @property
    def threshold(self) -> float | None:
        """The return at which the paper counts the task as learnt, if this is the paper's task."""
        is_changed = self.observations is not None or bool(self.env_options)
        if self.env not in BUILT_IN or is_changed:
            return None
        return BUILT_IN[self.env].threshold

    @property
    def most_retries(self) -> int:
        """The times that a seed may try again after a failure of its model."""
        if self.retries is not None:
            return self.retries
        return RETRIES if is_reference(self.env) or isinstance(self.algorithm, Auto) else 0

    @property
    def model_options(self) -> dict[str, Any]:
        """The settings that, with `env`, decide the model."""
        about_target = {"observations", "latitude_band", "observation_variable"}
        options = self.model_dump(include={"env_options", "allow_idle_parameters", *about_target})
        if self.algorithm.stacked_observations > 1:
            options["stacked_observations"] = self.algorithm.stacked_observations
        if self._is_from_before_transforms:
            options["as_stranger"] = True
        return options | {"held_out_sites": self._has_held_out_sites}

    def with_held_out_sites(self) -> "Config":
        """Return a config whose model runs any held-out sites too, which training must not see."""
        whole = self.model_copy()
        whole._has_held_out_sites = True
        return whole

    @property
    def model_maker(self) -> Callable[[int], Model]:
        """`make_model`, as a function that can be sent to another process."""
        return partial(make_model, self.env, **self.model_options)

    def make_model(self, copies: int = 1) -> Model:
        """Return copies of the model that this config trains on."""
        return self.model_maker(copies)

    def budget(self, model: Model) -> int | None:
        """Return the episodes that a check, or one policy's calibration, may take; None for any."""
        if self.episode_budget:
            return self.episode_budget
        return _COSTLY_MODEL_EPISODES if model.allowance else None

    def search_budget(
        self, model: Model, search: Literal["constant", "linear", "settled"]
    ) -> int | None:
        """Return the episodes that the search for a baseline may take.

        Args:
            model: The model to search on. A costly one has an allowance for each search.
            search: The baseline: the best constant, linear feedback, or the constant that is best
                for the settled climate.

        Returns:
            The number of episodes. It is None if there is no limit, and 0 to skip the search.
        """
        own = self.algorithm.calibration_episodes if isinstance(self.algorithm, Auto) else 0
        if search == "constant" and own:
            return own
        if self.episode_budget or model.allowance is None:
            return self.episode_budget
        return 0 if search == "settled" else getattr(model.allowance, search)

    def changed_climates(self, description: Description) -> dict[str, "Config"]:
        """Return a config for each scenario, by name: this config's own, or else the model's."""
        climates = {}
        for name, options in (self.scenarios or description.scenarios).items():
            changes = {
                "env_options": {**self.env_options, **options},
                # A parameter may well do nothing in another climate, and testing costs episodes.
                "allow_idle_parameters": True,
            }
            climates[name] = self.model_copy(update=changes)
        return climates

    def true_responses(self, description: Description) -> dict[str, float]:
        """Return the real response to each scenario, where this config or the model gives it."""
        scenarios = self.scenarios or description.scenarios
        responses = dict(self.true_response)
        if not self.scenarios:  # the model's responses hold only for the model's own scenarios
            responses = {**description.true_response, **responses}
        if unmatched := responses.keys() - scenarios.keys():
            raise unknown_name_error("scenario in 'true_response'", unmatched.pop(), scenarios)
        return responses

    def as_dict(self, with_tune: bool = False) -> dict[str, Any]:
        """Return plain values that load back as this config, without its output folder."""
        left_out = {"out"} if with_tune else {"out", "tune"}
        return self.model_dump(mode="json", exclude=left_out)
