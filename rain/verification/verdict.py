"""Judge whether a policy is fit for a climate model, and say why in plain sentences.

Each check takes the measurements and the copies of the model that hold the policies to judge. It
yields findings about the mean of those policies. The verdict is the worst outcome among them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rain.scoring.controllers import AGENT, CONSTANT, DEFAULT, LINEAR, SETTLED_CONSTANT
from rain.scoring.kept import RESPONSE, TOLERANCES
from rain.scoring.plans import LONG
from rain.scoring.surface import surface_weights
from rain.support.wording import listed
from rain.verification.measurements import Measurements
from rain.verification.outcomes import FAILED, NOTE, PASSED, UNCHECKED, Finding, amount
from rain.verification.weather_checks import check_flicker, check_variability

RESPONSE_TOLERANCE = TOLERANCES[RESPONSE]  # as a share of the expected response
ERROR_TOLERANCE = 0.1  # as a share of the baseline's settled error, or of its return
DRIFT_SHARE = 0.1  # a policy may drift by this share of default physics' settled error,
DRIFT_FACTOR = 3.0  # or by this many times as much as the constants do
SAMPLING_ERRORS = 4.0  # a difference between two means of up to so many may be weather
FEW_EPISODES = 50  # fewer may not tune the linear feedback well
NOTABLE_SATURATION = 0.5  # the share of the steps that a parameter spends at a bound
NOTABLE_EXTRAPOLATION = 0.05  # the share of the steps with an input that training never saw
_NO_RESPONSE = 1e-9
_MOST_PARAMETERS_LISTED = 4
_CONSTANTS_IN_WORDS = {
    DEFAULT: "default physics",
    CONSTANT: "the best constant",
    SETTLED_CONSTANT: "a constant tuned for the settled climate",
}


@dataclass(frozen=True)
class Judgement:
    """The worst outcome of a policy's checks, and a sentence for each finding."""

    verdict: str
    sentences: list[str]


def _with_constants(measured: Measurements, values: dict[int, float], units: str) -> str:
    """Give each constant controller's own value, or one value if they all have it."""
    texts = {copy: amount(value, units) for copy, value in values.items()}
    if len(set(texts.values())) <= 1:
        return f"{next(iter(texts.values()), 'nothing')} with constant parameters"
    names = {copy: _CONSTANTS_IN_WORDS[measured.lineup.labels[copy][0]] for copy in texts}
    return listed([f"{text} with {names[copy]}" for copy, text in texts.items()])


def _judge_scenario(measured: Measurements, copies: list[int], name: str) -> Finding:
    """Compare the response to one scenario with the true one, or else with the constants'."""
    run = measured.scenarios[name]
    scenario = f"the scenario '{name}'"
    failures = [run.failures[copy] for copy in copies if copy in run.failures]
    if failures:
        return FAILED, f"The policy did not finish {scenario}: {failures[0]}."

    responses = measured.response(name)
    own = responses[copies].mean()
    units = surface_weights(measured.description)[1]
    if name in measured.truths:
        sources: list[int | None] = [None]
        references = np.array([measured.truths[name]])
        against = f"{amount(references[0], units)} in truth"
        advice = ""
    else:
        finished = [copy for copy in measured.constants if np.isfinite(responses[copy])]
        sources = [*finished]
        references = responses[finished]
        against = _with_constants(measured, dict(zip(finished, references, strict=True)), units)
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
    noun = "warming" if units == "K" else "response"
    response = f"the {noun} in {scenario} ({amount(own, units)}, against {against})"
    if abs(ratio - 1) <= RESPONSE_TOLERANCE:
        return PASSED, f"The policy keeps {response}."
    nearest = sources[abs(references - expected).argmin()]
    least_miss = abs(own - expected) - 2 * measured.response_noise(name, copies, nearest)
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
    worst = np.fmax(errors[measured.default], errors[measured.constant])
    noise = SAMPLING_ERRORS * measured.sampling_errors[measured.default]
    # Whether the policy gains is for the report's one verdict to say.
    against = _with_constants(measured, {copy: errors[copy] for copy in measured.constants}, units)
    comparison = (
        f"Once the model has settled, the policy's error is {amount(own, units)}, "
        f"against {against}."
    )
    if own > worst + ERROR_TOLERANCE * abs(worst) + noise:
        yield FAILED, f"{comparison} The policy spoils the climate."
    else:
        yield PASSED, comparison


def _note_spin_up(measured: Measurements, copies: list[int]) -> Iterator[Finding]:
    """Say how much of a lead over the best constant comes early, when a model is spinning up."""
    about = measured.description
    constant_return = measured.returns[measured.constant]
    lead = measured.returns[copies].mean() - constant_return
    early = measured.spin_up_returns
    early_lead = early[copies].mean() - early[measured.constant]
    has_quarters = not (about.hindcast_steps or about.means)
    if lead > 1e-6 * abs(constant_return) and early_lead > 0 and has_quarters:
        share = f"{early_lead / lead:.0%}" if early_lead < lead else "All"
        yield (
            NOTE,
            f"{share} of the difference in return between the policy and the best constant comes "
            "in the first quarter of an episode, when the model may still be spinning up.",
        )


def _note_linear_feedback(measured: Measurements, copies: list[int]) -> Iterator[Finding]:
    copy = measured.copy_of(LINEAR)
    if copy is None:
        yield NOTE, "Linear feedback is not compared: the episode_budget is too small to tune it."
        return
    linear = (
        f"Linear feedback on the same inputs, tuned without RL in {measured.linear_steps:,} steps"
    )
    merits, when = measured.returns, "over an episode"
    if measured.description.means:  # as it was tuned
        merits, when = -measured.errors, "in its time means"
    if merits[copy] >= merits[copies].mean():
        yield NOTE, f"{linear}, does at least as well as the policy {when}."
    elif measured.linear_steps < FEW_EPISODES * measured.description.episode_steps:
        yield NOTE, f"{linear}, does worse than the policy, but more steps might improve it."


def _negligible_drift(measured: Measurements, copies: list[int]) -> float:
    """Return the drift that is small beside default physics' error, or may be only weather."""
    # The difference of two means has more noise than either.
    of_a_mean = measured.sampling_errors[[*copies, measured.default]].mean()
    noise = SAMPLING_ERRORS * np.sqrt(2) * of_a_mean
    return max(DRIFT_SHARE * abs(measured.errors[measured.default]), noise)


def _judge_drift(measured: Measurements, copies: list[int]) -> Finding:
    run = measured.control
    settled = run.settled.plan.window
    steps = run.steps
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
    of_constants = measured.drifts[measured.constants]
    allowances = [_negligible_drift(measured, copies), *DRIFT_FACTOR * of_constants]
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
    of_constants = np.fmax.reduce(measured.drifts[measured.constants])
    if of_constants > _negligible_drift(measured, copies) and not measured.description.trajectory:
        drift = amount(of_constants, measured.error_units[1])
        steps_to_settle = measured.control.settled.plan.window[0]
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
    _note_spin_up,
    _note_linear_feedback,
    check_variability,
    _check_drift,
    check_flicker,
    _note_saturation,
    _note_extrapolation,
)


def judge(measured: Measurements, positions: Sequence[int], name: str = AGENT) -> Judgement:
    """Judge the mean of the policies, or of the formulas, at some positions among them."""
    copies = [measured.lineup.copies_of(name)[position] for position in positions]
    findings = [finding for check in _CHECKS for finding in check(measured, copies)]
    outcomes = {outcome for outcome, _ in findings}
    sentences = [sentence for _, sentence in findings]
    if FAILED in outcomes:
        return Judgement(FAILED, sentences)
    if UNCHECKED in outcomes:
        return Judgement(UNCHECKED, sentences)
    return Judgement(PASSED, sentences)
