"""The settings of a training run.

Each field's description is the help of its flag, and its entry in the manual. argparse formats
help with the % operator, so a description must not hold that sign.
"""

import re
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
from rain.config.seeds import format_seeds, parse_seeds
from rain.config.settings import Reference, Settings
from rain.config.shipped import Auto
from rain.config.tune import Tune
from rain.envs.factory import make_model
from rain.envs.registry import BUILT_IN
from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.support.errors import unknown_name_error
from rain.support.user_code import is_reference

FORMAT = 1
DEFAULT_STEPS = 20_000  # for an environment with no budget from the paper
MOST_STEPS = 10**10
RETRIES = 20
_COSTLY_MODEL_EPISODES = 100  # what a check may take of a costly model, if the config does not say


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
