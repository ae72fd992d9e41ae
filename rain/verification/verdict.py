"""From measurements to a verdict, in plain sentences."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rain.rollouts.settled_climate import LONG
from rain.verification.measurements import (
    BASELINES,
    CONSTANT,
    DEFAULT,
    LINEAR,
    SETTLED_CONSTANT,
    Measurements,
)
from rain.verification.outcomes import FAILED, NOTE, PASSED, UNCHECKED, Finding, with_units
from rain.verification.response import surface_weights
from rain.verification.variability import STATISTICS
from rain.verification.weather_checks import flicker, variability

RESPONSE_TOLERANCE = 0.2  # of the expected response
TUNED_WHEN_SETTLED = "tuned for the settled climate"
ERROR_TOLERANCE = 0.1  # of the settled error compared with
DRIFT_SHARE, DRIFT_FACTOR = 0.1, 3.0  # of default physics' settled error; of the constants' drift
SAMPLING_ERRORS = 4.0  # that a difference between two means may owe to the weather
FEW_EPISODES = 50  # for a search by trial and error
NOTABLE_SATURATION, NOTABLE_EXTRAPOLATION = 0.5, 0.05
COLUMNS = ("controller", "seed", "check", "value", "units", "detail")
_GIVE_THE_TRUTH = " If the real response is not that of constants, give it as true_response."
_CONSTANTS = [DEFAULT, CONSTANT, SETTLED_CONSTANT]


@dataclass(frozen=True)
class Fitness:
    """The worst outcome of the checks, and what they found."""

    verdict: str
    sentences: list[str]


def _responses(found: Measurements, copies: list[int]) -> Iterator[Finding]:
    if not found.scenarios:
        yield (
            UNCHECKED,
            "Its response to climate change is not checked: the problem names no scenario.",
        )
    units = surface_weights(found.description)[1]
    what = "warming" if units == "K" else "response"
    for name, run in found.scenarios.items():
        responses = found.response(name)
        own, known = (
            responses[copies].mean(),
            responses[_CONSTANTS][np.isfinite(responses[_CONSTANTS])],
        )
        known = np.array([found.truths[name]]) if name in found.truths else known
        if failures := [run.failures[copy] for copy in copies if copy in run.failures]:
            yield FAILED, f"Under {name}, {failures[0]}."
        elif not (np.isfinite(own) and len(known) and abs(known).max() > 1e-9):
            yield UNCHECKED, f"Its response is not checked: under {name}, there is none to compare."
        else:
            expected = np.clip(own, known.min(), known.max()) or known[abs(known).argmax()]
            share, source = (
                own / expected,
                "the truth" if name in found.truths else "constant parameters",
            )
            ours, theirs = with_units(own, units), with_units(expected, units)
            figures = f"under {name} ({ours}, against {theirs} for {source})"
            doubt = "" if name in found.truths else _GIVE_THE_TRUTH
            if abs(share - 1) <= RESPONSE_TOLERANCE:
                yield PASSED, f"This policy keeps the {what} {figures}."
            elif abs(own - expected) - 2 * found.response_noise(
                name, copies
            ) <= RESPONSE_TOLERANCE * abs(expected):
                yield UNCHECKED, f"Weather hides whether this policy keeps the {what} {figures}."
            elif share < 0 and what == "response":
                yield (
                    FAILED,
                    f"This policy reverses the response {figures}, "
                    f"and is unfit for projections.{doubt}",
                )
            elif share < 1:
                yield (
                    FAILED,
                    f"This policy cancels {1 - share:.0%} of the {what} {figures}: "
                    f"it acts as a thermostat, and is unfit for projections.{doubt}",
                )
            else:
                yield (
                    FAILED,
                    f"This policy adds {share - 1:.0%} to the {what} {figures}, "
                    f"and is unfit for projections.{doubt}",
                )


def _settled(found: Measurements, copies: list[int]) -> Iterator[Finding]:
    errors, units = found.errors, found.error_units[1]
    own, tuned, usual = (
        errors[copies].mean(),
        errors[SETTLED_CONSTANT],
        np.fmax(*errors[[DEFAULT, CONSTANT]]),
    )
    constants = "constants tuned for the settled climate"
    if SETTLED_CONSTANT in found.untuned:
        constants = "the best constant"
    if np.isfinite(own):
        text = (
            f"Its settled error is {with_units(own, units)}, "
            f"against {with_units(errors[DEFAULT], units)} "
            f"for default physics and {with_units(tuned, units)} for {constants}"
        )
        noise = SAMPLING_ERRORS * found.sampling_errors[DEFAULT]
        if own > usual + ERROR_TOLERANCE * abs(usual) + noise:
            yield FAILED, f"{text}: it spoils the climate."
        elif own < tuned - max(ERROR_TOLERANCE * abs(tuned), noise / 2):
            yield PASSED, f"{text}: it is better than any of them."
        else:
            yield NOTE, f"{text}: once settled, constants do as well."
    gain, early = (x[copies].mean() - x[CONSTANT] for x in (found.returns, found.spin_up_returns))
    has_quarters = not (found.description.hindcast_steps or found.description.means)
    if gain > 1e-6 * abs(found.returns[CONSTANT]) and has_quarters:
        share = f"{early / gain:.0%}" if early < gain else "All"
        yield (
            NOTE,
            f"{share} of its gain over the best constant is in the first quarter of an episode.",
        )
    if gain < -ERROR_TOLERANCE * abs(found.returns[CONSTANT]):
        yield NOTE, "Over an episode, spin-up included, it earns less than the best constant."
    linear = f"Linear feedback, tuned without RL in {found.linear_steps:,} steps"
    if LINEAR in found.untuned:
        yield NOTE, "Linear feedback is not compared: the episode_budget is too small to tune it."
    elif found.returns[LINEAR] >= found.returns[copies].mean():
        yield NOTE, f"{linear}, earns as high a return."
    elif found.linear_steps < FEW_EPISODES * found.description.episode_steps:
        yield NOTE, f"{linear}, earns less, but that may be too few to tune it well."


def _drift(found: Measurements, copies: list[int]) -> Iterator[Finding]:
    drifts = found.drifts
    units = found.error_units[1]
    settled = found.control.windows[0]
    steps = found.control.windows[-1][-1]
    own = drifts[copies].mean()
    # The difference of two means has more noise than either.
    noise = SAMPLING_ERRORS * np.sqrt(2) * found.sampling_errors[[*copies, DEFAULT]].mean()
    least = max(DRIFT_SHARE * abs(found.errors[DEFAULT]), noise)
    usual = least, *DRIFT_FACTOR * drifts[_CONSTANTS]
    if failures := [found.control.failures[c] for c in copies if c in found.control.failures]:
        yield FAILED, f"In a run of {steps:,} steps, {failures[0]}."
    elif found.description.fixed_length:
        yield (
            UNCHECKED,
            f"Its drift is not checked, and its climate is that of steps {settled[0]:,} to "
            f"{settled[-1]:,}: the program cannot run for longer. Let it take its number of "
            "steps from rain_steps, or give it restart files.",
        )
    elif found.is_shortened:
        yield (
            UNCHECKED,
            f"It stays finite for {steps:,} steps. With --length, drift is not checked.",
        )
    elif found.control.late is None:
        yield UNCHECKED, f"Its drift is not checked: that takes an episode_budget of {LONG}."
    elif not np.isfinite(own):
        yield (
            UNCHECKED,
            f"Its drift is not checked: the environment ends episodes before step {steps:,}.",
        )
    elif own > np.fmax.reduce(usual):
        yield (
            FAILED,
            f"It does not settle: by step {steps:,} it has drifted a further "
            f"{with_units(own, units)}.",
        )
    else:
        yield PASSED, f"It stays finite for {steps:,} steps, and drifts little."
    if (lag := np.fmax.reduce(drifts[_CONSTANTS])) > usual[0] and not found.description.trajectory:
        yield (
            NOTE,
            (
                f"Constants drift too, by {with_units(lag, units)}: "
                f"{settled[0]:,} steps are too few for "
                "this model to settle, so the settled figures are rough."
            ),
        )


def _parameters(found: Measurements, copies: list[int]) -> Iterator[Finding]:
    names = [variable.name for variable in found.description.actions]
    bound = found.saturations[copies].mean(0)
    if len(held := np.flatnonzero(bound > NOTABLE_SATURATION)):
        listing = ", ".join(names[index] for index in held[:4]) + ", ..." * (len(held) > 4)
        yield NOTE, f"At a bound for most settled steps: {listing}."
    for name, run in {"the unchanged climate": found.control, **found.scenarios}.items():
        if (share := run.outside[copies].mean()) > NOTABLE_EXTRAPOLATION:
            yield NOTE, f"Under {name}, {share:.0%} of its inputs lie beyond what training saw."


def judge(found: Measurements, positions: Sequence[int]) -> Fitness:
    """Judge the mean of the agents at some positions among the seeds."""
    copies = [len(BASELINES) + position for position in positions]
    findings = [
        each
        for check in (_responses, _settled, variability, _drift, flicker, _parameters)
        for each in check(found, copies)
    ]
    outcomes = {outcome for outcome, _ in findings}
    verdict = next((each for each in (FAILED, UNCHECKED) if each in outcomes), PASSED)
    return Fitness(verdict, [sentence for _, sentence in findings])


def _more_of_responses(found: Measurements, copy: int) -> Iterator[tuple[str, float, str, str]]:
    """Yield each response's standard error, and the change in each of several scored quantities."""
    about = found.description
    fields = about.fields_of("states")
    for name in found.scenarios:
        if noise := found.response_noise(name, [copy]):
            yield "response_error", noise, surface_weights(about)[1], name
        for field in fields if about.means and len(fields) > 1 else ():
            units = surface_weights(about, field.name)[1]
            yield "change", found.response(name, field.name)[copy], units, f"{name}: {field.name}"


def _values(
    found: Measurements, copy: int, constant: bool
) -> Iterator[tuple[str, float, str, str]]:
    about, units = found.description, found.error_units[1]
    if constant and SETTLED_CONSTANT not in found.untuned:
        yield (
            "settled_error",
            found.errors[SETTLED_CONSTANT],
            units,
            TUNED_WHEN_SETTLED,
        )
    yield "settled_error", found.errors[copy], units, "tuned for the return" * constant
    for name in found.scenarios:
        yield "response", found.response(name)[copy], surface_weights(about)[1], name
    yield from _more_of_responses(found, copy)
    yield "drift", found.drifts[copy], units, ""
    for each in found.variabilities:
        for check, value in zip(STATISTICS, each.of([copy]), strict=True):
            yield check, value, each.field.units if check == "spread" else "1", each.field.name
    for check, values, kind in (
        ("flicker", found.flickers, "range/step"),
        ("saturation", found.saturations, "1"),
    ):
        for index in np.argsort(-values[copy], kind="stable"):  # the worst parameter first
            yield check, values[copy, index], kind, about.actions[index].name
    for name, run in {"unchanged": found.control, **found.scenarios}.items():
        if copy >= len(BASELINES):
            yield "extrapolation", run.outside[copy], "1", name
    yield "return", found.returns[copy], about.reward_units, "whole episode"
    yield "return", found.spin_up_returns[copy], about.reward_units, "first quarter"


def rows(found: Measurements) -> list[dict[str, Any]]:
    """Return the rows of verification.csv. A value is NaN if it could not be measured."""
    who: list[tuple[str, int | None, int]] = [
        ("default", None, DEFAULT),
        ("constant", None, CONSTANT),
    ]
    if LINEAR not in found.untuned:
        who.append(("linear", None, LINEAR))
    who += [("agent", seed, len(BASELINES) + n) for n, seed in enumerate(found.seeds)]
    return [
        dict(zip(COLUMNS, (name, seed, check, float(value), units, detail), strict=True))
        for name, seed, copy in who
        for check, value, units, detail in _values(found, copy, name == "constant")
    ]
