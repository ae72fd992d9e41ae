"""Play an agent's noise-free policies, keep each seed's best, and settle what it ends with."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from rain.algorithms.common.agent import Agent, SettingsT
from rain.algorithms.common.calibration import calibrated_offset
from rain.algorithms.common.falling_back import beat_constants
from rain.policies.rungs import NETWORK, RUNGS
from rain.rollouts.rollout import mean_returns
from rain.scoring.controllers import CONSTANT
from rain.support.arrays import Array

_ROUNDING = 1e-6  # of an action's range; an untrained action this near the default is the default


class EvaluatedAgent(Agent[SettingsT]):
    """An agent that is evaluated now and then, in a model that training does not use."""

    def evaluate_if_due(self) -> None:
        """Evaluate at the start, every `eval_interval` steps and at the end, once each."""
        steps = self.history.steps
        due = steps % self.config.eval_interval == 0 or steps == self.config.steps
        if due and steps not in self.history.evaluations:
            self.evaluate()

    def _policies_to_evaluate(self) -> Callable[[Array], Array]:
        """Return the noise-free policies, with an untrained one rounded to the default action.

        An untrained policy may be default physics but for rounding, which chaos would amplify.
        """
        policies = self.policies()
        model = self.evaluation_env.model
        if self.history.steps or not model.description.means:
            return policies
        default = model.description.default_action

        def rounded(observation: Array) -> Array:
            action = policies(observation)
            is_default = abs(action - default) < _ROUNDING * (model.high - model.low)
            return np.where(is_default, default, action)

        return rounded

    def _fall_back(self) -> bool:
        """Give the constants to each seed that does not clearly beat them. Say if any did not."""
        history = self.history
        model = self.evaluation_env.model
        constants = self.baselines.constant
        are_better = beat_constants(model, self.policies(), constants, self.config.eval_episodes)
        for seed, is_better in zip(history.seeds, are_better, strict=True):
            history.rungs[seed] = rung = NETWORK if is_better else CONSTANT
            reasons = history.remarks.get(seed, [])
            if not is_better:
                reasons = [*reasons, "The trained policy does not clearly beat them."]
            history.remarks[seed] = [f"The result is {RUNGS[rung]}.", *reasons]
        return not are_better.all()

    def _evaluation_returns(self) -> Array:
        """Play the policies. One that fails twice gives way at the end to its last good one."""
        history = self.history
        recovery = self.collector.recovery

        def played() -> tuple[Array, dict[int, str]]:
            model = self.evaluation_env.model
            return mean_returns(model, self._policies_to_evaluate(), self.config.eval_episodes)

        returns, failures = played()
        if recovery.worth_retrying(failures):  # the fault may have been the machine's
            returns, failures = played()
        has_good_policy = np.isfinite(self.best_returns) & (not self.plays_own_episodes)
        for position in recovery.worth_retrying(
            {x: failures[x] for x in failures if has_good_policy[x]}
        ):
            del failures[position]
            if history.steps == self.config.steps:
                for key, array in self._actor_tensors().items():
                    array[position] = self.best_actor[key][position]
                    self.state.write(key, array)
                self.offsets[position] = self.best_offsets[position]
                returns[position] = self.best_returns[position]
                said = "Its last policy makes the model fail, so it ends with its best earlier one."
                history.remarks[history.seeds[position]] = [said]
        history.fail(failures)
        return returns

    @np.errstate(all="ignore")
    def evaluate(self) -> None:
        """Play the noise-free policies, and keep each seed's best."""
        self.take_in_parameters()
        history = self.history
        history.clock[history.steps] = time.time()
        for name in self.networks:
            is_finite = np.isfinite(self.state.read(name)).all(1)
            broken = np.flatnonzero(~is_finite).tolist()
            history.fail(dict.fromkeys(broken, f"its {name} is not finite"))
        is_last = history.steps == self.config.steps
        may_fall_back = is_last and self.settings.fall_back
        if is_last:
            self.calibrate()
        if may_fall_back:  # it may have been decided before
            history.rungs.clear()
            history.remarks.clear()

        returns = self._evaluation_returns()
        better = history.active & (returns > self.best_returns)
        self.best_returns[better] = returns[better]
        for key, array in self.best_actor.items():
            array[better] = self.state.read(key)[better]
        self.best_offsets[better] = self.offsets[better]
        if may_fall_back and self._fall_back():
            returns = self._evaluation_returns()
        history.evaluations[history.steps] = np.where(history.active, returns, np.nan).tolist()

    @contextmanager
    def at_its_best(self) -> Iterator[None]:
        """Give each seed the actor of its best evaluation, within a `with` block."""
        latest, offsets = self._actor_tensors(), self.offsets
        for key, array in latest.items():
            self.state.write(key, array if self.plays_own_episodes else self.best_actor[key])
        self.offsets = self.best_offsets.copy()
        try:
            yield
        finally:
            self.offsets = offsets
            for key, array in latest.items():
                self.state.write(key, array)

    def calibrate(self) -> None:
        """Under `preserve_response`, tune a constant offset for each trained policy.

        Such a policy cannot see the mean climate, so it cannot itself correct an error in the mean.
        """
        if self.config.preserve_response and self.history.steps and not self.offsets.any():
            policies = self.policies()
            for index in np.flatnonzero(self.history.active).tolist():
                self.offsets[index] = calibrated_offset(self.config, policies, index)
