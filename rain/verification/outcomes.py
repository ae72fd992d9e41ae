"""The outcomes that a check of a policy can have, and what the checks' sentences share."""

# These words are stored in verification.json.
PASSED = "passed"
FAILED = "failed"
UNCHECKED = "not fully checked"
OUT_OF_DATE = "out of date"
NOTE = "note"  # worth knowing, but with no effect on the verdict

Finding = tuple[str, str]  # an outcome, and the sentence that explains it


def amount(value: float, units: str) -> str:
    """Write a value to three digits, with its units if it has any."""
    return f"{value:z.3g}" if units in ("", "1") else f"{value:z.3g} {units}"
