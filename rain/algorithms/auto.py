"""`auto`: calibrate the constants, and then learn a policy only as far as it clearly helps."""

import logging
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from torchrl.envs.utils import set_exploration_type
from torchrl.modules import set_recurrent_mode

from rain.algorithms.common.lightning_module import Algorithm
from rain.algorithms.common.networks import deterministic_actor
from rain.algorithms.common.trainer_compatibility import serial_libraries
from rain.algorithms.ladder.account import account_of
from rain.algorithms.ladder.climb import Climb
from rain.algorithms.ladder.progress import NOISE, Progress, Setup
from rain.algorithms.ladder.recording import Failure, Recording, recording
from rain.config.shipped import Auto
from rain.engine.state import Values
from rain.losses.forecast import ForecastLoss
from rain.policies import rungs
from rain.policies.policy import Policy
from rain.rollouts.model import Model
from rain.rollouts.rollout import STEPPED
from rain.scoring.kept import kept_responses
from rain.support.errors import RainError
from rain.support.interleaving import in_turn, to_the_end
from rain.support.workers import Worker

logger = logging.getLogger(__name__)


class _Player:
    """Plays one seed's trials, a step at a time."""

    def __init__(self, climb: Climb, models: Sequence[Model]) -> None:
        self.climb = climb
        self.models = models
        self.steps = 0  # into the present trial
        self._playing: Generator[bool | None, None, Recording | Failure] | None = None

    def stepping(self) -> Generator[None, None, Recording | Failure | None]:
        """Take a step of the present trial, and return its result if that was the last."""
        trial = self.climb.now.trial
        assert trial
        if self._playing is None:
            climb = self.climb
            self._playing = recording(
                self.models,
                trial.policy,
                climb.plan_of(trial),
                climb.setup.sample(climb.now.plan, has_noise=trial.purpose == NOISE),
                climb.setup.figures,
                lambda: climb.noise_of(trial, is_random=not self.models[0].deterministic),
            )
        self.steps += 1
        try:
            while next(self._playing) is not STEPPED:
                yield
        except StopIteration as end:
            return end.value
        return None

    def end_trial(self, found: Recording | Failure) -> None:
        """Learn from the trial's result, and plan the next."""
        self.climb.take(found, self.steps)
        self._playing = None
        self.steps = 0


def _side_by_side(fits: Sequence[Callable[[], None]], threads: int) -> None:
    """Make the fits of several seeds at once, on some threads."""
    if min(len(fits), threads) < 2:
        for fit in fits:
            fit()
        return
    # A TorchRL loss sets these modes for all threads, so losses that overlap would leave them set.
    with set_exploration_type(None), set_recurrent_mode(True), ThreadPoolExecutor(threads) as pool:
        # A copy of the context carries NumPy's handling of errors to the thread.
        for each in [pool.submit(copy_context().run, fit) for fit in fits]:
            each.result()


class AUTO(Algorithm[Auto]):
    r"""Climbs from default physics to constants, a linear rule and a network, and takes the best.

    It learns from trials, which are runs of the model under a frozen policy. One trial has noise on
    the parameters, and shows the model's response :math:`K` at every lag. The errors of a policy
    :math:`\pi` are then forecast from the errors :math:`e` of a run with the actions :math:`a`:

    .. math::

        \hat e(\pi) = e + K * (\pi(s) - a) + c(\pi)

    The policy with the least forecast cost, within a region of trust, is tried next. Whatever the
    forecast missed goes into the correction :math:`c`, so slow and remote effects are learnt too.
    The result is the simplest policy that no other clearly beats, which may be the constants.

    The settings are the fields of `AUTO.Settings`, and none need be given. For a problem that is
    not scored by its squared errors, `rain.train` and `rain.build` choose another algorithm.

    Args:
        config: The run's checked configuration. `rain.build` and `rain.train` supply it.
        **settings: The keys of a config, which are used if `config` is not given.

    Example:
        >>> import rain
        >>> run = rain.train(algorithm="auto", env="NoisySlabs-v0", steps="10 years")
        >>> what_it_chose = run.remarks[1][0]
    """

    Settings = Auto
    metrics: ClassVar = ("cost", "forecast_gain", "gain", "radius")
    plays_own_episodes = True
    moved_without_optimiser: ClassVar = ("actor",)

    def build(self) -> None:
        about = self.env.model.description
        if refusal := self.settings.reason_for_another(about):
            raise RainError(f"AUTO cannot learn this, since {refusal}. Call rain.train to choose.")
        width = max(self.settings.actor_critic_layer_size, 4 * self.action_size)
        hidden = [width] * self.settings.hidden_layers
        sizes = self.observation_size, *hidden, self.action_size
        self._network = replace(self.network(1, 1), sizes=sizes)
        actor = self.add_network("actor", self._network)
        if actor is not self._network:
            raise RainError("AUTO grows its own network. Give yours as algorithm.actor, for SAC.")
        self.loss = ForecastLoss(deterministic_actor(actor))
        self._players: list[_Player] = []
        self._show_policies()

    def use_workers(self, workers: Sequence[Worker]) -> None:
        """Use none, since the seeds' trials differ in length and are each scored here."""

    def act(self, s: Values) -> Values:
        return {"action": self.output(s, "actor", s["observation"]).tanh()}

    @property
    def _calibration_steps(self) -> int:
        """The steps that the calibration took, if it is to be counted among the run's."""
        episodes = min(self.settings.calibration_episodes, self.baselines.episodes_tried or 0)
        return episodes * self.env.model.description.episode_steps

    def _begin(self) -> None:
        """Give each seed a climb, which takes the calibrated constants."""
        about = self.env.model.description
        climates = self.config.changed_climates(about)
        configs = [self.config, *(climates[each.name] for each in kept_responses(about))]
        budget = self.config.steps - self._calibration_steps
        self._close_players()
        for seed in self.history.seeds:
            setup = Setup(
                about=about,
                settings=self.settings,
                network=self._network,
                constants=self.baselines.constant,
                has_weather=not self.baselines.is_smooth,
                retries=self.config.most_retries,
                seed=seed,
            )
            climb = Climb(setup, budget)
            self._players.append(_Player(climb, [each.make_model() for each in configs]))

    def _chosen_policies(self) -> list[Policy]:
        about = self.env.model.description
        untrained = [rungs.constant_policy(about, about.default_action)] * len(self.history.seeds)
        chosen = [each.climb.policy_of(each.climb.now.chosen) for each in self._players]
        scaling = self.collector.centre, self.collector.spread
        actor = self._network
        return [rungs.as_network(each.rescaled(*scaling), actor) for each in chosen or untrained]

    def policies(self, best: bool = False) -> Policy:
        """Return what each seed has chosen so far, which is also its best."""
        chosen = self._chosen_policies()
        weights = {name: np.array([x.weights[name] for x in chosen]) for name in chosen[0].weights}
        return replace(chosen[0], weights=weights)

    def _show_policies(self) -> None:
        """Put the chosen policies in `parameters()`."""
        for name, value in self.policies().weights.items():
            self.write_weights("actor", name, value)

    def _note_choice(self, position: int) -> None:
        climb = self._players[position].climb
        seed = self.history.seeds[position]
        self.history.rungs[seed] = climb.now.chosen
        self.history.remarks[seed] = [] if climb.now.trial else account_of(climb)
        self._show_policies()

    def _note_trial(self, position: int, found: Recording | Failure) -> None:
        history = self.history
        now = self._players[position].climb.now
        if isinstance(found, Failure):
            logger.warning("Seed %d goes on, though %s.", history.seeds[position], found.reason)
        else:
            self.collector.note_seen(position, found.seen)
            episodes = len(found.states) / self.env.model.description.episode_steps
            history.episodes[position].append((history.steps, found.mean_return / episodes))
        if now.metrics:
            unknown = {name: [np.nan] * len(history.seeds) for name in self.metrics}
            measured = history.metrics.setdefault(history.steps, unknown)
            for name in self.metrics:
                measured[name][position] = float(now.metrics.pop(name))
        self._note_choice(position)

    def advance(self) -> None:
        if not self._players:
            self._begin()
            for position, player in enumerate(self._players):
                player.climb.plan_next()
                self._note_choice(position)
        self.history.steps += 1
        if self.history.steps <= self._calibration_steps:
            return
        playing = {place: each for place, each in enumerate(self._players) if each.climb.now.trial}
        results = to_the_end(in_turn(player.stepping() for player in playing.values()))
        ended = {place: found for place, found in zip(playing, results, strict=True) if found}
        fits = [partial(playing[place].end_trial, found) for place, found in ended.items()]
        _side_by_side(fits, self.runner.threads)
        for position, found in ended.items():
            self._note_trial(position, found)

    def take_steps(self, count: int) -> None:
        with np.errstate(all="ignore"), serial_libraries():
            for _ in range(count):
                self.advance()

    def record_metrics(self) -> None:
        """Record nothing more, since each trial has recorded its own."""

    def snapshot(self) -> dict[str, Any]:
        climbs = [(each.climb.now.packed(), each.steps) for each in self._players]
        return super().snapshot() | {"climbs": climbs}

    @np.errstate(all="ignore")
    @serial_libraries()
    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self._close_players()
        if not saved["climbs"]:
            return
        self._begin()
        for position, (progress, steps) in enumerate(saved["climbs"]):
            player = self._players[position]
            player.climb.now = Progress.unpacked(progress)
            if player.climb.now.trial is None and self.config.steps > saved["config"]["steps"]:
                # The steps that were left idle have passed.
                player.climb.now.steps = max(self.history.steps - self._calibration_steps, 0)
                player.climb.plan_next()
                self._note_choice(position)
            for _ in range(steps):
                if found := to_the_end(player.stepping()):  # it failed this time
                    player.end_trial(found)
                    break

    def _close_players(self) -> None:
        while self._players:
            for model in self._players.pop().models:
                model.close()

    def close(self) -> None:
        for player in self._players:
            for model in player.models:
                model.close()
        super().close()
