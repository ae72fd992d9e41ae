"""What a check can find."""

PASSED = "passed"
FAILED = "failed"
UNCHECKED = "not fully checked"
NOTE = "note"

Finding = tuple[str, str]  # an outcome, and the sentence


def with_units(value: float, units: str) -> str:
    """Return a figure for a sentence."""
    return f"{value:z.3g}" if units in ("", "1") else f"{value:z.3g} {units}"
