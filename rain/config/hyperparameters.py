"""Each algorithm's hyperparameters, under the names in the paper's table, and its search space."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    SkipValidation,
    field_validator,
    model_validator,
)

from rain.config.paper_space import paper
from rain.policies.network import ACTIVATIONS
from rain.rollouts.model import Description
from rain.support.errors import unknown

_ROLLOUT_ROWS = 65_536
_MOST_REPLAYED = 10_000_000  # transitions, by default
_FOR_MEANS = "Choose tmac, which is made for them, or ppo, trpo, ddpg, td3, sac or tqc."
#: A name that may carry a user's object, which validating it as text would drop.
Reference = Annotated[str, SkipValidation, PlainSerializer(str, return_type=str)]


def _number(default: float | None, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


def _rate(default: float, of: str) -> Any:
    return _number(default, f"Adam step size of {of}", gt=0, le=1)


def _count(default: int, description: str, most: int = 10**9) -> Any:
    return _number(default, description, ge=1, le=most)


class Settings(BaseModel):
    """Immutable, checked settings."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        for key, value in given.items() if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                if cls.model_config["extra"] == "allow":
                    continue
                raise unknown("key", key, cls.model_fields)
            if isinstance(value, bool) and cls.model_fields[key].annotation is not bool:
                raise ValueError(f"'{key}' is not a true/false setting. See --help.")
        return given


class Hyperparameters(Settings):
    """What all algorithms share. Step functions find each `float` setting in the state."""

    #: What `rain.tune` varies, written as under `tune.space` in a config.
    search_space: ClassVar[dict[str, Any]] = {}

    name: Reference = Field(description="the algorithm")
    actor_critic_layer_size: int = _count(64, "units in each hidden layer", 4096)
    hidden_layers: int = _count(2, "hidden layers in each network", 16)
    activation: str = Field(default="relu", description=", ".join(ACTIVATIONS))
    layer_norm: bool = Field(default=False, description="normalise before each activation")
    initial_action: Literal["middle", "default"] = Field(
        default="middle", description="where the actor starts: middle (of the bounds) or default"
    )
    gamma: float = _number(0.99, "discount factor", ge=0, le=1)
    observation_scale: float = _number(1.0, "factor on the scaled observations", gt=0)
    reward_scale: float = _number(1.0, "factor on the scaled rewards", gt=0)
    reward_differences: bool = Field(
        default=False, description="learn from each reward minus the last"
    )
    smoothness: float = _number(0.0, "penalty on actions that zigzag from step to step", ge=0)
    learning_rate_half_life: int = _number(
        0, "steps in which step sizes halve, down to 1% (0: never)", ge=0
    )

    @field_validator("activation", mode="before")
    @classmethod
    def _known_activation(cls, given: Any) -> str:
        if str(given).lower() not in ACTIVATIONS:
            raise unknown("activation", given, ACTIVATIONS)
        return str(given).lower()

    @property
    def label(self) -> str:
        """The algorithm's name as tables and figures show it."""
        return self.name.rpartition(":")[2] if ":" in self.name else self.name.upper()

    @property
    def warnings(self) -> list[str]:
        """Remarks on settings that are valid but do nothing."""
        return []

    @property
    def critic_count(self) -> int:
        """The number of critic networks."""
        return 1

    def refusal(self, description: Description) -> str:
        """Say why the algorithm cannot learn a problem, or else return nothing."""
        return ""

    def defaults_for_means(self, description: Description) -> dict[str, Any]:
        """Return the defaults that differ when the target is a time mean.

        None depends on the budget, so that a run which is extended equals an unbroken one.
        """
        return {
            "initial_action": "default",
            "gamma": 0.4,  # the reward for means already answers to an action at once
            "learning_rate_half_life": max(1200, 2 * description.mean_cycle),
        }


class Recorded(Hyperparameters):
    """An own algorithm's settings as a run stored them, read without running its code."""

    model_config = ConfigDict(extra="allow")


class DeterministicActor(Hyperparameters):
    learning_rate: float = _rate(1e-3, "actor and critic")
    exploration_noise: float = _number(0.1, "action noise, as a share of half the range", ge=0)


class OffPolicy(Hyperparameters):
    tau: float = _number(0.005, "share of the way that target networks move", gt=0, le=1)
    batch_size: int = _count(128, "transitions in an update", 65_536)
    updates_per_step: int = _count(1, "critic updates for each environment step", 1000)
    policy_frequency: int = _count(1, "critic updates between actor updates")
    learning_starts: int = _number(1000, "random steps before the first update", ge=0)
    buffer_size: int = _count(1_000_000, "transitions kept for replay")

    def defaults_for_means(self, description: Description) -> dict[str, Any]:
        recent = max(1800, 3 * description.mean_cycle)  # steps; older rewards have gone stale
        return super().defaults_for_means(description) | {
            "learning_rate_half_life": recent,
            "buffer_size": min(recent * description.point_count, _MOST_REPLAYED),
            "batch_size": 256,
            "learning_starts": 200,
            # The critic must find a narrow peak, and the actor must not run ahead of it.
            "policy_frequency": 6,
            **dict.fromkeys(("learning_rate", "q_lr", "critic_adam_lr"), 3e-3),
            "exploration_noise": 0.2,
            "target_entropy": -0.3,
        }


class MaximumEntropy(OffPolicy):
    alpha: float = _number(0.2, "starting temperature", gt=0)
    target_entropy: float = _number(-1.0, "entropy aimed at, in nats for each action")
    target_network_frequency: int = _count(1, "critic updates between target updates")


class GaussianActor(Hyperparameters):
    learning_rate: float = _rate(1e-3, "the networks")
    initial_std: float = _number(0.6, "starting action noise, before squashing", gt=0)
    num_steps: int = _number(0, "steps between updates (0: a full episode)", ge=0, le=10**6)

    def rollout_steps(self, description: Description) -> int:
        """Return the steps between updates. Many points fill a rollout before an episode ends."""
        enough = max(_ROLLOUT_ROWS // description.point_count, 1) if description.points else 10**9
        return self.num_steps or min(description.episode_steps, enough)

    def defaults_for_means(self, description: Description) -> dict[str, Any]:
        steps = min(50, max(_ROLLOUT_ROWS // description.point_count, 1))
        changes = {"initial_std": 0.1, "num_steps": steps, "activation": "silu"}
        return super().defaults_for_means(description) | changes


class OnPolicy(GaussianActor):
    search_space = paper("learning_rate num_minibatches update_epochs clip_coef max_grad_norm")
    num_minibatches: int = _count(10, "parts that a rollout is split into")
    update_epochs: int = _count(10, "passes over a rollout", 1000)
    max_grad_norm: float = _number(0.5, "limit on a network's gradient norm", gt=0)
    gae_lambda: float = _number(0.95, "lambda of the advantage estimate", ge=0, le=1)


class Reinforce(GaussianActor):
    search_space = paper("learning_rate")

    def refusal(self, description: Description) -> str:
        if not description.means:
            return ""
        return (
            "REINFORCE cannot learn from time means: with one update in an episode and no critic, "
            f"it leaves much of the bias and damps the weather. {_FOR_MEANS}"
        )

    @property
    def critic_count(self) -> int:
        return 0


class Dpg(DeterministicActor):
    search_space = paper("learning_rate exploration_noise policy_frequency")
    hidden_layers: int = _count(1, "hidden layers in each network", 16)
    policy_frequency: int = _count(1, "steps between actor updates")

    def refusal(self, description: Description) -> str:
        if not description.means:
            return ""
        return (
            "DPG cannot learn from time means: it sees each step only once, so its policy follows "
            f"the latest weather, and may run away. {_FOR_MEANS}"
        )


class Ddpg(DeterministicActor, OffPolicy):
    search_space = Dpg.search_space | paper("tau batch_size noise_clip")
    noise_clip: float = _number(0.5, "bound on the exploration noise", ge=0)


class Td3(DeterministicActor, OffPolicy):
    search_space = Ddpg.search_space | paper("policy_noise")
    policy_frequency: int = _count(2, "critic updates between actor and target updates")
    policy_noise: float = _number(0.2, "noise on the target action", ge=0)
    noise_clip: float = _number(0.5, "bound on the target action's noise", ge=0)

    @property
    def critic_count(self) -> int:
        return 2


class Ppo(OnPolicy):
    clip_coef: float = _number(0.2, "bound on the probability ratio's change", gt=0, lt=1)
    target_kl: float = _number(0.05, "KL divergence that ends a rollout's epochs", gt=0)
    ent_coef: float = _number(0.0, "weight of the entropy bonus", ge=0)


class Trpo(OnPolicy):
    learning_rate: float = _rate(1e-3, "the critic")
    clip_coef: float = _number(0.2, "bound on a value's change in one rollout", gt=0)
    target_kl: float = _number(0.01, "KL limit of a policy step", gt=0)
    cg_iterations: int = _count(10, "conjugate gradient iterations", 1000)
    cg_damping: float = _number(0.1, "added to the Fisher matrix's diagonal", gt=0)


class Sac(MaximumEntropy):
    search_space = paper(
        "tau batch_size policy_lr q_lr policy_frequency target_network_frequency alpha"
    )
    policy_lr: float = _rate(1e-3, "the actor")
    q_lr: float = _rate(1e-3, "the critics and the temperature")
    noise_clip: Annotated[float, Field(ge=0)] | None = _number(None, "accepted, but has no effect")

    @property
    def warnings(self) -> list[str]:
        idle = "algorithm.noise_clip has no meaning in SAC and is ignored."
        return [] if self.noise_clip is None else [idle]

    @property
    def critic_count(self) -> int:
        return 2


class Tqc(MaximumEntropy):
    search_space = paper(
        "tau batch_size n_quantiles n_critics actor_adam_lr critic_adam_lr alpha_adam_lr "
        "policy_frequency target_network_frequency"
    )
    n_quantiles: int = _count(25, "quantiles that each critic predicts", 1000)
    n_critics: int = _count(2, "critic networks", 1000)
    n_drop: int = _number(2, "top target quantiles dropped, for each critic", ge=0)
    actor_adam_lr: float = _rate(1e-3, "the actor")
    critic_adam_lr: float = _rate(1e-3, "the critics")
    alpha_adam_lr: float = _rate(1e-3, "the temperature")

    @model_validator(mode="after")
    def _keep_a_quantile(self) -> "Tqc":
        if self.n_drop >= self.n_quantiles:
            raise ValueError(f"n_drop ({self.n_drop}) must be below n_quantiles.")
        return self

    @property
    def critic_count(self) -> int:
        return self.n_critics


class Tmac(Hyperparameters):
    search_space = paper("learning_rate exploration_noise")
    activation: str = Field(default="silu", description=", ".join(ACTIVATIONS))
    gamma: float = _number(0.75, "discount on a response, within the model's memory", ge=0, le=1)
    learning_rate: float = _rate(3e-3, "the actor")
    critic_lr: float = _rate(1e-3, "the critic")
    exploration_noise: float = _number(0.1, "action noise, as a share of half the range", gt=0)
    steadiness: float = _number(0.04, "penalty on actions that follow the weather", ge=0)
    batch_size: int = _count(256, "transitions in an update", 65_536)
    updates_per_step: int = _count(1, "updates for each environment step", 1000)
    learning_starts: int = _number(100, "steps before the actor's first update", ge=0)
    buffer_size: int = _count(1_000_000, "transitions kept for replay")

    def refusal(self, description: Description) -> str:
        if description.means:
            return ""
        return (
            "TMAC learns from time means, and this problem is scored at every step or by a reward "
            "of its own. Choose another algorithm, or if the target is a time mean, give "
            "rain.Observations(target, climatology=True)."
        )

    def defaults_for_means(self, description: Description) -> dict[str, Any]:
        defaults = super().defaults_for_means(description)
        del defaults["gamma"]  # its own is for means already
        return defaults


#: The paper's algorithms. Their settings are here so that a config loads without torch.
ALGORITHMS: dict[str, type[Hyperparameters]] = {
    kind.__name__.lower(): kind for kind in (Reinforce, Dpg, Ddpg, Td3, Ppo, Trpo, Sac, Tqc)
}
#: All that come with RAIN.
SHIPPED = ALGORITHMS | {"tmac": Tmac}
