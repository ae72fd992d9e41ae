"""The settings of each algorithm that comes with RAIN, and the ranges that are searched.

A setting that is in the paper's table has the paper's name.
"""

from typing import Annotated, Any, ClassVar

from pydantic import (
    Field,
    model_validator,
)

from rain.config.hyperparameters import (
    ACTIVATION,
    BATCH_SIZE,
    BUFFER_SIZE,
    EXPLORATION_NOISE,
    HIDDEN_LAYERS,
    LAYER_SIZE,
    UPDATES_PER_STEP,
    DeterministicActor,
    GaussianActor,
    Hyperparameters,
    MaximumEntropy,
    OffPolicy,
    OnPolicy,
)
from rain.config.paper_space import paper_ranges
from rain.config.settings import count_field, learning_rate_field, number_field
from rain.rollouts.description import Description

_ADVICE_FOR_MEANS = "Choose tmac, which is made for them, or ppo, trpo, ddpg, td3, sac or tqc."

_STEADINESS = (
    "weight of a penalty on parameters that vary with the weather, relative to the squared bias"
)

FEWEST_SLOTS = 200  # steps of every point, which TMAC's replay buffer holds whatever its size


class Reinforce(GaussianActor):
    """The settings of REINFORCE, which makes actions that led to high returns more likely.

    It has no critic, and makes one update from whole episodes.
    """

    search_space = paper_ranges("learning_rate")

    def refusal(self, description: Description) -> str:
        if not description.means:
            return ""
        return (
            "REINFORCE cannot learn from time means: with one update in an episode and no critic, "
            f"it leaves much of the bias and damps the weather. {_ADVICE_FOR_MEANS}"
        )

    @property
    def critic_count(self) -> int:
        return 0


class Dpg(DeterministicActor):
    """The settings of DPG, the deterministic policy gradient.

    It moves the policy towards the actions that its critic rates higher, and learns from each step
    only once.
    """

    search_space = paper_ranges("learning_rate", "exploration_noise", "policy_frequency")
    hidden_layers: int = count_field(1, HIDDEN_LAYERS, most=16)
    policy_frequency: int = count_field(1, "number of steps for each update of the policy")

    def refusal(self, description: Description) -> str:
        if not description.means:
            return ""
        return (
            "DPG cannot learn from time means: it sees each step only once, so its policy follows "
            f"the latest weather, and may run away. {_ADVICE_FOR_MEANS}"
        )


class Ddpg(DeterministicActor, OffPolicy):
    """The settings of DDPG, the deep deterministic policy gradient.

    It is DPG with a store of past steps to learn from, and lagged copies of its networks.
    """

    search_space = Dpg.search_space | paper_ranges("tau", "batch_size", "noise_clip")
    noise_clip: float = number_field(
        0.5,
        "largest size of the exploration noise, as a fraction of half a parameter's range",
        ge=0,
    )


class Td3(DeterministicActor, OffPolicy):
    """The settings of TD3, the twin delayed form of DDPG.

    It trusts the lower of two critics, so that it overrates actions less, and it updates the
    policy less often than the critics.
    """

    search_space = Ddpg.search_space | paper_ranges("policy_noise")
    policy_frequency: int = count_field(
        2,
        "number of updates of the critics (which predict rewards) for each update of the policy "
        "and of the lagged copies (see tau)",
    )
    policy_noise: float = number_field(
        0.2,
        "standard deviation of the noise that smooths the critics' view of the next action, as a "
        "fraction of half a parameter's range; the model never receives it",
        ge=0,
    )
    noise_clip: float = number_field(
        0.5,
        "largest size of the noise that policy_noise adds, as a fraction of half a parameter's "
        "range",
        ge=0,
    )

    @property
    def critic_count(self) -> int:
        return 2


class Ppo(OnPolicy):
    """The settings of PPO, proximal policy optimisation.

    It makes many small updates from each rollout, and gains nothing from moving the policy far
    from the one that gathered it.
    """

    clip_coef: float = number_field(
        0.2,
        "fraction by which an action's probability may change in one round of learning before "
        "further change earns nothing",
        gt=0,
        lt=1,
    )
    target_kl: float = number_field(
        0.05,
        "change in the policy, as a Kullback-Leibler divergence in nats, at which the passes over "
        "a rollout stop early",
        gt=0,
    )
    ent_coef: float = number_field(
        0.0, "weight of a bonus for acting randomly, which keeps the policy exploring", ge=0
    )
    sequence_length: int = count_field(
        8, "number of steps through which an actor with a memory learns what to remember", most=256
    )


class Trpo(OnPolicy):
    """The settings of TRPO, trust region policy optimisation.

    From each rollout the policy takes one step, as long as `target_kl` allows. The minibatches and
    epochs train only the critic.
    """

    learning_rate: float = learning_rate_field(1e-3, "the weights of the critic")
    clip_coef: float = number_field(
        0.2,
        "how far the critic's prediction may move in one round of learning before further change "
        "earns nothing, in units of scaled reward",
        gt=0,
    )
    target_kl: float = number_field(
        0.01,
        "largest change in the policy in one update, as a Kullback-Leibler divergence in nats",
        gt=0,
    )
    cg_iterations: int = count_field(
        10,
        "number of conjugate gradient iterations that find the direction of the policy's update",
        most=1000,
    )
    cg_damping: float = number_field(
        0.1,
        "regularisation of the conjugate gradient solver, added to the diagonal of its (Fisher) "
        "matrix",
        gt=0,
    )


class Sac(MaximumEntropy):
    """The settings of SAC, the soft actor-critic.

    Its policy is rewarded for staying random, so that it keeps exploring, and it trusts the lower
    of two critics.
    """

    search_space = paper_ranges(
        "tau",
        "batch_size",
        "policy_lr",
        "q_lr",
        "policy_frequency",
        "target_network_frequency",
        "alpha",
    )
    policy_lr: float = learning_rate_field(1e-3, "the weights of the policy")
    q_lr: float = learning_rate_field(1e-3, "alpha and the weights of the critics")
    noise_clip: Annotated[float, Field(ge=0)] | None = number_field(
        None, "has no effect in SAC, and is accepted with a warning"
    )

    @property
    def warnings(self) -> list[str]:
        if self.noise_clip is None:
            return []
        return ["algorithm.noise_clip has no meaning in SAC and is ignored."]

    @property
    def critic_count(self) -> int:
        return 2


class Tqc(MaximumEntropy):
    """The settings of TQC, truncated quantile critics.

    It is SAC with critics that predict quantiles of the rewards to come. The highest quantiles are
    dropped, so that it overrates actions less.
    """

    fixed_settings: ClassVar = MaximumEntropy.fixed_settings | {"n_critics", "n_quantiles"}

    search_space = paper_ranges(
        "tau",
        "batch_size",
        "n_quantiles",
        "n_critics",
        "actor_adam_lr",
        "critic_adam_lr",
        "alpha_adam_lr",
        "policy_frequency",
        "target_network_frequency",
    )
    n_quantiles: int = count_field(
        25, "number of quantiles of the future reward that each critic predicts", most=1000
    )
    n_critics: int = count_field(
        2, "number of critics, the networks that predict the future reward", most=1000
    )
    n_drop: int = number_field(
        2,
        "number of the highest quantiles that are ignored for each critic, to offset the "
        "critics' tendency to overestimate",
        ge=0,
    )
    actor_adam_lr: float = learning_rate_field(1e-3, "the weights of the policy")
    critic_adam_lr: float = learning_rate_field(1e-3, "the weights of the critics")
    alpha_adam_lr: float = learning_rate_field(1e-3, "alpha")

    @model_validator(mode="after")
    def _keep_a_quantile(self) -> "Tqc":
        if self.n_drop >= self.n_quantiles:
            raise ValueError(f"n_drop ({self.n_drop}) must be below n_quantiles.")
        return self

    @property
    def critic_count(self) -> int:
        return self.n_critics


class Tmac(Hyperparameters):
    """The settings of TMAC, the time-mean actor-critic, for targets that are time means.

    Its critic learns how the model's mean state responds to each parameter. The policy then uses
    that response to remove the bias, without damping the weather.
    """

    fixed_settings: ClassVar = Hyperparameters.fixed_settings | {
        "batch_size",
        "buffer_size",
        "exploration_noise",
    }

    search_space = paper_ranges("learning_rate", "exploration_noise")
    activation: str = Field(default="silu", description=ACTIVATION)
    gamma: float = number_field(
        0.75,
        "discount factor: the weight of a parameter's later effect falls by this factor with each "
        "step; raise it if the effects come late",
        ge=0,
        le=1,
    )
    learning_rate: float = learning_rate_field(3e-3, "the weights of the policy")
    critic_lr: float = learning_rate_field(1e-3, "the weights of the critic")
    exploration_noise: float = number_field(0.1, EXPLORATION_NOISE, gt=0)
    steadiness: float = number_field(0.04, _STEADINESS, ge=0)
    batch_size: int = count_field(256, BATCH_SIZE, most=65_536)
    updates_per_step: int = count_field(1, UPDATES_PER_STEP, most=1000)
    learning_starts: int = number_field(
        100, "number of steps before the policy's first update", ge=0
    )
    buffer_size: int = count_field(1_000_000, BUFFER_SIZE)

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
        del defaults["gamma"]  # TMAC's own default already suits time means
        if description.point_count == 1:
            # A step then gives one sample, from which the critic must learn every parameter's
            # effect on every scored value. Weaker noise leaves that so rough that seeds run away.
            defaults["exploration_noise"] = 0.2
        return defaults


class Auto(Hyperparameters):
    """The settings of `auto`, which calibrates the constants and then learns as far as that helps.

    It learns from whole runs of the model, so it has no discount and no learning rate.
    """

    fixed_settings: ClassVar = Hyperparameters.fixed_settings | {
        "activation",
        "calibration_episodes",
    }

    actor_critic_layer_size: int = count_field(32, LAYER_SIZE, most=4096)
    activation: str = Field(default="silu", description=ACTIVATION)
    exploration_noise: float = number_field(0.15, EXPLORATION_NOISE, gt=0)
    steadiness: float = number_field(0.04, _STEADINESS, ge=0)
    calibration_episodes: int = number_field(
        0,
        "number of episodes, out of the run's steps, in which the constants are calibrated; 0 "
        "leaves that to episode_budget, on top of the steps (default: a third of the steps, unless "
        "there is an episode_budget or rain calibrate has been run)",
        ge=0,
    )

    @model_validator(mode="after")
    def _has_only_its_own(self) -> "Auto":
        """Refuse the settings that every other algorithm has, where they would be ignored."""
        usable = {"name", "hidden_layers", "actor", "critic", "stacked_observations"}
        usable |= Auto.__annotations__.keys()
        for key, field in Auto.model_fields.items():
            if key not in usable and getattr(self, key) != field.default:
                raise ValueError(
                    f"auto has no use for '{key}'. Leave it out, or name an algorithm."
                )
        if self.activation == "tanh":
            raise ValueError("auto's network must start as a linear rule. Use relu, silu or gelu.")
        return self

    @property
    def critic_count(self) -> int:
        return 0

    def reason_for_another(self, description: Description) -> str:
        """Return why a problem needs another algorithm, or "" if `auto` can learn it itself."""
        if self.actor or self.critic:
            return "a network has been chosen"
        if description.hindcast_steps:
            return "the problem is trained on hindcasts"
        return "" if description.has_squared_error else "the reward is not a squared error"

    def defaults_for_means(self, description: Description) -> dict[str, Any]:
        return {}


#: The settings of the paper's algorithms. They are here so that a config loads without torch.
ALGORITHMS: dict[str, type[Hyperparameters]] = {
    "reinforce": Reinforce,
    "dpg": Dpg,
    "ddpg": Ddpg,
    "td3": Td3,
    "ppo": Ppo,
    "trpo": Trpo,
    "sac": Sac,
    "tqc": Tqc,
}
#: The settings of every algorithm that comes with RAIN.
SHIPPED: dict[str, type[Hyperparameters]] = ALGORITHMS | {"tmac": Tmac, "auto": Auto}
