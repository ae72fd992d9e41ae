"""Say whether a policy beats the best constant, with an interval that covers every kind of chance.

The gain is the constant's cost less the policy's, in runs that share their weather. Its interval
adds up what the seeds, the weather, the times of a record and the sites each leave open. Its lower
end is then lowered by as much as a perfectly tuned constant might have done better.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rain.baselines.constant import Baselines
from rain.rollouts.comparisons import HELD_OUT, TRAINED, UNSEEN
from rain.rollouts.description import Description
from rain.scoring.accumulator import Score
from rain.scoring.blocks import TIMES, Cost
from rain.scoring.plans import Plan
from rain.scoring.sampling import jackknife_half_width
from rain.scoring.surface import error_units
from rain.support.arrays import Array
from rain.verification.statistics import FEWEST_SEEDS, ROUNDING, Verdict, estimate

SEEDS = "seeds"
OWN_ERROR = "own error"
RETURN = "return"
ERROR = "RMS error"


@dataclass(frozen=True)
class Gain:
    """How much better a run's policies do than the best constant.

    Attributes:
        value: The gain of the middle half of the seeds. It is -inf if too many failed.
        low: The lower end of its 95% interval. It is NaN if nothing can be said.
        high: The upper end.
        seeds: The number of seeds.
        covers: The kinds of chance that the interval allows for.
        measure: What has gained: the return, or the RMS error, whose gain is a fall.
        units: Those of an error.
        part: The observations on which it was measured.
        doubt: Why nothing can be said, if so.
    """

    value: float
    low: float
    high: float
    seeds: int
    covers: Sequence[str] = ()
    measure: str = RETURN
    units: str = "1"
    part: str = TRAINED
    doubt: str = ""

    @classmethod
    def unknown(cls, seeds: int, doubt: str) -> "Gain":
        """Return the gain of policies that cannot be judged, for some reason."""
        return cls(math.nan, math.nan, math.nan, seeds, doubt=doubt)

    @property
    def verdict(self) -> Verdict:
        """The policies beat the constant only if the whole interval lies above zero."""
        if self.low > 0:
            return Verdict.BEATS
        return Verdict.LOSES if self.high < 0 else Verdict.UNRESOLVED


def is_exact(about: Description, deterministic: bool) -> bool:
    """Return whether one episode's return is all that there is to know of a controller."""
    is_a_sample = about.means or about.is_record or about.sites or about.has_held_out
    return deterministic and not is_a_sample


def _over_seeds(gains: Array) -> tuple[float, float, float]:
    """Return the seeds' gain, and how far its interval reaches below and above it."""
    found = estimate(gains)
    if len(gains) < FEWEST_SEEDS:  # they are judged one by one
        worst_first = np.sort(np.nan_to_num(gains, nan=-np.inf))
        found = replace(found, low=worst_first[0], high=worst_first[-1])
    if found.value == -math.inf:
        return found.value, 0.0, found.high
    return found.value, found.value - found.low, found.high - found.value


def _combined(gains: Array, widths: dict[str, float], own_error: float, rounding: float) -> Gain:
    """Return the gain of some seeds, given the half-width that each kind of sampling adds."""
    value, below, above = _over_seeds(gains)
    sampling = math.hypot(*widths.values())
    low = value - math.hypot(below, sampling) - own_error - rounding
    high = (above + sampling) if value == -math.inf else value + math.hypot(above, sampling)
    covers = [SEEDS] if len(gains) > 1 else []
    return Gain(value, low, high + rounding, len(gains), [*covers, *widths, OWN_ERROR])


def _unless_default_is_as_good(gain: Gain, gain_of_default: float) -> Gain:
    """Withdraw a win that default physics shares, as it may where the constant was not tuned."""
    if 0 < gain.low <= gain_of_default:
        doubt = "It does better than the tuned constant here, but no better than default physics."
        return Gain.unknown(gain.seeds, doubt)
    return gain


def gain_in_return(returns: Array, baselines: Baselines, episode_steps: int) -> Gain:
    """Return the gain on a problem whose returns are exact, from each seed's return."""
    rounding = ROUNDING * np.nanmax(np.abs([baselines.default_return, baselines.constant_return]))
    own_error = (baselines.own_error or 0.0) * episode_steps
    gain = _combined(returns - baselines.constant_return, {}, own_error, float(rounding))
    return _unless_default_is_as_good(gain, baselines.default_return - baselines.constant_return)


def judged_part(score: Score) -> str:
    """Return the fairest part of the observations: one that the policy was not trained on."""
    if score.of_rewards:  # only one part earns a reward
        return TRAINED if TRAINED in score.residuals or not score.residuals else UNSEEN
    scored = [part for part, found in score.residuals.items() if found.cost.weight > 0]
    return next((part for part in (HELD_OUT, UNSEEN) if part in scored), TRAINED)


def cost_in(score: Score, part: str) -> Cost:
    """Return a controller's cost in one part of the observations."""
    return score.of_rewards or score.residuals[part].cost


def _sampling_widths(
    constant: Cost, agents: Sequence[Cost], about: Description, is_smooth: bool
) -> dict[str, float]:
    widths = {}
    for way, of_constant in constant.left_out.items():
        of_agents = [each.left_out[way] for each in agents if way in each.left_out]
        # The times of a single mean are no sample, but its weather must be judged from them.
        is_single_mean = way == TIMES and not about.is_record
        if of_agents and not (is_single_mean and is_smooth):
            gains = of_constant - np.mean(of_agents, 0)
            widths[way] = jackknife_half_width(gains, is_single_mean)
    return widths


def _in_physical_terms(gain: Gain, constant: Cost, about: Description, plan: Plan) -> Gain:
    """Return a gain in cost as one in return, or as a fall in the RMS error."""
    ends = np.array([gain.value, gain.low, gain.high])
    if gain.measure == RETURN:
        value, low, high = (ends * constant.weight / plan.runs).tolist()
        return replace(gain, value=value, low=low, high=high)
    factor, units = error_units(about)
    # A policy cannot take away more than the whole error.
    errors = np.sqrt(np.maximum(constant.mean - ends, 0.0))
    value, low, high = (factor * (np.sqrt(constant.mean) - errors)).tolist()
    return replace(gain, value=value, low=low, high=high, units=units)


def measured_gain(
    default: Score,
    constant: Score,
    agents: Sequence[Score | None],
    about: Description,
    plan: Plan,
    baselines: Baselines,
) -> Gain:
    """Return the gain that some scores show. A seed that failed in training has no score."""
    if constant.failure:
        return Gain.unknown(len(agents), f"The best constant's run failed: {constant.failure}.")
    if baselines.own_error is None and about.means:
        doubt = (
            "An earlier release tuned this run's constant on single episodes. Tune it again, with "
            "rain evaluate --episode_budget 100."
        )
        return Gain.unknown(len(agents), doubt)
    part = judged_part(constant)
    of_constant = cost_in(constant, part)
    costs = [cost_in(each, part) if each and not each.failure else None for each in agents]
    gains = [
        of_constant.without_weather - each.without_weather if each else np.nan for each in costs
    ]
    finished = [each for each in costs if each]
    widths = _sampling_widths(of_constant, finished, about, baselines.is_smooth)

    own_error = baselines.own_error or 0.0
    if part != TRAINED and not constant.of_rewards:
        # The constant is not at the least of this cost, so a small error in it counts for more.
        own_error += 2 * math.sqrt(own_error * max(of_constant.without_weather, 0.0))
    rounding = ROUNDING * np.nanmax(np.abs([of_constant.mean, cost_in(default, part).mean]))
    gain = _combined(np.array(gains), widths, own_error, float(rounding))
    gain_of_default = of_constant.without_weather - cost_in(default, part).without_weather
    gain = _unless_default_is_as_good(gain, gain_of_default)
    if gain.doubt:
        return gain
    is_return = constant.of_rewards is not None or (plan.scores_return(about) and part == TRAINED)
    gain = replace(gain, part=part, measure=RETURN if is_return else ERROR)
    return _in_physical_terms(gain, of_constant, about, plan)
