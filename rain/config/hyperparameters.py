"""The settings (hyperparameters) that all the algorithms share, or a family of them.

Each field's description is shown by `rain fit --help` and in the manual. In them, the policy (or
actor) is the network that sets the model's parameters, and a critic predicts the rewards to come.
"""

from typing import Any, ClassVar, Literal

from pydantic import (
    ConfigDict,
    Field,
    field_validator,
)

from rain.config.network_choice import NetworkChoice
from rain.config.paper_space import paper_ranges
from rain.config.settings import Reference, Settings, count_field, learning_rate_field, number_field
from rain.policies.network import ACTIVATIONS
from rain.rollouts.description import Description
from rain.support.errors import unknown_name_error

# A sample is what one step gives at one point: an observation, an action and what followed.
_MOST_ROLLOUT_SAMPLES = 65_536  # unless `num_steps` is given
PRIORITISED = "prioritised"  # the replay buffer that needs no code
MOST_REPLAYED_SAMPLES = 10_000_000  # for time means, unless `buffer_size` is given
# The descriptions of settings that several algorithms define, each with its own default.
ACTIVATION = f"nonlinear function that follows each hidden layer: {', '.join(ACTIVATIONS)}"
LAYER_SIZE = "number of units in each hidden layer of each neural network"
HIDDEN_LAYERS = "number of hidden layers in each neural network"
EXPLORATION_NOISE = (
    "standard deviation of the random noise that training adds to each parameter to learn its "
    "effect, as a fraction of half the parameter's range"
)
BATCH_SIZE = "number of stored samples (one step at one point) that each update learns from"
BUFFER_SIZE = "number of the latest samples (one step at one point) that are stored to learn from"
UPDATES_PER_STEP = (
    "number of learning updates after each step; raise it if the model costs more than learning"
)


def _steps_that_fill_a_rollout(description: Description) -> int:
    """Return the steps in which a model's points give as many samples as a rollout should hold."""
    return max(_MOST_ROLLOUT_SAMPLES // description.point_count, 1)


class Hyperparameters(Settings):
    """The settings that every algorithm has. Subclass it to give your own algorithm more.

    Each field is a key under `algorithm` in a config, and a flag such as `--algorithm.gamma`. An
    algorithm's step functions find each `float` setting in their state, under its name. The class
    attribute `search_space` says what `rain tune` varies, written as under `tune.space` in a
    config.

    Args:
        name: The algorithm's name, such as "tqc" or "my_file.py:MyAlgorithm".
        actor: The policy's network, if it is not the usual one: an `nn.Module`, what makes one from
            its numbers of inputs and outputs, "file.py:name", or a dict such as `{"sizes": [32]}`.
        critic: Each critic's network, in the same forms.
        stacked_observations: The number of steps whose observations the policy sees.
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
        actor_starts: The steps in which only the critics learn.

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
    #: What cannot change at a checkpoint, since it shapes a tensor or acts only at the start.
    fixed_settings: ClassVar[set[str]] = {
        "name",
        "actor",
        "critic",
        "stacked_observations",
        "actor_critic_layer_size",
        "hidden_layers",
        "layer_norm",
        "initial_action",
        "observation_scale",
        "reward_scale",
        "reward_differences",
    }

    name: Reference = Field(
        description="the learning algorithm: a built-in name such as tqc, or file.py:MyAlgorithm"
    )
    actor: NetworkChoice | None = Field(
        default=None,
        description="the policy's network, if not the usual one: file.py:MyModule, which is called "
        "with its numbers of inputs and outputs; or '{sizes: [256, 256]}'; or '{memory: gru}'",
    )
    critic: NetworkChoice | None = Field(
        default=None, description="each critic's network, if not the usual one, given as 'actor' is"
    )
    stacked_observations: int = count_field(
        1, "number of steps, counting the present one, whose observations the policy sees", most=64
    )
    actor_critic_layer_size: int = count_field(64, LAYER_SIZE, most=4096)
    hidden_layers: int = count_field(2, HIDDEN_LAYERS, most=16)
    activation: str = Field(default="relu", description=ACTIVATION)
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
    gamma: float = number_field(
        0.99,
        "discount factor: the weight of a reward falls by this factor for each step that it lies "
        "ahead, so the policy looks about 1 / (1 - gamma) steps ahead",
        ge=0,
        le=1,
    )
    observation_scale: float = number_field(
        1.0, "factor that multiplies the policy's inputs, after RAIN has scaled them", gt=0
    )
    reward_scale: float = number_field(
        1.0, "factor that multiplies the rewards in learning, after RAIN has scaled them", gt=0
    )
    reward_differences: bool = Field(
        default=False,
        description="learn from the change in the reward since the last step, which leaves the "
        "best policy the same",
    )
    smoothness: float = number_field(
        0.0, "weight of a penalty on parameters that zigzag from step to step; 0 for none", ge=0
    )
    learning_rate_half_life: int = number_field(
        0,
        "number of steps in which the learning rates halve, down to a hundredth of their first "
        "values; 0 holds them constant",
        ge=0,
    )

    actor_starts: int = number_field(
        0,
        "number of steps in which only the critics learn, so that they cannot ruin a good first "
        "policy (default after supervised training: 2,000 beyond any learning_starts)",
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

    @property
    def largest_network(self) -> tuple[int, int]:
        """The hidden layers and their width, from which a run's memory and time are estimated."""
        usual = (self.actor_critic_layer_size,) * self.hidden_layers
        sizes = max(((x and x.sizes) or usual for x in (self.actor, self.critic)), key=sum)
        return len(sizes), max(sizes)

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

    learning_rate: float = learning_rate_field(1e-3, "the weights of the policy and the critic")
    exploration_noise: float = number_field(0.1, EXPLORATION_NOISE, ge=0)


class OffPolicy(Hyperparameters):
    """The settings of algorithms that store past steps, and learn from random batches of them."""

    fixed_settings: ClassVar = Hyperparameters.fixed_settings | {
        "batch_size",
        "buffer_size",
        "replay_buffer",
    }

    tau: float = number_field(
        0.005,
        "fraction of the way that the target networks (lagged copies, which keep learning "
        "stable) move towards the trained networks at each of their updates",
        gt=0,
        le=1,
    )
    batch_size: int = count_field(128, BATCH_SIZE, most=65_536)
    updates_per_step: int = count_field(1, UPDATES_PER_STEP, most=1000)
    policy_frequency: int = count_field(
        1, "number of updates of the critic (which predicts rewards) for each update of the policy"
    )
    learning_starts: int = number_field(
        1000, "number of steps that only explore and gather samples, before learning begins", ge=0
    )
    buffer_size: int = count_field(1_000_000, BUFFER_SIZE)
    replay_buffer: Reference | None = Field(
        default=None,
        description="file.py:function that makes a TorchRL ReplayBuffer of a given size, or "
        "'prioritised' for TorchRL's prioritised replay (default: RAIN's own, which is uniform)",
    )

    def defaults_for_means(self, description: Description) -> dict[str, Any]:
        # Rewards depend on the bias at the time, so those of older steps are out of date.
        recent_steps = max(1800, 3 * description.mean_cycle)
        return super().defaults_for_means(description) | {
            "learning_rate_half_life": recent_steps,
            "buffer_size": min(recent_steps * description.point_count, MOST_REPLAYED_SAMPLES),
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

    fixed_settings: ClassVar = OffPolicy.fixed_settings | {"alpha"}

    alpha: float = number_field(
        0.2,
        "first value of the weight that rewards the policy for acting randomly; training then "
        "adjusts it to reach target_entropy",
        gt=0,
    )
    target_entropy: float = number_field(
        -1.0,
        "how random the policy should stay in training, as an entropy in nats for each "
        "parameter; a higher value explores more",
    )
    target_network_frequency: int = count_field(
        1, "number of updates of the critics for each update of their lagged copies (see tau)"
    )


class GaussianActor(Hyperparameters):
    """The settings of algorithms that draw each action from a Gaussian, and learn from rollouts.

    A rollout is a stretch of consecutive steps under one policy. It is discarded after the update.
    """

    fixed_settings: ClassVar = Hyperparameters.fixed_settings | {
        "initial_std",
        "num_steps",
        "num_minibatches",
        "sequence_length",
    }

    learning_rate: float = learning_rate_field(1e-3, "the weights of the networks")
    initial_std: float = number_field(
        0.6,
        "first standard deviation of the random noise with which the policy explores; if small, "
        "it is about that fraction of half a parameter's range",
        gt=0,
    )
    num_steps: int = number_field(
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
    num_minibatches: int = count_field(
        10, "number of parts that a rollout's samples are split into, each giving one update"
    )
    update_epochs: int = count_field(
        10, "number of passes that learning makes over each rollout", most=1000
    )
    max_grad_norm: float = number_field(
        0.5, "largest norm of a network's gradient in an update; a larger one is scaled down", gt=0
    )
    gae_lambda: float = number_field(
        0.95,
        "how far an action is judged by the rewards that really followed it (1) rather than by "
        "the critic's prediction of them (0)",
        ge=0,
        le=1,
    )
