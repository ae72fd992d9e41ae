"""The exceptions that users are meant to see, and help in wording them."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral


class RainError(ValueError):
    """A problem that the user can fix. Commands print its message without a traceback."""


class SessionError(RainError):
    """A run of a model went wrong. The message is a clause about "it", such as "it ended early"."""


class SizeError(RainError):
    """What a user gave does not fit the number of values that the model has."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the work at a safe point. The message says how to carry on."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


def unknown(kind: str, name: object, valid: Iterable[str]) -> RainError:
    """Return the error for a misspelt name, with the nearest valid one."""
    by_lower = {option.lower(): option for option in valid}
    text = str(name)[:80]
    nearest = difflib.get_close_matches(text.lower(), by_lower, n=1, cutoff=0.4)
    hint = f" Did you mean '{by_lower[nearest[0]]}'?" if nearest else ""
    listing = f" Choose from: {', '.join(by_lower.values())}." if len(by_lower) <= 30 else ""
    return RainError(f"Unknown {kind} {text!r}.{hint}{listing}")


def require_count(name: str, value: object, least: int, most: float = math.inf) -> None:
    """Raise unless the setting called `name` is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise RainError(f"'{name}' must be a whole number, and at least {least}.")
    if int(value) > most:
        raise RainError(f"'{name}' is {value:,}, and the limit is {most:,}. Lower it.")
