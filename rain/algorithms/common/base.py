"""The Lightning loop that all algorithms share. An epoch is the steps between two evaluations."""

import time
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor

from rain.algorithms.common.collector import Collector
from rain.algorithms.common.learner import Learner
from rain.algorithms.common.networks import Layout
from rain.config.hyperparameters import Hyperparameters
from rain.engine.state import Values
from rain.envs.torchrl_env import ClimateEnv
from rain.models.rollout import mean_returns
from rain.policies.policy import Policy
from rain.support.arrays import Array

SettingsT = TypeVar("SettingsT", bound=Hyperparameters)

NEUTRAL_GAIN = 0.01  # on an actor's last layer, so that it starts in the middle of its bounds
LOWEST_LEARNING_RATE_FACTOR = 0.01
BATCH_SECONDS = 0.25  # long beside Lightning's hooks, short beside a user's patience
_STEPS_AT_ONCE = 25  # whose random numbers are drawn together


@dataclass(frozen=True)
class Plan:
    """Where, and for how long, to train."""

    env: ClimateEnv
    evaluation_env: ClimateEnv
    seeds: list[int]
    steps: int
    eval_interval: int
    eval_episodes: int = 1
    engine: str = "compiled"
    device: str = "cpu"


class _Batches:
    """Lightning's data loader: every batch of an epoch is the step at which the epoch ends."""

    def __init__(self, algorithm: "Algorithm") -> None:
        self.algorithm = algorithm

    def __iter__(self) -> Iterator[int]:
        plan, history = self.algorithm.plan, self.algorithm.history
        end = min((history.steps // plan.eval_interval + 1) * plan.eval_interval, plan.steps)
        while history.steps < end:
            yield end


class Algorithm(Learner, Generic[SettingsT]):
    """Subclasses build their networks and loss in `build`, and learn in `advance`."""

    def __init__(self, settings: SettingsT, plan: Plan) -> None:
        super().__init__(settings, plan.seeds, torch.device(plan.device))
        self.settings, self.plan = settings, plan
        self.collector = Collector(plan.env, settings, self.history)
        self.observation_size = plan.env.observation_spec["observation"].shape[-1]
        self.action_size = plan.env.action_spec.shape[-1]
        self.transition_size = self.collector.transition.shape[1]
        self.memory: dict[str, Array] = {}  # experience, kept on the host
        self.noise_rows = 1  # rows of action-sized noise that a step needs; the first is to act
        self.uniform_size = 0
        self.build()
        self.state.add("observation", 1, self.observation_size)
        self.state.add("action", self.action_size)
        self.state.add("noise", self.noise_rows, self.action_size)
        self.start_engine(plan.engine, *self.graph_settings())
        self.best_actor = self.state.read("actor").copy()
        self.best_returns = np.full(len(plan.seeds), -np.inf)

    @abstractmethod
    def build(self) -> None:
        """Add networks and buffers to the state, and set `self.loss`."""

    @abstractmethod
    def act(self, s: Values) -> Values:
        """Step function: return the exploring "action" in [-1, 1]."""

    @abstractmethod
    def advance(self, uniform: Array) -> None:
        """Take one environment step, and learn if it is time to."""

    def graph_settings(self) -> tuple[object, ...]:
        """Return the settings, other than floats and shapes, that step functions depend on."""
        return ()

    def layout(self, inputs: int, outputs: int, **options: Any) -> Layout:
        """Return a network of the configured width and depth."""
        hidden = [self.settings.actor_critic_layer_size] * self.settings.hidden_layers
        return Layout((inputs, *hidden, outputs), **options)

    def add_actor(self, outputs: int, initial_std: float | None = None) -> Layout:
        """Add a neutral actor, whose first outputs are the actions before tanh."""
        options = {"initial_std": initial_std, "output_gain": NEUTRAL_GAIN}
        return self.add_network("actor", self.layout(self.observation_size, outputs, **options))

    def explore(self) -> Array:
        """Return every seed's exploring action for its current observation."""
        self.state.write("observation", self.collector.observation[:, None])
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

    def policy(self, actors: Array | None = None) -> Policy:
        """Return all seeds' noise-free policies, for the current actors or the given ones."""
        actors = self.state.read("actor") if actors is None else actors
        *hidden, (weight, bias) = self.layouts["actor"].layers(actors.astype(float))
        last = weight[..., : self.action_size].copy(), bias[..., : self.action_size].copy()
        described = self.collector.model.description
        scaling = self.collector.centre, self.collector.spread
        return Policy((*hidden, last), *scaling, described.observations, described.actions)

    def train_dataloader(self) -> _Batches:
        return _Batches(self)

    def val_dataloader(self) -> list[int]:
        return [0]

    def on_train_start(self) -> None:
        self.evaluate_if_due()

    def training_step(self, end: int) -> None:
        # The results do not depend on where a batch ends, so it can follow the clock.
        history, deadline = self.history, time.perf_counter() + BATCH_SECONDS
        while history.steps < end and history.active.any():
            self.take_steps(min(_STEPS_AT_ONCE, end - history.steps))
            if time.perf_counter() > deadline:
                break
        if not history.active.any():
            self.trainer.should_stop = True

    @np.errstate(all="ignore")  # a seed that overflows is reported as failed instead
    def take_steps(self, count: int) -> None:
        """Act and learn for `count` environment steps."""
        half_life = self.settings.learning_rate_half_life
        normals = self.streams.normal(count, self.noise_rows, self.action_size)
        uniforms = self.streams.uniform(count, self.uniform_size)
        for normal, uniform in zip(normals, uniforms, strict=True):
            self.state.write("noise", normal)
            if half_life:
                factor = max(0.5 ** (self.history.steps / half_life), LOWEST_LEARNING_RATE_FACTOR)
                self.state.write("learning_rate_factor", factor)
            self.advance(uniform)

    def validation_step(self, _: int) -> None:
        self.evaluate_if_due()
        self.log("eval_return", float(self.history.final_returns.mean()), batch_size=1)

    def evaluate_if_due(self) -> None:
        """Evaluate at the start, every `eval_interval` steps and at the end, once each."""
        steps = self.history.steps
        due = steps % self.plan.eval_interval == 0 or steps == self.plan.steps
        if due and steps not in self.history.evaluations:
            self.evaluate()

    @np.errstate(all="ignore")
    def evaluate(self) -> None:
        """Play the noise-free policies, and keep each seed's best."""
        history = self.history
        for name in self.layouts:
            broken = np.flatnonzero(~np.isfinite(self.state.read(name)).all(1)).tolist()
            history.fail(dict.fromkeys(broken, f"its {name} is not finite"))
        model = self.plan.evaluation_env.model
        returns, failures = mean_returns(model, self.policy(), self.plan.eval_episodes)
        history.fail(failures)
        history.evaluations[history.steps] = np.where(history.active, returns, np.nan).tolist()
        better = history.active & (returns > self.best_returns)
        self.best_returns[better] = returns[better]
        self.best_actor[better] = self.state.read("actor")[better]

    def snapshot(self) -> dict[str, Any]:
        """Return everything that training depends on, as arrays and plain values."""
        self.evaluate_if_due()
        return {
            "history": self.history.snapshot(),
            "state": {name: self.state.read(name) for name in self.state.tensors},
            "memory": dict(self.memory),
            "streams": self.streams.snapshot(),
            "collector": self.collector.snapshot(),
            "best": {"actor": self.best_actor, "returns": self.best_returns},
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Carry on from a snapshot, perhaps towards a larger number of steps."""
        history = self.history.restore(saved["history"])
        for name, value in saved["state"].items():
            self.state.write(name, value)
        for name, value in saved["memory"].items():
            self.memory[name][: len(value)] = value
        self.streams.restore(saved["streams"])
        self.collector.restore(saved["collector"])
        self.best_actor, self.best_returns = saved["best"]["actor"], saved["best"]["returns"]
        if history.steps < self.plan.steps and history.steps % self.plan.eval_interval:
            history.evaluations.pop(history.steps, None)  # the end of a run now being extended
