"""One seed's climb: which trial comes next, and what follows from each."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np

from rain.algorithms.common.safety import Safety
from rain.algorithms.ladder import lengths
from rain.algorithms.ladder.choice import WORTH_A_RUNG, Judge
from rain.algorithms.ladder.forecast import Forecast, LinearForecast, Tried, as_tensor
from rain.algorithms.ladder.lagged_response import (
    LaggedResponse,
    exploring_noise,
    measured_response,
)
from rain.algorithms.ladder.proposals import Proposal, Terms, best_forecast, probe
from rain.algorithms.ladder.recording import Failure, Outcome, Recording
from rain.baselines.constant import Baselines
from rain.config.hyperparameters import Auto
from rain.config.run import Config
from rain.policies import rungs
from rain.policies.network import Network
from rain.policies.policy import Policy
from rain.policies.rungs import NETWORK
from rain.rollouts.description import Description
from rain.rollouts.means import SEASONS
from rain.rollouts.rollout import EVALUATION_SEED, training_seed
from rain.scoring.controllers import CONSTANT, DEFAULT, LINEAR
from rain.scoring.kept import Limits, kept_figures, kept_responses
from rain.scoring.plans import Plan
from rain.support.arrays import Array

# What a trial is for, besides measuring the constants or default physics:
NOISE, STEP, PROBE, CONTEST = "noise", "step", "probe", "contest"

FIRST_RADIUS = 0.3  # of the region of trust, as a share of half each parameter's range
_LEAST_RADIUS = 1e-3
_LEAST_RADIUS_IN_WEATHER = 0.03  # where a short step that seems to fail may be bad luck
_PROBE_SIZE = 0.1
_GOOD_RATIO = 0.5  # of the gain that came to the gain that was forecast, to trust a longer step
_POOR_RATIO = 0.1  # likewise, below which a shorter is taken
_WORTH_A_TRIAL = {LINEAR: 0.05, NETWORK: 0.01}  # the least forecast gain, as a share of the cost
_WORTH_IN_WEATHER = 0.1  # likewise, as a share of what the weather adds to the cost
_MUCH_MISSED = 0.1  # the share of the trials' effects, beyond which the lagged response is doubted
_NEGLIGIBLE = {CONSTANT: 1e-4, DEFAULT: 1e-8}  # the shares of their costs that do not matter
_LUCK = 40.0  # what is added to the steadiness, if a mean spans a single memory of the weather
_FLATNESS = 0.003  # the weight of a network's slope beyond its inputs, beside that of an error
_OUTLIER = 3.0  # times the present cost, and worse than the constants, which weather is not
_SAME_POLICY = 0.01  # the length of a step that changes next to nothing
_RECENT = 24  # trials, by which the forecast is corrected
_NUDGE = 1e-5  # on the parameters, which gives a chaotic model other weather


class Trial(NamedTuple):
    """A run that is to be made."""

    purpose: str
    rung: str
    policy: Policy
    weather: int
    forecast_gain: float = math.nan


@dataclass
class Progress:
    """All that a climb has found so far."""

    plan: Plan
    safety: Safety
    trial: Trial | None = None  # the next, if there is one
    tried: list[Tried] = field(default_factory=list)  # the constants, default physics, and the rest
    best: dict[str, int] = field(default_factory=dict)  # the place of each rung's best among them
    present: Recording | None = None  # of the best so far
    response: LaggedResponse | None = None
    settling: int = 0  # steps
    is_faint: bool = False  # whether the weather has hidden the response to the usual noise
    rung: str = LINEAR  # that is being fitted, or "" at the top
    trials_on_rung: int = 0
    may_probe: bool = True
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


class Climb:
    """Climbs from the constants to a linear rule to a network, within a number of steps.

    Args:
        about: The model's description.
        config: The run's.
        network: The shape of the top rung.
        baselines: The calibrated constants.
        seed: Decides the weather, the noise and the network's first weights.
        budget: The steps that all the trials may take.
    """

    def __init__(
        self,
        about: Description,
        config: Config,
        network: Network,
        baselines: Baselines,
        seed: int,
        budget: int,
    ) -> None:
        self.about = about
        self._settings = cast(Auto, config.algorithm)
        self._network = network
        self._seed = seed
        self.budget = budget
        self.retries = config.most_retries
        self._has_weather = not baselines.is_smooth
        self._spares_weather = bool(about.means and about.keep.get("weather", True))
        self.figures = kept_figures(about) + kept_responses(about)
        self._constants = rungs.constant_policy(about, baselines.constant)
        self._default = rungs.constant_policy(about, about.default_action)
        self._steady = rungs.unit_action(baselines.constant, about)
        self.now = Progress(lengths.trial_plan(about, budget), Safety.around(self._steady))

    def policy_of(self, rung: str) -> Policy:
        """Return the best policy of a rung."""
        fixed = {CONSTANT: self._constants, DEFAULT: self._default, LINEAR: self.now.refitted}
        return fixed.get(rung) or self.now.tried[self.now.best[rung]].policy

    def _random(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *purpose])

    def run_of(self, trial: Trial, is_random: bool) -> tuple[Plan, Array]:
        """Return a trial's plan and its noise. `is_random` says if the model draws its weather."""
        plan = self.now.plan
        shape = plan.steps, self.about.point_count, len(self.about.actions)
        noise = np.zeros(shape)
        if self._has_weather and not is_random:
            noise += _NUDGE * self._random(0, trial.weather).normal(size=shape[1:])
        if trial.purpose == NOISE:
            assert self.now.present
            steady = self.now.present.actions[0]
            size = self._settings.exploration_noise * (2 if self.now.is_faint else 1)
            noise += size * exploring_noise(
                self.about, plan.steps, self._random(1, self.now.trials)
            )
            safe = self.now.safety.range
            noise = (steady + noise).clip(np.minimum(safe[0], steady), np.maximum(safe[1], steady))
            noise -= steady
        episode = training_seed(self._seed, trial.weather) - EVALUATION_SEED
        return replace(plan, first_episode=episode), noise

    @property
    def _place(self) -> int:
        """The place of the present policy among those tried."""
        return max(self.now.best.values())

    def _forecast(self) -> tuple[Forecast, list[int]]:
        """Return the forecast from the present policy, and the places of the trials in it."""
        now = self.now
        assert now.present
        assert now.response
        places = sorted({0, 1, *now.best.values(), *range(len(now.tried))[-_RECENT:]})
        linear = LinearForecast(
            now.present, self._steady, now.response, self.about, now.plan, self.figures
        )
        tried = [now.tried[place] for place in places]
        return Forecast(linear, now.present, tried, self.about, self._has_weather), places

    def limits(self, kept: Array) -> Limits:
        """Return the limits, from the kept figures of the constants and of default physics."""
        assert self.now.present
        default_cost = max(each.outcome.cost for each in self.now.tried[:2])
        are_real = self.now.present.kept_are_real
        return Limits.of(self.about, self.figures, kept[[1, 0]], are_real, default_cost)

    def _costs(self, forecast: Forecast) -> Array:
        """Return the cost of each trial in a forecast, in the fitted part and with its penalty."""
        assert self.now.present
        limits = self.limits(forecast.kept)
        costs = np.sum(forecast.errors[:, ~self.now.present.is_validation.ravel()] ** 2, 1)
        return costs + [limits.penalty(each) for each in forecast.kept]

    @property
    def _floor(self) -> float:
        costs = [each.outcome.cost for each in self.now.tried[:2]]
        return float(np.dot(costs, list(_NEGLIGIBLE.values())))

    def terms(self, forecast: Forecast, cost: float) -> Terms:
        """Return the terms on which the next policy is proposed."""
        now = self.now
        assert now.present
        assert now.response
        weights = np.sum(now.present.factors**2 * ~now.present.is_validation, (0, 1))
        # What a lasting change of 1 in each parameter would do to the cost of each value.
        curvatures = weights[:, None] * now.response.local[:, :, 0].sum(0) ** 2
        steadiness = np.zeros(len(weights))
        if self.about.means and self._spares_weather:
            # Feedback would cancel the weather that is left in a short mean, and seem to gain.
            weathers = len({each.weather for each in now.tried})
            averaged = weathers * len(now.plan.window) / min(len(now.present.factors), SEASONS)
            luck = _LUCK * self.about.means.weather.memory / averaged
            steadiness = self._settings.steadiness + luck * self._has_weather
        return Terms(
            limits=self.limits(forecast.kept),
            cost=cost,
            radius=now.radius,
            safe=now.safety.range,
            steadiness=steadiness @ curvatures,
            flatness=_FLATNESS * curvatures.sum(0),
        )

    def _start(self, forecast: Forecast) -> Policy:
        """Return the present policy, as one of the rung that is being fitted."""
        assert self.now.present
        policy = self.now.tried[self._place].policy
        if not self._place:
            seen = self.now.present.observations[0]
            weather = forecast.anomalies(as_tensor(seen - seen.mean(0))).std((0, 1)).numpy()
            policy = rungs.first_linear_rule(policy, seen, weather * self._spares_weather)
        if self.now.rung == NETWORK:
            return rungs.as_network(policy, self._network, self._random(2))
        return policy

    def proposal_without(self, figure: int | None) -> Proposal:
        """Return the best that is forecast near the present policy, if one figure is not kept."""
        assert self.now.present
        forecast, places = self._forecast()
        terms = self.terms(forecast, self._costs(forecast)[places.index(self._place)] + self._floor)
        terms = terms._replace(limits=terms.limits.without(figure), radius=FIRST_RADIUS)
        return best_forecast(self.now.tried[self._place].policy, forecast, self.now.present, terms)

    def _learning_trial(self) -> Trial | None:
        """Return the next trial on the present rung, or None if it has no more to gain."""
        now = self.now
        assert now.present
        forecast, places = self._forecast()
        cost = self._costs(forecast)[places.index(self._place)]
        if cost <= self._floor or now.radius < _LEAST_RADIUS:
            return None
        # A record must be followed under one weather, but a mean is better known under many.
        is_averaged = self._has_weather and self.about.means is not None
        before, latest = (each.weather for each in now.tried[-2:])
        fresh = now.trials * is_averaged
        # While the forecast is in doubt, trials come in pairs, whose difference has no weather.
        needs_pair = before != latest and forecast.missed_share > _MUCH_MISSED
        weather = latest if needs_pair or len(now.tried) == 2 else fresh
        start = self._start(forecast)
        proposal = best_forecast(start, forecast, now.present, self.terms(forecast, cost))
        gain = cost - proposal.cost - proposal.penalty
        if gain > _WORTH_A_TRIAL[now.rung] * cost + _WORTH_IN_WEATHER * forecast.weather_cost:
            return Trial(STEP, now.rung, proposal.policy, weather, gain)
        is_untested = now.may_probe and cost > self._costs(forecast)[0] / 2
        if (is_untested or forecast.missed_share > _MUCH_MISSED) and cost > forecast.weather_cost:
            size = min(_PROBE_SIZE, now.radius)
            policy = probe(start, forecast, now.present, size, self._random(3, now.trials))
            if policy:
                now.may_probe = False
                return Trial(PROBE, now.rung, policy, latest)
        if is_averaged and now.rung == NETWORK:
            return Trial(STEP, now.rung, proposal.policy, fresh)
        return None

    def _climb_a_rung(self) -> None:
        now = self.now
        now.rung = NETWORK if now.rung == LINEAR else ""
        now.trials_on_rung = 0
        now.may_probe = True
        now.radius = max(now.radius, _PROBE_SIZE)
        # The model may answer otherwise under the present policy than under the constants.
        if now.rung and self._place and self._forecast()[0].missed_share > _MUCH_MISSED:
            now.response = None

    def _refit_linear_rule(self) -> None:
        """Let the linear rule have the weather that the network's trials have averaged out."""
        now = self.now
        assert now.present
        if now.response is None:
            return
        forecast, places = self._forecast()
        cost = self._costs(forecast)[places.index(self._place)] + self._floor
        terms = self.terms(forecast, cost)._replace(radius=FIRST_RADIUS)
        rule = best_forecast(self.policy_of(LINEAR), forecast, now.present, terms)
        now.refitted = rule.policy
        now.network_gain = math.log((rule.cost + rule.penalty + self._floor) / cost)

    def _next_trial(self) -> Trial | None:
        now = self.now
        left = (self.budget - now.steps) // lengths.steps_of(now.plan, self.about)
        entrants = [rung for rung in now.best if rung != now.unreliable]
        spare = left - (len({*entrants, now.rung or CONSTANT}) if self._has_weather else 0)
        may_learn = len(now.failures) <= self.retries and now.trials < lengths.MOST_TRIALS
        if may_learn and not now.tried:
            is_affordable = left >= lengths.FEWEST_TRIALS
            return Trial(CONSTANT, CONSTANT, self._constants, 0) if is_affordable else None
        if may_learn and now.rung and spare > 0:
            present = now.tried[self._place]
            if now.response is None:
                return Trial(NOISE, now.rung, present.policy, present.weather)
            if len(now.tried) == 1:
                return Trial(DEFAULT, DEFAULT, self._default, 0)
            has_had_its_share = now.rung == LINEAR and now.trials_on_rung >= max(spare, 2)
            if not has_had_its_share and (trial := self._learning_trial()):
                now.contest.clear()
                now.refitted = None
                return trial
            self._climb_a_rung()
            return self._next_trial()
        waiting = [rung for rung in entrants if rung not in now.contest]
        if self._has_weather and len(entrants) > 1 and waiting and left > 0:
            if not now.contest and self.about.means and {LINEAR, NETWORK} <= now.best.keys():
                self._refit_linear_rule()
            return Trial(CONTEST, waiting[0], self.policy_of(waiting[0]), 2 * lengths.MOST_TRIALS)
        return None

    def plan_next(self) -> None:
        """Set the next trial, or None if the climb is over."""
        self.now.trial = self._next_trial()

    def _take_noise(self, trial: Trial, noisy: Recording) -> None:
        now = self.now
        assert now.present
        observations = noisy.observations[0]
        noise = noisy.actions[0] - rungs.unit_action(trial.policy(observations), self.about)
        answers = noisy.states[0] - now.present.states[0]
        now.response = measured_response(noise, observations, answers, self.about)
        if self._has_weather and not (now.is_faint or now.response.local.any()):
            now.is_faint = True
            now.response = None
        if len(now.tried) > 1 or now.response is None:
            return
        now.settling = now.response.settling_steps(self.about)
        longer = lengths.trial_plan(self.about, self.budget - now.steps, now.settling)
        if longer.adjustment > now.plan.adjustment:
            if (
                now.settling > now.plan.steps * lengths.UNSETTLED_SHARE
                and longer.steps > now.plan.steps
            ):
                now.response = None  # the run was too short to show all of it
            now.plan = longer
            now.tried.clear()
            now.best.clear()

    def _take_step(self, trial: Trial, found: Recording) -> None:
        """Move to a policy if it did better, and trust the forecast as far as it came true."""
        now = self.now
        present = now.tried[self._place]
        worst_by_chance = max(now.tried[0].outcome.cost, _OUTLIER * present.outcome.cost)
        is_outlier = found.outcome.cost > worst_by_chance
        if is_outlier:  # so that the forecast does not put it down to the weather
            now.tried[-1] = now.tried[-1]._replace(weather=present.weather)
        forecast, places = self._forecast()
        costs = self._costs(forecast)
        gain = costs[places.index(self._place)] - costs[-1]
        length = float(np.sqrt(np.mean(np.sum(forecast.changes[-1] ** 2, -1))))
        if gain > _GOOD_RATIO * trial.forecast_gain:
            now.radius = max(now.radius, 2 * length)
        elif gain < _POOR_RATIO * trial.forecast_gain:
            now.radius = max(length / 2, _LEAST_RADIUS_IN_WEATHER * self._has_weather)
        if is_outlier and length < _SAME_POLICY and self._place:
            now.unreliable = next(rung for rung, at in now.best.items() if at == self._place)
            now.rung = ""
        elif gain > 0 and not is_outlier:
            now.best[trial.rung] = len(now.tried) - 1
            now.present = found._replace(kept_are_real=now.present.kept_are_real)  # type: ignore[union-attr]
        now.trials_on_rung += 1
        now.metrics = {
            "cost": costs[-1],
            "forecast_gain": trial.forecast_gain,
            "gain": gain,
            "radius": now.radius,
        }

    def _take_failure(self, trial: Trial, failure: Failure) -> None:
        now = self.now
        now.failures.append(failure.reason)
        now.safety.note_failure(*failure.extremes)
        if trial.purpose == CONTEST:
            now.contest[trial.rung] = None
        elif trial.purpose in (STEP, PROBE):
            assert now.present
            change = rungs.unit_action(trial.policy(now.present.observations), self.about)
            change -= now.present.actions
            now.radius = float(np.sqrt(np.mean(np.sum(change**2, -1)))) / 2

    def take(self, found: Recording | Failure, steps: int) -> None:
        """Take in the result of the present trial, which lasted some steps, and plan the next."""
        now = self.now
        trial = now.trial
        assert trial
        now.steps += steps
        now.trials += 1
        if isinstance(found, Failure):
            can_repeat = now.steps + lengths.steps_of(now.plan, self.about) <= self.budget
            is_first = not now.is_retrying and len(now.failures) < self.retries
            now.is_retrying = is_first and can_repeat
            if now.is_retrying:  # the fault may have been the machine's
                now.failures.append(found.reason)
                return
            self._take_failure(trial, found)
        else:
            now.is_retrying = False
            now.safety.note_success(found.actions.min((0, 1, 2)), found.actions.max((0, 1, 2)))
            if trial.purpose == NOISE:
                self._take_noise(trial, found)
            elif trial.purpose == CONTEST:
                now.contest[trial.rung] = found.outcome
            else:
                now.tried.append(Tried(trial.policy, trial.weather, found.outcome))
                if trial.purpose == CONSTANT:
                    now.best[CONSTANT] = 0
                    now.present = found
                elif trial.purpose != DEFAULT:
                    self._take_step(trial, found)
        self._choose()
        self.plan_next()

    @property
    def outcomes(self) -> dict[str, Outcome]:
        """Each rung's outcome under one weather, which it was not fitted to."""
        now = self.now
        if self._has_weather:
            return {rung: each for rung, each in now.contest.items() if each}
        return {
            rung: now.tried[place].outcome
            for rung, place in now.best.items()
            if rung != now.unreliable
        }

    def _choose(self) -> None:
        now = self.now
        if len(now.tried) < 2:
            return
        assert now.present
        constants, default = (each.outcome for each in now.tried[:2])
        outcomes = self.outcomes
        limits = self.limits(np.array([outcomes.get(CONSTANT, constants).kept, default.kept]))
        judge = Judge(now.present, self.about, limits, self._floor, self._has_weather)
        now.chosen = judge.choose(outcomes, now.network_gain) if CONSTANT in outcomes else CONSTANT
        if now.chosen == CONSTANT and judge.gain(constants, default) < WORTH_A_RUNG / 5:
            now.chosen = DEFAULT
