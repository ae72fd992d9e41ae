"""Judge whether a policy is fit for a climate model, and say why in plain sentences.

Each check takes the measurements and the copies of the model that hold the policies to judge. It
yields findings about the mean of those policies. The verdict is the worst outcome among them.
"""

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
from rain.verification.outcomes import FAILED, NOTE, PASSED, UNCHECKED, Finding, amount
from rain.verification.response import surface_weights
from rain.verification.variability import STATISTICS
from rain.verification.weather_checks import check_flicker, check_variability

RESPONSE_TOLERANCE = 0.2  # as a share of the expected response
ERROR_TOLERANCE = 0.1  # as a share of the baseline's settled error, or of its return
DRIFT_SHARE = 0.1  # a policy may drift by this share of default physics' settled error,
DRIFT_FACTOR = 3.0  # or by this many times as much as the constants do
SAMPLING_ERRORS = 4.0  # a difference between two means of up to so many may be weather
FEW_EPISODES = 50  # fewer may not tune the linear feedback well
NOTABLE_SATURATION = 0.5  # the share of the steps that a parameter spends at a bound
NOTABLE_EXTRAPOLATION = 0.05  # the share of the steps with an input that training never saw
_NO_RESPONSE = 1e-9
_MOST_PARAMETERS_LISTED = 4
_CONSTANTS = [DEFAULT, CONSTANT, SETTLED_CONSTANT]

# These are stored in verification.csv.
COLUMNS = ("controller", "seed", "check", "value", "units", "detail")
TUNED_WHEN_SETTLED = "tuned for the settled climate"
_TUNED_FOR_RETURN = "tuned for the return"

_Entry = tuple[str, float, str, str]  # the last four columns


@dataclass(frozen=True)
class Judgement:
    """The worst outcome of a policy's checks, and a sentence for each finding."""

    verdict: str
    sentences: list[str]


def _judge_scenario(measured: Measurements, copies: list[int], name: str) -> Finding:
    """Compare the response to one scenario with the true one, or else with the constants'."""
    run = measured.scenarios[name]
    scenario = f"the scenario '{name}'"
    failures = [run.failures[copy] for copy in copies if copy in run.failures]
    if failures:
        return FAILED, f"The policy did not finish {scenario}: {failures[0]}."

    responses = measured.response(name)
    own = responses[copies].mean()
    if name in measured.truths:
        references = np.array([measured.truths[name]])
        source = "in truth"
        advice = ""
    else:
        of_constants = responses[_CONSTANTS]
        references = of_constants[np.isfinite(of_constants)]
        source = "with constant parameters"
        advice = " If you know the real response to be different, give it as true_response."
    if not (np.isfinite(own) and len(references) and abs(references).max() > _NO_RESPONSE):
        return (
            UNCHECKED,
            f"The response is not checked: {scenario} gave no measurable response to compare.",
        )

    # Any response within the range of the references is right. Zero could not be divided by.
    expected = np.clip(own, references.min(), references.max())
    if expected == 0:
        expected = references[abs(references).argmax()]
    ratio = own / expected
    units = surface_weights(measured.description)[1]
    noun = "warming" if units == "K" else "response"
    response = (
        f"the {noun} in {scenario} ({amount(own, units)}, against "
        f"{amount(expected, units)} {source})"
    )
    if abs(ratio - 1) <= RESPONSE_TOLERANCE:
        return PASSED, f"The policy keeps {response}."
    least_miss = abs(own - expected) - 2 * measured.response_noise(name, copies)
    if least_miss <= RESPONSE_TOLERANCE * abs(expected):
        return UNCHECKED, f"The weather is too noisy to tell whether the policy keeps {response}."

    if ratio < 0 and noun == "response":
        fault = f"reverses {response}, so it"
    elif ratio < 1:
        fault = f"cancels {1 - ratio:.0%} of {response}. It acts as a thermostat, and"
    else:
        fault = f"adds {ratio - 1:.0%} to {response}, so it"
    return FAILED, f"The policy {fault} is unfit for projections.{advice}"


def _check_responses(measured: Measurements, copies: list[int]) -> Iterator[Finding]:
    if not measured.scenarios:
        yield (
            UNCHECKED,
            "The response to climate change is not checked, because the problem has no scenario. "
            "Give one in 'scenarios'.",
        )
    for name in measured.scenarios:
        yield _judge_scenario(measured, copies, name)


def _check_settled_error(measured: Measurements, copies: list[int]) -> Iterator[Finding]:
    """Fail a policy whose settled climate is worse than both the default's and the constant's."""
    errors = measured.errors
    own = errors[copies].mean()
    if not np.isfinite(own):  # the run failed, and the check of drift says so
        return
    units = measured.error_units[1]
    tuned = errors[SETTLED_CONSTANT]
    worst = np.fmax(errors[DEFAULT], errors[CONSTANT])
    noise = SAMPLING_ERRORS * measured.sampling_errors[DEFAULT]
    if SETTLED_CONSTANT in measured.untuned:
        constant = "the best constant"
    else:
        constant = "a constant tuned for the settled climate"
    comparison = (
        f"Once the model has settled, the policy's error is {amount(own, units)}, against "
        f"{amount(errors[DEFAULT], units)} for default physics and {amount(tuned, units)} for "
        f"{constant}."
    )
    if own > worst + ERROR_TOLERANCE * abs(worst) + noise:
        yield FAILED, f"{comparison} The policy spoils the climate."
    elif own < tuned - max(ERROR_TOLERANCE * abs(tuned), noise / 2):
        yield PASSED, f"{comparison} The policy improves on constant parameters."
    else:
        yield NOTE, f"{comparison} The policy is not clearly better than constant parameters."


def _note_gain(measured: Measurements, copies: list[int]) -> Iterator[Finding]:
    """Say how much of the gain over the best constant comes early, when a model is spinning up."""
    about = measured.description
    constant_return = measured.returns[CONSTANT]
    gain = measured.returns[copies].mean() - constant_return
    early_gain = measured.spin_up_returns[copies].mean() - measured.spin_up_returns[CONSTANT]
    has_quarters = not (about.hindcast_steps or about.means)
    if gain > 1e-6 * abs(constant_return) and has_quarters:
        share = f"{early_gain / gain:.0%}" if early_gain < gain else "All"
        yield (
            NOTE,
            f"{share} of the policy's gain over the best constant comes in the first quarter of "
            "an episode, when the model may still be spinning up.",
        )
    if gain < -ERROR_TOLERANCE * abs(constant_return):
        yield (
            NOTE,
            "Over a whole episode, spin-up included, the policy does worse than the best constant.",
        )


def _note_linear_feedback(measured: Measurements, copies: list[int]) -> Iterator[Finding]:
    linear = (
        f"Linear feedback on the same inputs, tuned without RL in {measured.linear_steps:,} steps"
    )
    if LINEAR in measured.untuned:
        yield NOTE, "Linear feedback is not compared: the episode_budget is too small to tune it."
    elif measured.returns[LINEAR] >= measured.returns[copies].mean():
        yield NOTE, f"{linear}, does at least as well as the policy over an episode."
    elif measured.linear_steps < FEW_EPISODES * measured.description.episode_steps:
        yield NOTE, f"{linear}, does worse than the policy, but more steps might improve it."


def _negligible_drift(measured: Measurements, copies: list[int]) -> float:
    """Return the drift that is small beside default physics' error, or may be only weather."""
    # The difference of two means has more noise than either.
    noise = SAMPLING_ERRORS * np.sqrt(2) * measured.sampling_errors[[*copies, DEFAULT]].mean()
    return max(DRIFT_SHARE * abs(measured.errors[DEFAULT]), noise)


def _judge_drift(measured: Measurements, copies: list[int]) -> Finding:
    run = measured.control
    settled = run.windows[0]
    steps = run.windows[-1][-1]
    failures = [run.failures[copy] for copy in copies if copy in run.failures]
    if failures:
        return FAILED, f"The policy did not finish a run of {steps:,} steps: {failures[0]}."
    if measured.description.fixed_length:
        return (
            UNCHECKED,
            "Drift is not checked, because the program cannot run for longer than an episode. Its "
            f"climate is taken from steps {settled[0]:,} to {settled[-1]:,}. Let the program take "
            "its number of steps from rain_steps, or give it restart files.",
        )
    if measured.is_shortened:
        return (
            UNCHECKED,
            f"The model stays finite for {steps:,} steps. With --length, drift is not checked.",
        )
    if run.late is None:
        return UNCHECKED, f"Drift is not checked: that takes an episode_budget of {LONG} or more."
    own = measured.drifts[copies].mean()
    if not np.isfinite(own):
        return (
            UNCHECKED,
            f"Drift is not checked: the environment ends episodes before step {steps:,}.",
        )
    allowances = [_negligible_drift(measured, copies), *DRIFT_FACTOR * measured.drifts[_CONSTANTS]]
    if own > np.fmax.reduce(allowances):
        return (
            FAILED,
            f"The climate does not settle under the policy: between steps {settled[-1]:,} and "
            f"{steps:,}, it drifts by {amount(own, measured.error_units[1])}.",
        )
    return PASSED, f"The model stays finite for {steps:,} steps, and its climate drifts little."


def _check_drift(measured: Measurements, copies: list[int]) -> Iterator[Finding]:
    """Judge the policy's drift, and say if the model is too slow to settle under constants too."""
    yield _judge_drift(measured, copies)
    of_constants = np.fmax.reduce(measured.drifts[_CONSTANTS])
    if of_constants > _negligible_drift(measured, copies) and not measured.description.trajectory:
        drift = amount(of_constants, measured.error_units[1])
        steps_to_settle = measured.control.windows[0][0]
        yield (
            NOTE,
            f"Even with constant parameters, the climate drifts by {drift}. This model needs more "
            f"than {steps_to_settle:,} steps to settle, so the settled figures are rough.",
        )


def _note_saturation(measured: Measurements, copies: list[int]) -> Iterator[Finding]:
    parameters = measured.description.actions
    are_saturated = measured.saturations[copies].mean(0) > NOTABLE_SATURATION
    names = [parameters[index].name for index in np.flatnonzero(are_saturated)]
    if not names:
        return
    listing = ", ".join(names[:_MOST_PARAMETERS_LISTED])
    if len(names) > _MOST_PARAMETERS_LISTED:
        listing += f" and {len(names) - _MOST_PARAMETERS_LISTED} more"
    yield NOTE, f"Once the model has settled, the policy mostly holds {listing} at a bound."


def _note_extrapolation(measured: Measurements, copies: list[int]) -> Iterator[Finding]:
    runs = {"the unchanged climate": measured.control}
    runs |= {f"the scenario '{name}'": run for name, run in measured.scenarios.items()}
    for climate, run in runs.items():
        share = run.outside[copies].mean()
        if share > NOTABLE_EXTRAPOLATION:
            yield (
                NOTE,
                f"In {climate}, the policy extrapolates {share:.0%} of the time: an input lies "
                "outside the range that it saw in training.",
            )


_CHECKS = (
    _check_responses,
    _check_settled_error,
    _note_gain,
    _note_linear_feedback,
    check_variability,
    _check_drift,
    check_flicker,
    _note_saturation,
    _note_extrapolation,
)


def judge(measured: Measurements, positions: Sequence[int]) -> Judgement:
    """Judge the mean of the policies at some positions in `measured.seeds`."""
    copies = [len(BASELINES) + position for position in positions]
    findings = [finding for check in _CHECKS for finding in check(measured, copies)]
    outcomes = {outcome for outcome, _ in findings}
    sentences = [sentence for _, sentence in findings]
    if FAILED in outcomes:
        return Judgement(FAILED, sentences)
    if UNCHECKED in outcomes:
        return Judgement(UNCHECKED, sentences)
    return Judgement(PASSED, sentences)


def _response_entries(measured: Measurements, copy: int) -> Iterator[_Entry]:
    """Yield the responses, their standard errors, and the change in each of several time means."""
    about = measured.description
    fields = about.fields_of("states")
    for name in measured.scenarios:
        yield "response", measured.response(name)[copy], surface_weights(about)[1], name
    for name in measured.scenarios:
        if noise := measured.response_noise(name, [copy]):
            yield "response_error", noise, surface_weights(about)[1], name
        if about.means and len(fields) > 1:
            for field in fields:
                change = measured.response(name, field.name)[copy]
                units = surface_weights(about, field.name)[1]
                yield "change", change, units, f"{name}: {field.name}"


def _entries(measured: Measurements, copy: int) -> Iterator[_Entry]:
    """Yield one controller's results. A table shows only the first entry of each check."""
    about = measured.description
    error_units = measured.error_units[1]
    if copy == CONSTANT:
        if SETTLED_CONSTANT not in measured.untuned:
            yield (
                "settled_error",
                measured.errors[SETTLED_CONSTANT],
                error_units,
                TUNED_WHEN_SETTLED,
            )
        yield "settled_error", measured.errors[copy], error_units, _TUNED_FOR_RETURN
    else:
        yield "settled_error", measured.errors[copy], error_units, ""
    yield from _response_entries(measured, copy)
    yield "drift", measured.drifts[copy], error_units, ""
    for quantity in measured.variabilities:
        for check, value in zip(STATISTICS, quantity.of([copy]), strict=True):
            units = quantity.field.units if check == "spread" else "1"
            yield check, value, units, quantity.field.name
    for check, values, units in (
        ("flicker", measured.flickers, "range/step"),
        ("saturation", measured.saturations, "1"),
    ):
        for index in np.argsort(-values[copy], kind="stable"):  # the worst parameter first
            yield check, values[copy, index], units, about.actions[index].name
    if copy >= len(BASELINES):
        for name, run in {"unchanged": measured.control, **measured.scenarios}.items():
            yield "extrapolation", run.outside[copy], "1", name
    yield "return", measured.returns[copy], about.reward_units, "whole episode"
    yield "return", measured.spin_up_returns[copy], about.reward_units, "first quarter"


def rows(measured: Measurements) -> list[dict[str, Any]]:
    """Return the rows of verification.csv. A value is NaN if it could not be measured."""
    controllers: list[tuple[str, int | None, int]] = [
        ("default", None, DEFAULT),
        ("constant", None, CONSTANT),
    ]
    if LINEAR not in measured.untuned:
        controllers.append(("linear", None, LINEAR))
    for copy, seed in enumerate(measured.seeds, start=len(BASELINES)):
        controllers.append(("agent", seed, copy))
    return [
        dict(zip(COLUMNS, (name, seed, check, float(value), units, detail), strict=True))
        for name, seed, copy in controllers
        for check, value, units, detail in _entries(measured, copy)
    ]
