"""Each algorithm's settings (its hyperparameters), and the ranges over which they are searched.

A setting that is in the paper's table has the paper's name. Each field's description is shown by
`rain fit --help` and in the manual. In them, the policy (or actor) is the network that sets the
model's parameters, and a critic is a network that predicts the rewards to come.
"""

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

from rain.config.paper_space import paper_ranges
from rain.policies.network import ACTIVATIONS
from rain.rollouts.description import Description
from rain.support.errors import unknown_name_error

# A sample is what one step gives at one point: an observation, an action and what followed.
_MOST_ROLLOUT_SAMPLES = 65_536  # unless `num_steps` is given
_MOST_REPLAYED_SAMPLES = 10_000_000  # for time means, unless `buffer_size` is given
_ADVICE_FOR_MEANS = "Choose tmac, which is made for them, or ppo, trpo, ddpg, td3, sac or tqc."

#: A name that may carry a user's object (see `user_code.Live`). Validating it as text would drop
#: the object.
Reference = Annotated[str, SkipValidation, PlainSerializer(str, return_type=str)]

# The descriptions of settings that several algorithms define, each with its own default.
_ACTIVATION = f"nonlinear function that follows each hidden layer: {', '.join(ACTIVATIONS)}"
_LAYER_SIZE = "number of units in each hidden layer of each neural network"
_STEADINESS = (
    "weight of a penalty on parameters that vary with the weather, relative to the squared bias"
)
_HIDDEN_LAYERS = "number of hidden layers in each neural network"
_EXPLORATION_NOISE = (
    "standard deviation of the random noise that training adds to each parameter to learn its "
    "effect, as a fraction of half the parameter's range"
)
_BATCH_SIZE = "number of stored samples (one step at one point) that each update learns from"
_BUFFER_SIZE = "number of the latest samples (one step at one point) that are stored to learn from"
_UPDATES_PER_STEP = (
    "number of learning updates after each step; raise it if the model costs more than learning"
)


def _number(default: float | None, description: str, **limits: Any) -> Any:
    """Return the field of a number. `limits` are pydantic's: gt, ge, lt and le."""
    return Field(default, description=description, **limits)


def _learning_rate(default: float, learner: str) -> Any:
    """Return the field of a learning rate, which is the step size of the Adam optimiser."""
    description = f"how far each update moves {learner} (the step size of the Adam optimiser)"
    return _number(default, description, gt=0, le=1)


def _count(default: int, description: str, most: int = 10**9) -> Any:
    """Return the field of a whole number from 1 to `most`."""
    return _number(default, description, ge=1, le=most)


def _steps_that_fill_a_rollout(description: Description) -> int:
    """Return the steps in which a model's points give as many samples as a rollout should hold."""
    return max(_MOST_ROLLOUT_SAMPLES // description.point_count, 1)


class Settings(BaseModel):
    """The base of all settings. They are checked when they are made, and cannot change after."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        """Refuse a misspelt key, and true or false where pydantic would read it as 1 or 0."""
        if not isinstance(given, dict):
            return given
        for key, value in given.items():
            if key not in cls.model_fields:
                if cls.model_config["extra"] == "allow":
                    continue
                raise unknown_name_error("key", key, cls.model_fields)
            if isinstance(value, bool) and cls.model_fields[key].annotation is not bool:
                raise ValueError(f"'{key}' is not a true/false setting. See --help.")
        return given


class Hyperparameters(Settings):
    """The settings that every algorithm has. Subclass it to give your own algorithm more.

    Each field is a key under `algorithm` in a config, and a flag such as `--algorithm.gamma`. An
    algorithm's step functions find each `float` setting in their state, under its name. The class
    attribute `search_space` says what `rain tune` varies, written as under `tune.space` in a
    config.

    Args:
        name: The algorithm's name, such as "tqc" or "my_file.py:MyAlgorithm".
        actor_critic_layer_size: The number of units in each hidden layer of each network.
        hidden_layers: The number of hidden layers in each network.
        activation: The function that follows each hidden layer: "relu", "tanh", "gelu" or "silu".
        layer_norm: Whether to normalise each hidden layer before its activation.
        initial_action: Whether the untrained policy sets each parameter to the "middle" of its
            bounds, to its "default", or to its "calibrated" constant.
        fall_back: Whether to end with the best constants, unless the policy clearly beats them.
        gamma: The discount factor. A reward that comes n steps later has the weight gamma**n.
        observation_scale: A factor on the observations, after RAIN has scaled them.
        reward_scale: A factor on the rewards, after RAIN has scaled them.
        reward_differences: Whether to learn from each reward minus the one before.
        smoothness: The weight of a penalty on parameters that zigzag from step to step.
        learning_rate_half_life: The steps in which learning rates halve, or 0 to hold them.

    Example:
        >>> from rain.algorithms import Hyperparameters
        >>> class Settings(Hyperparameters):
        ...     search_space = {"step_size": {"low": 1e-4, "high": 1e-2, "log": True}}
        ...     step_size: float = 1e-3
        >>> Settings(name="mine", gamma=0.9).step_size
        0.001
    """

    #: What `rain tune` varies, written as under `tune.space` in a config.
    search_space: ClassVar[dict[str, Any]] = {}

    name: Reference = Field(
        description="the learning algorithm: a built-in name such as tqc, or file.py:MyAlgorithm"
    )
    actor_critic_layer_size: int = _count(64, _LAYER_SIZE, most=4096)
    hidden_layers: int = _count(2, _HIDDEN_LAYERS, most=16)
    activation: str = Field(default="relu", description=_ACTIVATION)
    layer_norm: bool = Field(
        default=False,
        description="normalise each hidden layer's values before its activation function",
    )
    initial_action: Literal["middle", "default", "calibrated"] = Field(
        default="middle",
        description="the parameter values that the untrained policy sets: middle (of their "
        "bounds), default (the model's own) or calibrated (the best constants)",
    )
    fall_back: bool = Field(
        default=False,
        description="end with the best constants, unless the trained policy clearly beats them",
    )
    gamma: float = _number(
        0.99,
        "discount factor: the weight of a reward falls by this factor for each step that it lies "
        "ahead, so the policy looks about 1 / (1 - gamma) steps ahead",
        ge=0,
        le=1,
    )
    observation_scale: float = _number(
        1.0, "factor that multiplies the policy's inputs, after RAIN has scaled them", gt=0
    )
    reward_scale: float = _number(
        1.0, "factor that multiplies the rewards in learning, after RAIN has scaled them", gt=0
    )
    reward_differences: bool = Field(
        default=False,
        description="learn from the change in the reward since the last step, which leaves the "
        "best policy the same",
    )
    smoothness: float = _number(
        0.0, "weight of a penalty on parameters that zigzag from step to step; 0 for none", ge=0
    )
    learning_rate_half_life: int = _number(
        0,
        "number of steps in which the learning rates halve, down to a hundredth of their first "
        "values; 0 holds them constant",
        ge=0,
    )

    @field_validator("activation", mode="before")
    @classmethod
    def _known_activation(cls, given: Any) -> str:
        if str(given).lower() not in ACTIVATIONS:
            raise unknown_name_error("activation", given, ACTIVATIONS)
        return str(given).lower()

    @property
    def label(self) -> str:
        """The algorithm's name as tables and figures show it."""
        if ":" in self.name:  # a user's own, as in "file.py:MyAlgorithm"
            return self.name.rpartition(":")[2]
        return self.name.upper()

    @property
    def warnings(self) -> list[str]:
        """Messages about settings that are valid but have no effect."""
        return []

    @property
    def critic_count(self) -> int:
        """The number of critic networks, from which a run's memory and time are estimated."""
        return 1

    def refusal(self, description: Description) -> str:
        """Return why the algorithm cannot learn the described problem, or "" if it can."""
        return ""

    def defaults_for_means(self, description: Description) -> dict[str, Any]:
        """Return the defaults that differ when the problem's target is a time mean.

        None of them depends on the run's length, so that a run which is extended gives the same
        numbers as one that was long from the start.
        """
        return {
            "initial_action": "default",
            "gamma": 0.4,  # the reward for time means responds to an action at once
            "learning_rate_half_life": max(1200, 2 * description.mean_cycle),
        }


class Recorded(Hyperparameters):
    """The settings that a run stored for a user's own algorithm.

    Any key is accepted, because only the user's code knows the valid ones, and reading a run must
    not run that code.
    """

    model_config = ConfigDict(extra="allow")


class DeterministicActor(Hyperparameters):
    """The settings of algorithms whose policy gives one action, and explores by added noise."""

    learning_rate: float = _learning_rate(1e-3, "the weights of the policy and the critic")
    exploration_noise: float = _number(0.1, _EXPLORATION_NOISE, ge=0)


class OffPolicy(Hyperparameters):
    """The settings of algorithms that store past steps, and learn from random batches of them."""

    tau: float = _number(
        0.005,
        "fraction of the way that the target networks (lagged copies, which keep learning "
        "stable) move towards the trained networks at each of their updates",
        gt=0,
        le=1,
    )
    batch_size: int = _count(128, _BATCH_SIZE, most=65_536)
    updates_per_step: int = _count(1, _UPDATES_PER_STEP, most=1000)
    policy_frequency: int = _count(
        1, "number of updates of the critic (which predicts rewards) for each update of the policy"
    )
    learning_starts: int = _number(
        1000, "number of steps that only explore and gather samples, before learning begins", ge=0
    )
    buffer_size: int = _count(1_000_000, _BUFFER_SIZE)

    def defaults_for_means(self, description: Description) -> dict[str, Any]:
        # Rewards depend on the bias at the time, so those of older steps are out of date.
        recent_steps = max(1800, 3 * description.mean_cycle)
        return super().defaults_for_means(description) | {
            "learning_rate_half_life": recent_steps,
            "buffer_size": min(recent_steps * description.point_count, _MOST_REPLAYED_SAMPLES),
            "batch_size": 256,
            "learning_starts": 200,
            # The critic must find a narrow peak, and the actor must not run ahead of it.
            "policy_frequency": 6,
            "learning_rate": 3e-3,
            "q_lr": 3e-3,
            "critic_adam_lr": 3e-3,
            "exploration_noise": 0.2,
            "target_entropy": -0.3,
        }


class MaximumEntropy(OffPolicy):
    """The settings of algorithms that explore by rewarding the policy for staying random."""

    alpha: float = _number(
        0.2,
        "first value of the weight that rewards the policy for acting randomly; training then "
        "adjusts it to reach target_entropy",
        gt=0,
    )
    target_entropy: float = _number(
        -1.0,
        "how random the policy should stay in training, as an entropy in nats for each "
        "parameter; a higher value explores more",
    )
    target_network_frequency: int = _count(
        1, "number of updates of the critics for each update of their lagged copies (see tau)"
    )


class GaussianActor(Hyperparameters):
    """The settings of algorithms that draw each action from a Gaussian, and learn from rollouts.

    A rollout is a stretch of consecutive steps under one policy. It is discarded after the update.
    """

    learning_rate: float = _learning_rate(1e-3, "the weights of the networks")
    initial_std: float = _number(
        0.6,
        "first standard deviation of the random noise with which the policy explores; if small, "
        "it is about that fraction of half a parameter's range",
        gt=0,
    )
    num_steps: int = _number(
        0,
        "number of steps that are gathered for each round of learning (a rollout); 0 takes one "
        "episode, or less if the model has many points",
        ge=0,
        le=10**6,
    )

    def rollout_steps(self, description: Description) -> int:
        """Return the steps between updates. Many points fill a rollout before an episode ends."""
        if self.num_steps:
            return self.num_steps
        if description.points:
            return min(description.episode_steps, _steps_that_fill_a_rollout(description))
        return description.episode_steps

    def defaults_for_means(self, description: Description) -> dict[str, Any]:
        return super().defaults_for_means(description) | {
            "initial_std": 0.1,
            "num_steps": min(50, _steps_that_fill_a_rollout(description)),
            "activation": "silu",
        }


class OnPolicy(GaussianActor):
    """The settings of algorithms that have a critic, and pass over each rollout several times."""

    search_space = paper_ranges(
        "learning_rate", "num_minibatches", "update_epochs", "clip_coef", "max_grad_norm"
    )
    num_minibatches: int = _count(
        10, "number of parts that a rollout's samples are split into, each giving one update"
    )
    update_epochs: int = _count(
        10, "number of passes that learning makes over each rollout", most=1000
    )
    max_grad_norm: float = _number(
        0.5, "largest norm of a network's gradient in an update; a larger one is scaled down", gt=0
    )
    gae_lambda: float = _number(
        0.95,
        "how far an action is judged by the rewards that really followed it (1) rather than by "
        "the critic's prediction of them (0)",
        ge=0,
        le=1,
    )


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
    hidden_layers: int = _count(1, _HIDDEN_LAYERS, most=16)
    policy_frequency: int = _count(1, "number of steps for each update of the policy")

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
    noise_clip: float = _number(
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
    policy_frequency: int = _count(
        2,
        "number of updates of the critics (which predict rewards) for each update of the policy "
        "and of the lagged copies (see tau)",
    )
    policy_noise: float = _number(
        0.2,
        "standard deviation of the noise that smooths the critics' view of the next action, as a "
        "fraction of half a parameter's range; the model never receives it",
        ge=0,
    )
    noise_clip: float = _number(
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

    clip_coef: float = _number(
        0.2,
        "fraction by which an action's probability may change in one round of learning before "
        "further change earns nothing",
        gt=0,
        lt=1,
    )
    target_kl: float = _number(
        0.05,
        "change in the policy, as a Kullback-Leibler divergence in nats, at which the passes over "
        "a rollout stop early",
        gt=0,
    )
    ent_coef: float = _number(
        0.0, "weight of a bonus for acting randomly, which keeps the policy exploring", ge=0
    )


class Trpo(OnPolicy):
    """The settings of TRPO, trust region policy optimisation.

    From each rollout the policy takes one step, as long as `target_kl` allows. The minibatches and
    epochs train only the critic.
    """

    learning_rate: float = _learning_rate(1e-3, "the weights of the critic")
    clip_coef: float = _number(
        0.2,
        "how far the critic's prediction may move in one round of learning before further change "
        "earns nothing, in units of scaled reward",
        gt=0,
    )
    target_kl: float = _number(
        0.01,
        "largest change in the policy in one update, as a Kullback-Leibler divergence in nats",
        gt=0,
    )
    cg_iterations: int = _count(
        10,
        "number of conjugate gradient iterations that find the direction of the policy's update",
        most=1000,
    )
    cg_damping: float = _number(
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
    policy_lr: float = _learning_rate(1e-3, "the weights of the policy")
    q_lr: float = _learning_rate(1e-3, "alpha and the weights of the critics")
    noise_clip: Annotated[float, Field(ge=0)] | None = _number(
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
    n_quantiles: int = _count(
        25, "number of quantiles of the future reward that each critic predicts", most=1000
    )
    n_critics: int = _count(
        2, "number of critics, the networks that predict the future reward", most=1000
    )
    n_drop: int = _number(
        2,
        "number of the highest quantiles that are ignored for each critic, to offset the "
        "critics' tendency to overestimate",
        ge=0,
    )
    actor_adam_lr: float = _learning_rate(1e-3, "the weights of the policy")
    critic_adam_lr: float = _learning_rate(1e-3, "the weights of the critics")
    alpha_adam_lr: float = _learning_rate(1e-3, "alpha")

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

    search_space = paper_ranges("learning_rate", "exploration_noise")
    activation: str = Field(default="silu", description=_ACTIVATION)
    gamma: float = _number(
        0.75,
        "discount factor: the weight of a parameter's later effect falls by this factor with each "
        "step; raise it if the effects come late",
        ge=0,
        le=1,
    )
    learning_rate: float = _learning_rate(3e-3, "the weights of the policy")
    critic_lr: float = _learning_rate(1e-3, "the weights of the critic")
    exploration_noise: float = _number(0.1, _EXPLORATION_NOISE, gt=0)
    steadiness: float = _number(0.04, _STEADINESS, ge=0)
    batch_size: int = _count(256, _BATCH_SIZE, most=65_536)
    updates_per_step: int = _count(1, _UPDATES_PER_STEP, most=1000)
    learning_starts: int = _number(100, "number of steps before the policy's first update", ge=0)
    buffer_size: int = _count(1_000_000, _BUFFER_SIZE)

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

    actor_critic_layer_size: int = _count(32, _LAYER_SIZE, most=4096)
    activation: str = Field(default="silu", description=_ACTIVATION)
    exploration_noise: float = _number(0.15, _EXPLORATION_NOISE, gt=0)
    steadiness: float = _number(0.04, _STEADINESS, ge=0)
    calibration_episodes: int = _number(
        0,
        "number of episodes, out of the run's steps, in which the constants are calibrated; 0 "
        "leaves that to episode_budget, on top of the steps (default: a third of the steps, unless "
        "there is an episode_budget or rain calibrate has been run)",
        ge=0,
    )

    @model_validator(mode="after")
    def _has_only_its_own(self) -> "Auto":
        """Refuse the settings that every other algorithm has, where they would be ignored."""
        usable = {"name", "hidden_layers", *Auto.__annotations__}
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
