"""What a climb's trials so far say of the policies near its best, and so which to try next."""

import numpy as np

from rain.algorithms.ladder.fitting import Proposal, Terms, best_forecast
from rain.algorithms.ladder.forecast import Forecast
from rain.algorithms.ladder.linear_forecast import LinearForecast, as_tensor
from rain.algorithms.ladder.probing import probe
from rain.algorithms.ladder.progress import FIRST_RADIUS, PROBE, STEP, Progress, Setup, Trial
from rain.policies import rungs
from rain.policies.policy import Policy
from rain.rollouts.means import SEASONS
from rain.scoring.controllers import LINEAR
from rain.support.arrays import Array

PROBE_SIZE = 0.1  # as a share of half each parameter's range
_LEAST_RADIUS = 1e-3  # likewise
_WORTH_A_TRIAL = {LINEAR: 0.05, rungs.NETWORK: 0.01}  # the least forecast gain, over the cost
_WORTH_IN_WEATHER = 0.1  # likewise, over what the weather adds to the cost
_MUCH_MISSED = 0.1  # the share of the trials' effects, beyond which the lagged response is doubted
_LUCK = 1000.0  # times the steadiness is added to it, if a mean spans one memory of the weather
_FLATNESS = 0.003  # the weight of a network's slope beyond its inputs, beside that of an error
_MENDING_TRIALS = 2  # the last, which must not risk a kept figure
_RECENT = 24  # trials, by which the forecast is corrected


class Outlook:
    """The forecast from the present policy. The lagged response must have been measured.

    Attributes:
        forecast: It is corrected by the first two trials, each rung's best, and the latest.
        error_costs: The cost of each of those trials' errors in the fitted part, by its place.
        costs: The same, with its penalty.
        cost: The present policy's.
    """

    def __init__(self, setup: Setup, now: Progress) -> None:
        assert now.present
        assert now.response
        self._setup = setup
        self._now = now
        self._present = present = now.present
        self._gains = now.response.local[:, :, 0].sum(0)  # of each (value, parameter), in the end
        about = setup.about
        self._spares_weather = bool(about.means and about.keep.get("weather", True))

        constants = rungs.unit_action(setup.constants, about)
        sample = setup.sample(now.plan)
        self._wide_points = sample.wide_points
        linear = LinearForecast(
            present, constants, now.response, about, now.plan, sample, setup.figures
        )
        places = sorted({0, 1, now.place, *now.best.values(), *range(len(now.tried))[-_RECENT:]})
        tried = [now.tried[place] for place in places]
        self.forecast = Forecast(linear, present, tried, about, setup.has_weather)
        self._limits = now.limits(setup, *self.forecast.kept[:2])
        of_errors = np.sum(self.forecast.errors[:, ~present.is_validation.ravel()] ** 2, 1)
        penalties = [self._limits.penalty(each) for each in self.forecast.kept]
        self.error_costs = dict(zip(places, of_errors.tolist(), strict=True))
        self.costs = dict(zip(places, (of_errors + penalties).tolist(), strict=True))
        self.cost = self.costs[now.place]

    @property
    def doubts_response(self) -> bool:
        """Whether the lagged response has missed much of what the trials did."""
        return self.forecast.missed_share > _MUCH_MISSED

    def _local_weights(self) -> Array:
        """Return the weight of each value's error, where that comes from a single point's action.

        A mean over many points hardly feels what each of them does alone.
        """
        present = self._present
        weights = np.sum(present.factors**2 * ~present.is_validation, 0)
        if coarsening := self._setup.about.coarsening:
            sizes = coarsening.cell_sizes.reshape(self._setup.about.point_count, -1)
            weights /= sizes[self._wide_points]
        return weights.sum(0)

    def _terms(self, spare: int) -> Terms:
        """Return the terms of a step, which is the first of some `spare` trials."""
        now = self._now
        means = self._setup.about.means
        weights = self._local_weights()
        # What a lasting change of 1 in each parameter would do to the cost of each value.
        curvatures = weights[:, None] * self._gains**2
        steadiness = np.zeros(len(weights))
        if means and self._spares_weather:
            # Feedback would cancel the weather that is left in a short mean, and seem to gain.
            weathers = len({each.weather for each in now.tried})
            averaged = weathers * len(now.plan.window) / min(len(self._present.factors), SEASONS)
            luck = _LUCK * means.weather.memory / averaged
            steadiness = self._setup.settings.steadiness * (1 + luck * self._setup.has_weather)
        return Terms(
            limits=self._limits,
            cost=self.cost + now.floor,
            radius=now.radius,
            caution=1 / spare,  # since later trials can mend what this one misses
            kept_caution=float(spare <= _MENDING_TRIALS),
            safe=now.safety.range,
            steadiness=steadiness @ curvatures,
            flatness=_FLATNESS * curvatures.sum(0),
        )

    def best_near(self, start: Policy, freed: int | None = None) -> Proposal:
        """Return the best of a policy's kind that is forecast, if one figure need not be kept."""
        terms = self._terms(spare=1)._replace(
            limits=self._limits.without(freed), radius=FIRST_RADIUS, kept_caution=0.0
        )
        return best_forecast(start, self.forecast, self._present, terms)

    def _start(self) -> Policy:
        """Return the present policy, as one of the rung that is being fitted."""
        now = self._now
        policy = now.tried[now.place].policy
        if not now.place:
            seen = self._present.observations
            weather = self.forecast.weather_in(as_tensor(seen - seen.mean(0))).std(0).numpy()
            policy = rungs.first_linear_rule(policy, seen, weather * self._spares_weather)
        if now.rung == rungs.NETWORK:
            return rungs.as_network(policy, self._setup.network, self._setup.random(2))
        return policy

    def next_trial(self, spare: int) -> Trial | None:
        """Return the next of the `spare` trials, or None if this rung has no more to gain."""
        now = self._now
        forecast = self.forecast
        # A record must be followed under one weather, but a mean is better known under many.
        is_averaged = self._setup.has_weather and self._setup.about.means is not None
        is_exact = self.cost <= now.floor and not is_averaged
        if is_exact or now.radius < _LEAST_RADIUS:
            return None
        fresh = now.trials * is_averaged
        before, latest = (each.weather for each in now.tried[-2:])
        # While the forecast is in doubt, trials come in pairs, whose difference has no weather.
        is_paired = len(now.tried) == 2 or (before != latest and self.doubts_response)

        start = self._start()
        proposal = best_forecast(start, forecast, self._present, self._terms(spare))
        gain = self.cost - proposal.cost - proposal.penalty
        if gain > _WORTH_A_TRIAL[now.rung] * self.cost + _WORTH_IN_WEATHER * forecast.weather_cost:
            weather = latest if is_paired else fresh
            in_errors = self.error_costs[now.place] - proposal.cost
            return Trial(STEP, now.rung, proposal.policy, weather, gain, in_errors)
        is_untested = not now.has_probed and self.cost > self.costs[0] / 2
        if (is_untested or self.doubts_response) and self.cost > forecast.weather_cost:
            random = self._setup.random(3, now.trials)
            size = min(PROBE_SIZE, now.radius)
            if policy := probe(start, forecast, self._present, size, self._spares_weather, random):
                return Trial(PROBE, now.rung, policy, latest)
        if is_averaged and now.rung == rungs.NETWORK:
            return Trial(STEP, now.rung, proposal.policy, fresh)
        return None
