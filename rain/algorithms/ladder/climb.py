"""One seed's climb: which trial comes next, and what follows from each."""

import math
from dataclasses import replace

import numpy as np

from rain.algorithms.common.safety import Safety
from rain.algorithms.ladder import lengths
from rain.algorithms.ladder.choice import Judge
from rain.algorithms.ladder.forecast import Tried
from rain.algorithms.ladder.lagged_response import (
    LaggedResponse,
    exploring_noise,
    measured_response,
)
from rain.algorithms.ladder.outlook import PROBE_SIZE, Outlook
from rain.algorithms.ladder.playing import Noise
from rain.algorithms.ladder.progress import CONTEST, NOISE, PROBE, STEP, Progress, Setup, Trial
from rain.algorithms.ladder.recording import Failure, Outcome, Recording
from rain.algorithms.ladder.sensitivity import learnt_sensitivity
from rain.policies.policy import Policy
from rain.policies.rungs import NETWORK, constant_policy, unit_action
from rain.rollouts.rollout import EVALUATION_SEED, training_seed
from rain.scoring.controllers import CONSTANT, DEFAULT, LINEAR
from rain.scoring.plans import Plan
from rain.support.arrays import Array

_GOOD_RATIO = 0.5  # of the gain that came to the gain that was forecast, to trust a longer step
_POOR_RATIO = 0.1  # likewise, below which a shorter is taken
_LEAST_RADIUS_IN_WEATHER = 0.03  # where a short step that seems to fail may be bad luck
_OUTLIER = 2.0, 3.0  # times the constants' cost and the present one, which weather is not
_SAME_POLICY = 0.01  # the length of a step that changes next to nothing
_CLEAR_SIGNAL = 12.0  # standard errors; a fainter response is measured again, with white noise too
_LOUDER = 2.0  # the size of that, beside the usual noise
_ALIKE = 0.01  # the share by which the costs of the constants and default physics may differ
_NUDGE = 1e-5  # on the parameters, which gives a chaotic model other weather
_CONTEST_WEATHER = 2 * lengths.MOST_TRIALS  # which no other trial has


class Climb:
    """Climbs from the constants to a linear rule to a network, within a `budget` of steps."""

    def __init__(self, setup: Setup, budget: int) -> None:
        self.setup = setup
        self.budget = budget
        self._about = about = setup.about
        safety = Safety.around(unit_action(setup.constants, about))
        self.now = Progress(lengths.trial_plan(about, budget), safety, budget)

    def policy_of(self, rung: str) -> Policy:
        """Return the best policy of a rung."""
        now = self.now
        if rung in (CONSTANT, DEFAULT):
            values = self.setup.constants if rung == CONSTANT else self._about.default_action
            return constant_policy(self._about, values)
        if rung == LINEAR and now.refitted:
            return now.refitted
        return now.tried[now.best[rung]].policy

    def _plan_for(self, purpose: str) -> Plan:
        if purpose == CONTEST:
            return lengths.contest_plan(self.now.plan, self._about, self.now.first_budget)
        return self.now.plan

    def _steps_for(self, purpose: str) -> int:
        return lengths.steps_of(self._plan_for(purpose), self._about)

    def plan_of(self, trial: Trial) -> Plan:
        """Return the run that a trial makes."""
        episode = training_seed(self.setup.seed, trial.weather) - EVALUATION_SEED
        return replace(self._plan_for(trial.purpose), first_episode=episode)

    @property
    def _needs_white_noise(self) -> bool:
        """Whether it looks mainly for the response within a step, which white noise shows best."""
        is_large = len(self.setup.sample(self.now.plan, has_noise=True).other_points) > 0
        return is_large or self.now.is_faint

    def noise_of(self, trial: Trial, is_random: bool) -> Noise:
        """Return a trial's noise. `is_random` says if the model draws its own weather."""
        now = self.now
        shape = self._about.point_count, len(self._about.actions)
        size = _NUDGE * (self.setup.has_weather and not is_random)
        nudge = size * self.setup.random(0, trial.weather).normal(size=shape)
        if trial.purpose != NOISE:
            return lambda _: nudge
        random = self.setup.random(1, now.trials)
        draws = exploring_noise(self._about, now.plan.steps, random)
        least, most = now.safety.range
        has_white_noise = self._needs_white_noise

        def exploring(steady: Array) -> Array:
            noise = next(draws)
            if has_white_noise:
                noise += _LOUDER * random.choice([-1.0, 1.0], shape)
            noisy = steady + self.setup.settings.exploration_noise * noise
            return nudge + noisy.clip(np.minimum(least, steady), np.maximum(most, steady)) - steady

        return exploring

    @property
    def has_given_up(self) -> bool:
        """Whether too many trials have failed for it to learn on."""
        return len(self.now.failures) > self.setup.retries

    @property
    def _entrants(self) -> list[str]:
        return [rung for rung in self.now.best if rung != self.now.unreliable]

    def _climb_a_rung(self) -> None:
        now = self.now
        now.rung = NETWORK if now.rung == LINEAR else ""
        now.trials_on_rung = 0
        now.has_probed = False
        now.radius = max(now.radius, PROBE_SIZE)
        # The model may answer otherwise under the present policy than under the constants.
        # But a policy meets its bounds in some weather, which would mislead a learnt sensitivity.
        is_learnt = now.response and now.response.sensitivity
        if now.rung and now.place and not is_learnt and Outlook(self.setup, now).doubts_response:
            now.response = None

    def _trial_on_rung(self, spare: int) -> Trial | None:
        """Return this rung's next trial, unless the `spare` trials are better spent above."""
        now = self.now
        assert now.response
        if now.rung == LINEAR and now.response.sensitivity and now.trials_on_rung:
            return None  # so many points can teach a network as quickly as a rule
        outlook = Outlook(self.setup, now)
        if now.rung != LINEAR or now.trials_on_rung < max(spare, 2):
            return outlook.next_trial(spare)
        # The rule has had its share. But what only trials can show, a network learns more slowly.
        trial = outlook.next_trial(spare) if outlook.doubts_response else None
        return trial if trial and trial.purpose == STEP else None

    def _learning_trial(self) -> Trial | None:
        """Return the next trial that teaches something, or None if there is no more to learn."""
        now = self.now
        left = self.budget - now.steps
        if not now.tried:
            is_affordable = left >= lengths.FEWEST_TRIALS * self._steps_for(STEP)
            return Trial(CONSTANT, CONSTANT, self.policy_of(CONSTANT), 0) if is_affordable else None
        while now.rung:
            contestants = len({*self._entrants, now.rung}) * self.setup.has_weather
            spare = (left - contestants * self._steps_for(CONTEST)) // self._steps_for(STEP)
            if spare < 1:
                break
            if now.response is None:
                present = now.tried[now.place]
                return Trial(NOISE, now.rung, present.policy, present.weather)
            if len(now.tried) == 1:
                return Trial(DEFAULT, DEFAULT, self.policy_of(DEFAULT), 0)
            if trial := self._trial_on_rung(spare):
                now.contest.clear()
                now.refitted = None
                return trial
            self._climb_a_rung()
        return None

    def _refit_linear_rule(self) -> None:
        """Let the linear rule have the weather that the network's trials have averaged out."""
        now = self.now
        outlook = Outlook(self.setup, now)
        rule = outlook.best_near(self.policy_of(LINEAR))
        now.refitted = rule.policy
        of_rule = rule.cost + rule.penalty + now.floor
        now.network_gain = math.log(of_rule / (outlook.cost + now.floor))

    def _contest_trial(self) -> Trial | None:
        """Return the next rung's run under weather that none was fitted to, if one is needed."""
        now = self.now
        waiting = [rung for rung in self._entrants if rung not in now.contest]
        is_needed = self.setup.has_weather and len(self._entrants) > 1 and waiting
        if not is_needed or now.steps + self._steps_for(CONTEST) > self.budget:
            return None
        has_both = {LINEAR, NETWORK} <= now.best.keys()
        if has_both and self._about.means and now.response and not now.contest:
            self._refit_linear_rule()
        return Trial(CONTEST, waiting[0], self.policy_of(waiting[0]), _CONTEST_WEATHER)

    def plan_next(self) -> None:
        """Set the next trial, or None if the climb is over."""
        may_learn = not self.has_given_up and self.now.trials < lengths.MOST_TRIALS
        self.now.trial = (self._learning_trial() if may_learn else None) or self._contest_trial()

    def _response_to(self, trial: Trial, noisy: Recording) -> LaggedResponse:
        """Return the lagged response that a trial with noise shows."""
        present = self.now.present
        assert present
        about = self._about
        view = self.setup.sample(self.now.plan).long
        observations = noisy.observations[view]
        noise = noisy.actions[view] - unit_action(trial.policy(observations), about)
        answers = noisy.states - present.states
        # Either run's own inputs would seem to explain the weather in the difference of the two.
        midway = (observations + present.observations[view]) / 2
        sensitivity = None
        if noisy.others:
            random = self.setup.random(4, self.now.trials)
            sensitivity = learnt_sensitivity(noisy.others, trial.policy, about, random)
        if sensitivity is None:
            return measured_response(noise, midway, answers, about)
        unexplained = answers - sensitivity.answers(observations, noise)
        return measured_response(noise, midway, unexplained, about).plus(sensitivity)

    def _take_noise(self, trial: Trial, noisy: Recording) -> None:
        """Measure the lagged response, and lengthen the trials if that shows them to be short."""
        now = self.now
        response = self._response_to(trial, noisy)
        is_faint = self.setup.has_weather and response.signal_to_noise < _CLEAR_SIGNAL
        if is_faint and not self._needs_white_noise:
            now.is_faint = True
            return
        now.response = response
        if len(now.tried) > 1:
            return
        now.settling = response.settling_steps(self._about)
        longer = lengths.trial_plan(self._about, self.budget - now.steps, now.settling)
        if longer.adjustment > now.plan.adjustment:
            was_too_short = now.settling > now.plan.steps * lengths.UNSETTLED_SHARE
            if was_too_short and longer.steps > now.plan.steps:
                now.response = None
            now.plan = longer
            now.tried.clear()
            now.best.clear()

    def _length_of(self, trial: Trial) -> float:
        """Return how far a trial's policy lies from the present one, as a root mean square."""
        present = self.now.present
        assert present
        change = unit_action(trial.policy(present.observations), self._about) - present.actions
        return float(np.sqrt(np.mean(np.sum(change**2, -1))))

    def _take_step(self, trial: Trial, found: Recording) -> None:
        """Move to a policy if it did better, and trust the forecast as far as it came true."""
        now = self.now
        assert now.present
        present = now.tried[now.place]
        usual_costs = now.tried[0].outcome.cost, present.outcome.cost
        is_outlier = found.outcome.cost > np.multiply(_OUTLIER, usual_costs).max()
        # An outlier is filed under the present weather, so that it is not put down to its own.
        weather = present.weather if is_outlier else trial.weather
        now.tried.append(Tried(trial.policy, weather, found.outcome))
        outlook = Outlook(self.setup, now)
        place = len(now.tried) - 1
        gain = outlook.cost - outlook.costs[place]
        # A long step always misses a narrow limit by a little, which the next step can mend.
        in_errors = outlook.error_costs[now.place] - outlook.error_costs[place]
        is_on_course = in_errors > _GOOD_RATIO * trial.gain_in_errors > 0
        length = self._length_of(trial)
        if is_on_course or gain > _GOOD_RATIO * trial.forecast_gain:
            now.radius = max(now.radius, 2 * length)
        elif gain < _POOR_RATIO * trial.forecast_gain:
            now.radius = max(length / 2, _LEAST_RADIUS_IN_WEATHER * self.setup.has_weather)
        if is_outlier and length < _SAME_POLICY and now.place:
            now.unreliable = next(rung for rung, at in now.best.items() if at == now.best_place)
            now.rung = ""
        elif (gain > 0 or is_on_course) and not is_outlier:
            if outlook.costs[place] < outlook.costs[now.best_place]:
                now.best[trial.rung] = place
            now.place = place
            now.present = found._replace(kept_are_real=now.present.kept_are_real)
        now.trials_on_rung += 1
        now.has_probed |= trial.purpose == PROBE
        now.metrics = {
            "cost": outlook.costs[place],
            "forecast_gain": trial.forecast_gain,
            "gain": gain,
            "radius": now.radius,
        }

    def _take_recording(self, trial: Trial, found: Recording) -> None:
        now = self.now
        now.is_retrying = False
        now.safety.note_success(*found.extremes)
        if trial.purpose == NOISE:
            self._take_noise(trial, found)
        elif trial.purpose == CONTEST:
            now.contest[trial.rung] = found.outcome
        elif trial.purpose in (STEP, PROBE):
            self._take_step(trial, found)
        else:
            now.tried.append(Tried(trial.policy, trial.weather, found.outcome))
        if trial.purpose == CONSTANT:
            now.best[CONSTANT] = now.place = 0
            now.present = found

    def _take_failure(self, trial: Trial, failure: Failure) -> None:
        """Try again, since the fault may be the machine's. If it has been, learn from it."""
        now = self.now
        now.failures.append(failure.reason)
        is_affordable = now.steps + self._steps_for(trial.purpose) <= self.budget
        now.is_retrying = is_affordable and not (now.is_retrying or self.has_given_up)
        if now.is_retrying:
            return
        now.safety.note_failure(*failure.extremes)
        if trial.purpose == CONTEST:
            now.contest[trial.rung] = None
        elif trial.purpose in (STEP, PROBE):
            now.radius = self._length_of(trial) / 2

    def take(self, found: Recording | Failure, steps: int) -> None:
        """Take in the result of the present trial, which lasted some steps, and plan the next."""
        now = self.now
        assert now.trial
        now.steps += steps
        now.trials += 1
        if isinstance(found, Failure):
            self._take_failure(now.trial, found)
        else:
            self._take_recording(now.trial, found)
        if not now.is_retrying:
            self._choose()
            self.plan_next()

    @property
    def outcomes(self) -> dict[str, Outcome]:
        """Each rung's outcome under one weather, which it was not fitted to."""
        now = self.now
        if self.setup.has_weather:
            return {rung: each for rung, each in now.contest.items() if each}
        return {rung: now.tried[now.best[rung]].outcome for rung in self._entrants}

    def _choose(self) -> None:
        now = self.now
        if len(now.tried) < 2:
            return
        assert now.present
        constants, default = (each.outcome for each in now.tried[:2])
        outcomes = self.outcomes
        limits = now.limits(self.setup, outcomes.get(CONSTANT, constants).kept, default.kept)
        judge = Judge(now.present, self._about, limits, now.floor, self.setup.has_weather)
        now.chosen = judge.choose(outcomes, now.network_gain) if CONSTANT in outcomes else CONSTANT
        # In one run, default physics may win by luck. It is simpler only where the two are alike.
        if now.chosen == CONSTANT and abs(judge.gain(constants, default)) < _ALIKE:
            now.chosen = DEFAULT
