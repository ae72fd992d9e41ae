"""Say how long a controller is played, and which of its steps are scored."""

import math
from dataclasses import dataclass

from rain.rollouts.comparisons import Comparison
from rain.rollouts.description import Description
from rain.rollouts.means import SEASONS
from rain.rollouts.model import Model
from rain.support.errors import RainError

SETTLED = 3  # episodes, after which a run is taken to have settled
LONG = 10  # episodes, after which any drift should have shown
_WEATHER_WINDOW = 4  # episodes that are averaged, if the model has weather
_SHARES_TO_ADJUST = 5  # a run of a given length spends its first fifth adjusting
_FEWEST_STEPS = 3  # in a window
_SAMPLING_SHARE = 0.02  # the sampling error to aim for, as a share of default physics' error
_MOST_EPISODES = 200
_MOST_COSTLY_EPISODES = 10
MEMORIES_TO_ADJUST = 5  # after which a model has forgotten the climate that it started in


@dataclass(frozen=True)
class Plan:
    """Some runs of a model, and the steps of each that are scored.

    Attributes:
        runs: How many runs, each of which starts afresh with a seed of its own.
        steps: The decisions in each.
        adjustment: The first decisions of each, which are not scored.
        first_episode: The number of the first run, which sets its seed.
        is_settled: Whether to score the climate, even if the target is not one of time means.
    """

    runs: int
    steps: int
    adjustment: int = 0
    first_episode: int = 0
    is_settled: bool = False

    @property
    def window(self) -> range:
        """The decisions of a run that are scored, counted from 1."""
        return range(self.adjustment + 1, self.steps + 1)

    @property
    def scored_steps(self) -> int:
        """The decisions that are scored, in all the runs."""
        return self.runs * len(self.window)

    def episodes(self, about: Description) -> float:
        """Return what the plan costs for one controller, in the problem's own episodes."""
        return self.runs * self.steps / about.episode_steps

    def includes(self, comparison: Comparison) -> bool:
        """Return whether to score a comparison that has ended in the window.

        A period that the episode's ends cut in two includes the run's start. So it is left out
        if the run adjusts, and goes on long enough to see that period whole.
        """
        if len(comparison.spans) < 2 or not self.adjustment:
            return True
        (_, head_length), (_, tail_end) = comparison.spans
        return tail_end + head_length > self.steps

    def scores_return(self, about: Description) -> bool:
        """Return whether the measure is the return. Otherwise it is the error of the climate."""
        return not (self.is_settled or about.means)


def _steps_for_small_noise(model: Model, fewest: int, budget: int | None) -> int:
    """Return the number of steps after which the weather has all but averaged out of the means."""
    about = model.description
    assert about.means
    assert about.error_weights is not None
    noise = (about.error_weights * about.means.weather.noise**2).mean()
    periods = min(max(len(part.rows) for part in about.means.parts), SEASONS)
    needed = periods * noise / (_SAMPLING_SHARE**2 * about.reward_spread)
    most = _MOST_COSTLY_EPISODES if model.deterministic or model.allowance else _MOST_EPISODES
    episodes = math.ceil(needed / about.episode_steps)
    if about.continuing and not model.allowance:  # it is cheap, so let it settle
        episodes = max(episodes, _MOST_COSTLY_EPISODES)
    episodes = min(episodes, most, budget or most)
    return max(episodes, 1 if model.deterministic else fewest) * about.episode_steps


def judged_plan(
    model: Model, episodes: int, budget: int | None = None, steps: int | None = None
) -> Plan:
    """Plan the runs by which a problem's controllers are both tuned and judged.

    Time means of a continuing model come from one long run, after it has adjusted. Anything else
    comes from whole episodes.

    Args:
        model: The model to be played.
        episodes: The fewest episodes to average, if the model is random.
        budget: The most episodes to score, or None.
        steps: The number of steps to score. By default there are as many as the means need.
    """
    about = model.description
    if steps is None and about.means:
        steps = _steps_for_small_noise(model, episodes, budget)
    if steps and about.means and about.continuing:
        cycle = about.mean_cycle
        steps = max(round(steps / cycle), 1) * cycle
        needed = math.ceil(MEMORIES_TO_ADJUST * about.means.weather.memory.max() / cycle)
        # The mean of coupled points may remember for far longer than one point's weather does.
        affordable = min(steps // _SHARES_TO_ADJUST, 2 * about.episode_steps) // cycle
        adjustment = cycle * max(needed, affordable)
        if steps < (_SHARES_TO_ADJUST - 1) * adjustment:  # it would lengthen a short run too much
            adjustment = 0
        return Plan(1, adjustment + steps, adjustment)
    if steps:
        episodes = math.ceil(steps / about.episode_steps)
    return Plan(1 if model.deterministic else episodes, about.episode_steps)


def _ending_at(end: int, width: int) -> Plan:
    return Plan(1, end, max(end - width, 0), is_settled=True)


def settled_plan(model: Model, episodes: int = SETTLED) -> Plan:
    """Plan a run that goes on until the model has settled, and whose end is scored.

    Args:
        model: The model. If it has weather, or its target is a trajectory, more is averaged.
        episodes: SETTLED for the settled climate, or LONG for the later one that shows any drift.
    """
    about = model.description
    length = about.episode_steps
    cycle = about.cycle
    # Usually it is the last quarter of an episode, in whole cycles of the target.
    width = max(length // 4 // cycle * cycle, cycle, _FEWEST_STEPS)
    cannot_run_on = about.fixed_length or about.target_ends
    if cannot_run_on and episodes == SETTLED:  # its end is the best that there is
        return _ending_at(length, length if about.means else width)
    if about.trajectory:
        length = max(length, len(about.target) // LONG)  # type: ignore[arg-type]
        width = (LONG - 1) * length // 2  # the two windows divide all but the first episode
        windows = 2 if episodes == LONG else 1
        return _ending_at(length + windows * width, width)
    if about.means or not model.deterministic:
        cycle = max(cycle, about.mean_cycle) if about.means else cycle
        length = math.ceil(length / cycle) * cycle
        width = _WEATHER_WINDOW * length
        return _ending_at(LONG * length - (width if episodes == SETTLED else 0), width)
    return _ending_at(episodes * max(length, cycle), width)


def settled_within(about: Description, steps: int) -> Plan:
    """Plan a run of a given length, which scores the whole cycles in its last four fifths."""
    cycle = max(about.cycle, about.mean_cycle if about.means else 1)
    width = (steps - math.ceil(steps / _SHARES_TO_ADJUST)) // cycle * cycle
    if width < _FEWEST_STEPS:
        least = math.ceil(max(cycle, _FEWEST_STEPS) * _SHARES_TO_ADJUST / (_SHARES_TO_ADJUST - 1))
        raise RainError(
            f"A run of {steps:,} steps is too short. It must adjust for a fifth of its time, and "
            f"then see all of the target. Give --length {least} or more."
        )
    if (about.fixed_length or about.target_ends) and steps > about.episode_steps:
        raise RainError("This problem cannot run for longer than an episode. Leave out --length.")
    return _ending_at(steps, width)
