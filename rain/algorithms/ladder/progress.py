"""What one seed's climb starts from, and all that it has found so far."""

import math
from dataclasses import astuple, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rain.algorithms.common.safety import Safety
from rain.algorithms.ladder.forecast import Tried
from rain.algorithms.ladder.lagged_response import LaggedResponse
from rain.algorithms.ladder.recording import Outcome, Recording
from rain.algorithms.ladder.sample import Sample
from rain.config.shipped import Auto
from rain.policies.network import Network
from rain.policies.packing import pack_policy, unpack_policy
from rain.policies.policy import Policy
from rain.rollouts.description import Description
from rain.scoring.controllers import CONSTANT, LINEAR
from rain.scoring.kept import Figure, Limits, kept_figures, kept_responses
from rain.scoring.plans import Plan
from rain.support.arrays import Array, converted

# What a trial is for, besides measuring the constants or default physics:
NOISE, STEP, PROBE, CONTEST = "noise", "step", "probe", "contest"
FIRST_RADIUS = 0.3  # of the region of trust, as a share of half each parameter's range
_NEGLIGIBLE = 1e-4, 1e-8  # the shares of the constants' and default physics' costs that are nothing


@dataclass(frozen=True)
class Setup:
    """What a climb is given.

    Attributes:
        about: The model's description.
        settings: Those of the algorithm.
        network: The shape of the top rung.
        constants: The calibrated parameters.
        has_weather: Whether a trial's outcome may depend on chance, or on chaos.
        retries: The trials that may fail before it gives up.
        seed: Decides the weather, the noise and the network's first weights.
    """

    about: Description
    settings: Auto
    network: Network
    constants: Array
    has_weather: bool
    retries: int
    seed: int

    @cached_property
    def figures(self) -> list[Figure]:
        """All that the problem keeps."""
        return kept_figures(self.about) + kept_responses(self.about)

    def sample(self, plan: Plan, has_noise: bool = False) -> Sample:
        """Return the decisions that are kept of a trial."""
        return Sample.of(self.about, plan.steps, has_noise)

    def random(self, *purpose: int) -> np.random.Generator:
        """Return the seed's generator for some purpose, which need not be saved."""
        return np.random.default_rng([self.seed, *purpose])


class Trial(NamedTuple):
    """A run that is to be made."""

    purpose: str
    rung: str
    policy: Policy
    weather: int
    forecast_gain: float = math.nan
    gain_in_errors: float = math.nan  # the same, but for the penalties of the kept figures


@dataclass
class Progress:
    """All that a climb has found so far."""

    plan: Plan
    safety: Safety
    first_budget: int  # steps, before the run was extended
    trial: Trial | None = None  # the next, if there is one
    tried: list[Tried] = field(default_factory=list)  # the constants, default physics, and the rest
    best: dict[str, int] = field(default_factory=dict)  # the place of each rung's best among them
    place: int = 0  # that of the present policy, from which the next step is taken
    present: Recording | None = None  # of that policy
    response: LaggedResponse | None = None
    settling: int = 0  # steps
    is_faint: bool = False  # whether the weather has hidden the response to the usual noise
    rung: str = LINEAR  # that is being fitted, or "" at the top
    trials_on_rung: int = 0
    has_probed: bool = False  # on this rung
    radius: float = FIRST_RADIUS
    steps: int = 0
    trials: int = 0
    failures: list[str] = field(default_factory=list)
    is_retrying: bool = False
    contest: dict[str, Outcome | None] = field(default_factory=dict)
    refitted: Policy | None = None  # the best linear rule, by all the trials of time means
    network_gain: float = 0.0  # over that rule, as the logarithm of the ratio of their costs
    unreliable: str = ""  # a rung whose policy has run away under some weather
    chosen: str = CONSTANT
    metrics: dict[str, float] = field(default_factory=dict)

    @property
    def best_place(self) -> int:
        """The place of the best policy among those tried."""
        return max(self.best.values())

    @property
    def floor(self) -> float:
        """A cost that is too small to matter."""
        return float(np.dot([each.outcome.cost for each in self.tried[:2]], _NEGLIGIBLE))

    def limits(self, setup: Setup, of_constants: Array, of_default: Array) -> Limits:
        """Return the limits that the kept figures of the constants and of default physics set."""
        assert self.present
        cost = max(each.outcome.cost for each in self.tried[:2])
        references = np.array([of_default, of_constants])
        return Limits.of(setup.about, setup.figures, references, self.present.kept_are_real, cost)

    def packed(self) -> dict[str, Any]:
        """Return a copy in arrays and plain values, which a checkpoint can hold."""
        values = vars(self) | {"plan": astuple(self.plan), "safety": astuple(self.safety)}
        values = converted(values, Policy, pack_policy)
        values = converted(values, np.generic, np.generic.item)
        return converted(values, np.ndarray, np.array)

    @classmethod
    def unpacked(cls, saved: dict[str, Any]) -> "Progress":
        """Return the progress that `packed` described."""
        saved = converted(saved, np.ndarray, np.array)
        now = cls(**saved | {"plan": Plan(*saved["plan"]), "safety": Safety(*saved["safety"])})
        now.tried = [
            Tried(unpack_policy(policy), weather, Outcome(*outcome))
            for policy, weather, outcome in saved["tried"]
        ]
        now.contest = {rung: each and Outcome(*each) for rung, each in saved["contest"].items()}
        if saved["trial"]:
            purpose, rung, policy, *rest = saved["trial"]
            now.trial = Trial(purpose, rung, unpack_policy(policy), *rest)
        if saved["refitted"]:
            now.refitted = unpack_policy(saved["refitted"])
        if saved["present"]:
            present = Recording(*saved["present"])
            now.present = present._replace(outcome=Outcome(*present.outcome))
        if saved["response"]:
            now.response = LaggedResponse.unpacked(saved["response"])
        return now
