"""The part of an algorithm that needs no Trainer: its networks, its policies and its acting."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor

from rain.algorithms.common import networks, smoothing
from rain.algorithms.common.assembly import Assembly
from rain.algorithms.common.collector import Collector
from rain.algorithms.common.device import choose_device
from rain.algorithms.common.networks import AnyNetwork
from rain.algorithms.common.policy_making import PolicyMaker
from rain.baselines.constant import Baselines, baselines_for
from rain.config.hyperparameters import Hyperparameters
from rain.config.run import Config
from rain.engine.functional import gradient
from rain.engine.state import Values
from rain.envs.multiprocess_model import MultiprocessModel
from rain.envs.torchrl_env import ClimateEnv
from rain.policies.network import Network
from rain.policies.policy import Policy
from rain.policies.rungs import constant_policy, unit_action
from rain.scoring.controllers import CONSTANT
from rain.support.arrays import Array
from rain.support.errors import RainError
from rain.support.workers import Worker

SettingsT = TypeVar("SettingsT", bound=Hyperparameters)

NEUTRAL_GAIN = 0.01  # on an actor's last layer, so that it starts in the middle of its bounds
NEAREST_A_BOUND = 0.99  # of half the range; beyond it, tanh is too flat to learn through
LOWEST_LEARNING_RATE_FACTOR = 0.01
_MOST_EAGER_MEASUREMENTS = 10  # in a run; so few take less time than tracing would


class Agent(Assembly, ABC, Generic[SettingsT]):
    """Trains one policy for each seed, each in its own copy of the environment.

    Subclasses make their networks and their loss in `build`, choose actions in `act`, and learn in
    `advance`.
    """

    Settings: ClassVar[type[Hyperparameters]] = Hyperparameters
    #: The names of what `measure` returns.
    metrics: ClassVar[tuple[str, ...]] = ()
    #: Whether it reads the transitions' rewards, which are costly to work out for time means.
    learns_from_rewards: ClassVar[bool] = True
    #: Whether it runs models of its own, so that the collector need not start any.
    plays_own_episodes: ClassVar[bool] = False

    def __init__(self, config: Config) -> None:
        super().__init__(config, choose_device(config))
        self.settings = cast(SettingsT, config.algorithm)
        seeds = len(config.seeds)

        training_model = config.make_model(seeds)
        training_model.start_training()
        self.env = ClimateEnv(training_model)
        self.evaluation_env = ClimateEnv(config.make_model(seeds))
        # The models share this mask with the history, so they learn when a seed has failed.
        self.env.model.wanted = self.history.active
        self.evaluation_env.model.wanted = self.history.active
        self.collector = Collector(
            self.env, config, self.history, self.learns_from_rewards, self.plays_own_episodes
        )
        self.found_baselines: Baselines | None = None
        self.observation_size = self.env.observation_spec["observation"].shape[-1]
        self.action_size = self.env.action_spec.shape[-1]
        _, self.points, self.transition_size = self.collector.transition.shape

        # These are added to a finished policy's outputs under `preserve_response`. They are no
        # torch buffer, because a Trainer moves buffers to its device and Apple's has no float64.
        self.offsets = np.zeros((seeds, self.action_size))
        self.memory: dict[str, Array] = {}
        self.assemble()

    def assemble(self) -> None:
        experience = self.memory
        super().assemble()
        for name, array in experience.items():
            if name in self.memory and array.shape == self.memory[name].shape:
                self.memory[name][...] = array
        self._policy_maker = PolicyMaker(self.networks["actor"], self.collector)
        self.best_offsets = np.zeros_like(self.offsets)
        self.best_actor = self._actor_tensors()
        self.best_returns = np.full(self.state.seeds, -np.inf)

    def _build_all(self) -> None:
        # `build` may add to these three.
        self.memory = dict(self.collector.memory)  # experience, kept on the host
        self.noise_rows = self.points  # of action-sized noise for a step; these first are to act
        self.uniform_size = 0  # numbers in [0, 1) that a step finds in `self.uniform`
        self.uniform: Array
        self.build()

        self.state.add("observation", self.points, self.observation_size)
        self.state.add("action", self.points, self.action_size)
        self.state.add("noise", self.noise_rows, self.action_size)
        self.state.add("metrics", len(self.metrics))
        if self.settings.smoothness:
            smoothing.add_observations(self.state, self.observation_size)
        if self.settings.actor_starts:
            self.state.add("actor_has_started")

    def _physical_units(self) -> tuple[list[float], ...]:
        model = self.env.model
        arrays = self.collector.centre, self.collector.spread, model.low, model.high
        return tuple(array.tolist() for array in arrays)

    def _actor_tensors(self) -> dict[str, Array]:
        """Return a copy of the actor's weights and buffers, by their names in the state."""
        keys = "actor", *self.buffer_keys("actor").values()
        return {key: self.state.read(key).copy() for key in keys}

    @property
    def baselines(self) -> Baselines:
        """The calibrated constants. They are found when first needed, and then stay the same."""
        self.found_baselines = self.found_baselines or baselines_for(self.config)
        return self.found_baselines

    def use_workers(self, workers: Sequence[Worker]) -> None:
        """Have each worker process step a share of the seeds' models. Call this before training."""
        make = self.config.model_maker
        for env, training in ((self.env, True), (self.evaluation_env, False)):
            env.model.close()
            env.model = MultiprocessModel(make, len(self.config.seeds), workers, training)
            env.model.wanted = self.history.active
        self.collector.restart(self.env.model)

    @abstractmethod
    def build(self) -> None:
        """Add networks and buffers to the state, and set `self.loss`."""

    @abstractmethod
    def act(self, s: Values) -> Values:
        """Step function: return each point's exploring "action", in [-1, 1]."""

    @abstractmethod
    def advance(self) -> None:
        """Take one environment step, and learn if it is time to."""

    def measure(self, s: Values) -> Values:
        """Return a number for each name in `metrics`. It is traced like a step function."""
        return {}

    def network(self, inputs: int, outputs: int, **options: Any) -> Network:
        """Describe a network with the configured hidden layers, without adding it to the state."""
        settings = self.settings
        hidden = [settings.actor_critic_layer_size] * settings.hidden_layers
        options.setdefault("activation", settings.activation)
        options.setdefault("layer_norm", settings.layer_norm)
        return Network((inputs, *hidden, outputs), **options)

    def add_actor(self, outputs: int, initial_std: float | None = None) -> AnyNetwork:
        """Add a network named "actor", whose first outputs are the actions before tanh.

        Args:
            outputs: `action_size`, or twice that if it also gives each log standard deviation.
            initial_std: If given, the actor learns a standard deviation that is the same in all
                states, and starts from this one.

        Returns:
            The network's description, for `deterministic_actor` or `stochastic_actor`.
        """
        usual = self.network(self.observation_size, outputs, initial_std=initial_std)
        if self.settings.initial_action == "middle":
            return self.add_network("actor", usual, output_gain=NEUTRAL_GAIN)
        actor = self.add_network("actor", usual, output_gain=0.0)
        if isinstance(actor, Network):
            self.write_weights("actor", f"bias{actor.last}", self._first_outputs("actor"))
        return actor

    def _first_outputs(self, name: str) -> Array:
        if name != "actor":
            return np.zeros(0)
        first = self.collector.default_action
        if self.settings.initial_action == "calibrated":
            first = unit_action(self.baselines.constant, self.env.model.description)
        return np.arctanh(first.clip(-NEAREST_A_BOUND, NEAREST_A_BOUND))

    def add_critics(self, outputs: int = 1, ensemble: tuple[int, ...] = ()) -> AnyNetwork:
        """Add a network named "critic", which takes an observation and an action.

        Args:
            outputs: The numbers that each critic predicts.
            ensemble: `(n,)` for n critics, or `()` for a single one.

        Returns:
            The network's description, for `action_critics`.
        """
        inputs = self.observation_size + self.action_size
        return self.add_network("critic", self.network(inputs, outputs, ensemble=ensemble))

    def smoothing_penalty(self, s: Values) -> tuple[Tensor, Tensor]:
        """Return `smoothness` times the actor's roughness, and its gradient."""
        actor = self.networks["actor"]
        tensors = self.tensors(s, "actor")

        def act(x: Tensor) -> Tensor:
            return networks.output(actor, tensors, x)[:, : self.action_size].tanh()

        penalty = s["smoothness"] * smoothing.roughness(act, s["consecutive"])
        return penalty, gradient(penalty, (tensors[name] for name in actor.shapes))

    def descend(self, s: Values, name: str, grad: Tensor, rate: str) -> dict[str, Tensor]:
        if name == "actor" and self.settings.smoothness:
            _, penalty_grad = self.smoothing_penalty(s)
            grad = grad + penalty_grad
        new = super().descend(s, name, grad, rate)
        if name in ("actor", "log_alpha") and self.settings.actor_starts:
            return {
                key: torch.where(s["actor_has_started"] > 0, x, s[key]) for key, x in new.items()
            }
        return new

    def explore(self) -> Array:
        """Return every seed's exploring action for its current observation."""
        self.state.write("observation", self.collector.observation)
        self.run(self.act)
        return self.state.read("action")

    def transitions(self, rows: Tensor) -> TensorDict:
        """Lay out one seed's (batch, field) transitions as TorchRL expects."""
        part = {name: rows[:, place] for name, place in self.collector.fields.items()}
        following = {
            "observation": part["next_observation"],
            "reward": part["reward"],
            "terminated": part["terminated"] > 0,
            "done": part["done"] > 0,
        }
        now = {"observation": part["observation"], "action": part["action"]}
        return TensorDict({**now, "next": following}, [len(rows)])

    def policies(self, best: bool = False) -> Policy:
        """Return all seeds' noise-free policies: the current ones, or each seed's best."""
        self.take_in_parameters()
        tensors = self.best_actor if best else self._actor_tensors()
        policies = self._policy_maker(tensors).offset(self.best_offsets if best else self.offsets)
        has_fallen_back = [self.history.rungs.get(seed) == CONSTANT for seed in self.history.seeds]
        if any(has_fallen_back) and not best:
            constants = constant_policy(self.env.model.description, self.baselines.constant)
            return policies.held_at(constants.weights["bias0"], np.array(has_fallen_back))
        return policies

    def forward(self, observation: Tensor, seed: int | None = None) -> Tensor:
        """Return one seed's noise-free action, through which gradients reach its parameters.

        Args:
            observation: Values in physical units, shaped (..., observation).
            seed: Whose policy to use. The default is the first seed's.

        Returns:
            The parameters in physical units, shaped (..., action).
        """
        self.take_in_parameters()
        position = self.history.position(seed)
        observation = torch.as_tensor(observation).to(self.state.device, torch.float32)
        if self.history.rungs.get(self.history.seeds[position]) == CONSTANT:
            return observation.new_tensor(self.policy(seed)(observation.detach().cpu().numpy()))
        tensors = {
            link.slot.name: link.tensor[position] if link.position is None else link.tensor
            for link in self.links["actor"]
            if link.position in (None, position)
        }
        return self._policy_maker.action(tensors, observation, self.offsets[position])

    def policy(self, seed: int | None = None) -> Policy:
        """Return a copy of one seed's noise-free policy (default: the first), in physical units."""
        return self.policies().select(self.history.position(seed))

    @np.errstate(all="ignore")  # a seed that overflows is reported as failed instead
    def take_steps(self, count: int) -> None:
        """Act and learn for `count` environment steps."""
        history = self.history
        half_life = self.settings.learning_rate_half_life
        self.offsets[:] = 0.0  # they were calibrated for weights that are about to change
        normals = self.streams.normal(count, self.noise_rows, self.action_size)
        uniforms = self.streams.uniform(count, self.uniform_size)
        for normal, uniform in zip(normals, uniforms, strict=True):
            vars(self)["uniform"] = uniform  # a Module's own setter is slow
            self.state.write("noise", normal)
            self.collector.noise = normal[:, : self.points]
            if half_life:
                factor = max(0.5 ** (history.steps / half_life), LOWEST_LEARNING_RATE_FACTOR)
                self.state.write("learning_rate_factor", factor)
            if self.settings.actor_starts:
                self.state.write("actor_has_started", history.steps >= self.settings.actor_starts)
            if self.optimisers and history.steps and history.steps % self.config.eval_interval == 0:
                latest = history.final_returns[history.active].mean()
                self.optimisers.schedules.note_epoch(float(latest))
            before = history.steps
            self.advance()
            if history.steps != before + 1:
                raise RainError(f"{self.settings.label}.advance must call collector.step once.")
            if self.settings.smoothness:
                smoothing.note_step(self.state, self.collector)
            if history.steps % self.config.log_interval == 0:
                self.record_metrics()

    def _measure(self, s: Values) -> Values:
        found = self.measure(s)
        if set(found.keys()) != set(self.metrics):
            raise RainError(f"{self.settings.label} must declare metrics = {tuple(found.keys())}.")
        return {"metrics": torch.stack([found[name].mean() for name in self.metrics])}

    def record_metrics(self) -> None:
        """Add the current step's metrics to the history, for the seeds that have begun to learn."""
        history = self.history
        has_updated = np.zeros(self.state.seeds, bool)
        for counter in ("actor_updates", "critic_updates"):
            if counter in self.state.tensors:
                has_updated |= self.state.read(counter) > 0
        learning = history.active & has_updated
        if not self.metrics or not learning.any() or history.steps in history.metrics:
            return

        measurements = self.config.steps / self.config.log_interval * self.state.seeds
        if measurements > _MOST_EAGER_MEASUREMENTS:
            self.run(self._measure, learning)
        else:
            self.runner.run_eagerly(self._with_modules(self._measure), learning)
        values = np.where(learning, self.state.read("metrics").T, np.nan).tolist()
        history.metrics[history.steps] = dict(zip(self.metrics, values, strict=True))

    def close(self) -> None:
        """Close the environments."""
        self.env.close()
        self.evaluation_env.close()
