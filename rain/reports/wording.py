"""Phrases that the report and the commands' summaries share, so that they always agree."""

from rain.verification.statistics import Verdict

_NUMBER_WORDS = (
    "no",
    "one",
    "two",
    "three",
    "four",
    "five",
    "six",
    "seven",
    "eight",
    "nine",
    "ten",
)


def counted(count: int, noun: str) -> str:
    """Write a count with its noun: "one seed", "three seeds" or "12 seeds"."""
    number = _NUMBER_WORDS[count] if count < len(_NUMBER_WORDS) else f"{count:,}"
    return f"{number} {noun}" if count == 1 else f"{number} {noun}s"


def listed(names: list[str]) -> str:
    """Join some names: "A", "A and B" or "A, B and C"."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def verdict_sentence(outcome: Verdict, subject: str, baseline: str, seeds: int | None) -> str:
    """State a verdict, such as "RL beats the best constant."

    Args:
        outcome: The verdict.
        subject: What was judged, as it is written in the middle of a sentence.
        baseline: What it was compared with.
        seeds: The number of seeds, or None if the runs that were judged differ in that.
    """
    if outcome is Verdict.UNRESOLVED:
        evidence = "these seeds" if seeds is None else counted(seeds, "seed")
        return f"With {evidence}, we cannot tell whether {subject} beats {baseline}."
    verb = "beats" if outcome is Verdict.BEATS else "loses to"
    return f"{subject[0].upper()}{subject[1:]} {verb} {baseline}."
