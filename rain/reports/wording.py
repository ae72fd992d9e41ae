"""The verdict in words, which the report and the commands share so that they always agree."""

import math

from rain.rollouts.comparisons import HELD_OUT, TRAINED, UNSEEN
from rain.scoring.blocks import SITES, TIMES, WEATHER
from rain.support.wording import counted, listed
from rain.verification.gain import OWN_ERROR, RETURN, SEEDS, Gain
from rain.verification.statistics import FEWEST_SEEDS, Verdict

_WHERE = {TRAINED: "", HELD_OUT: " on held-out data", UNSEEN: " on data that it has not seen"}
_CHANCES = {
    SEEDS: "the seeds",
    WEATHER: "the weather",
    TIMES: "the times that were scored",
    SITES: "the sites",
    OWN_ERROR: "the error in tuning the constant",
}


def verdict_sentence(outcome: Verdict, subject: str, baseline: str) -> str:
    """State a verdict, such as "RL beats the best constant."

    Args:
        outcome: The verdict.
        subject: What was judged, as it is written in the middle of a sentence.
        baseline: What it was compared with.
    """
    if outcome is Verdict.UNRESOLVED:
        return f"We cannot tell whether {subject} beats {baseline}."
    verb = "beats" if outcome is Verdict.BEATS else "loses to"
    return f"{subject[0].upper()}{subject[1:]} {verb} {baseline}."


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:z.3g}"


def gain_sentences(
    gain: Gain, subject: str, owner: str = "Its", is_constant: bool = False
) -> list[str]:
    """Give the verdict against the best constant, and then the interval behind it.

    Args:
        gain: What was measured.
        subject: What was judged, as it is written in the middle of a sentence.
        owner: Whose gain the second sentence gives, as it begins.
        is_constant: Whether every seed has chosen the constants.
    """
    if is_constant and gain.verdict is Verdict.UNRESOLVED:
        return ["Every seed ends with the calibrated constants, so there is no gain over them."]
    sentences = [verdict_sentence(gain.verdict, subject, f"the best constant{_WHERE[gain.part]}")]
    if gain.doubt:
        return [*sentences, gain.doubt]
    if not math.isfinite(gain.value):
        return [*sentences, "Too many seeds failed to give a gain."]
    units = "" if gain.measure == RETURN or gain.units in ("", "1") else f" {gain.units}"
    sentences.append(
        f"{owner} gain in {gain.measure} is {_figure(gain.value)}{units}, with a 95% interval from "
        f"{_figure(gain.low)} to {_figure(gain.high)} that allows for "
        f"{listed([_CHANCES[each] for each in gain.covers])}."
    )
    if gain.seeds < FEWEST_SEEDS:
        seeds = counted(gain.seeds, "seed")
        sentences.append(f"That holds for the {seeds} that you trained, and another may differ.")
    return sentences
