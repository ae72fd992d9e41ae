"""Play every controller through one long run, and keep what the checks need of it."""

from dataclasses import dataclass

import numpy as np

from rain.rollouts.comparisons import TRAINED
from rain.rollouts.model import Model
from rain.rollouts.rollout import play
from rain.scoring.accumulator import Accumulator
from rain.scoring.controllers import (
    Rule,
)
from rain.scoring.plans import LONG, SETTLED, Plan, settled_plan, settled_within
from rain.scoring.surface import surface_weights
from rain.support.arrays import Array
from rain.verification.variability import Variability, WeatherSums
from rain.verification.window import Window

BEYOND_TRAINING = 0.01  # the margin for an input, as a share of the range that training saw


@dataclass
class LongRun:
    """One long run of every controller, in the unchanged climate or in one scenario."""

    settled: Window
    late: Window | None
    errors: Array  # (copy,): of the settled climate; or with no target, minus the mean reward
    surface: Array  # (step, copy): the mean at the surface, before each step
    outside: Array  # (copy,): the share of the steps with an input beyond what training saw
    failures: dict[int, str]  # the reason, by copy
    variabilities: list[Variability]  # of each scored quantity that has weather, if asked for

    @property
    def steps(self) -> int:
        """The length of the run."""
        return (self.late or self.settled).plan.steps


def long_plans(model: Model, with_late: bool, length: int | None) -> list[Plan]:
    """Return the plan of the settled climate, and that of the late one if it is wanted."""
    if length:
        return [settled_within(model.description, length)]
    return [settled_plan(model, end) for end in ((SETTLED, LONG) if with_late else (SETTLED,))]


def _weather_sums(windows: list[Window]) -> list[WeatherSums]:
    """Return sums over the first window, and over both if they adjoin."""
    found = [WeatherSums(windows[:1])]
    if windows[0].plan.steps == windows[-1].plan.adjustment:
        found.append(WeatherSums(windows))
    return found


def play_long_run(
    model: Model, control: Rule, seen: Array, plans: list[Plan], with_weather: bool
) -> LongRun:
    """Play to the end of the last plan.

    `seen` has the lowest and highest inputs of training, as (2, copy, input), or NaN if unknown.
    """
    about = model.description
    weights, _ = surface_weights(about)
    lowest, highest = seen
    margin = BEYOND_TRAINING * (highest - lowest)
    low = (lowest - margin)[:, None]
    high = (highest + margin)[:, None]
    surface = []
    outside = []

    def record_and_control(observation: Array) -> Array:
        inputs = observation.reshape(model.copies, -1, observation.shape[-1])
        outside.append(((inputs < low) | (inputs > high)).any(-1).mean(1))
        weighted = np.where(weights != 0, model.state * weights, 0)
        surface.append(weighted.reshape(model.copies, -1).sum(1))
        return control(observation)

    accumulator = Accumulator(model, plans[0], in_full=False)
    settled, *late = windows = [Window(about, plan, model.copies) for plan in plans]
    of_weather = _weather_sums(windows) if with_weather else []

    def add(running: Array, rewards: Array) -> None:
        accumulator.add(running, rewards)
        for window in windows:
            window.add(model)
        for sums in of_weather:
            sums.add(model)

    model.set_episode_steps(plans[-1].steps)
    played = play(model, record_and_control, keep=(), after_step=add)
    accumulator.end_run(played)
    for window in windows:
        window.finish(played)
    if len(of_weather) > 1 and not windows[-1].lasted[0]:  # default physics failed late
        of_weather.pop()
    errors = [
        each.of_rewards.mean if each.of_rewards else np.sqrt(each.residuals[TRAINED].cost.mean)
        for each in accumulator.scores()
    ]
    has_range = np.isfinite(seen).all((0, 2))
    return LongRun(
        settled=settled,
        late=late[0] if late else None,
        errors=np.where(settled.lasted, errors, np.nan),
        surface=np.array(surface),
        outside=np.where(has_range, np.mean(outside, 0), np.nan),
        failures=played.failures,
        variabilities=of_weather[-1].variabilities() if of_weather else [],
    )
