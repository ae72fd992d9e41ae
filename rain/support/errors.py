"""The exceptions that users are meant to see, and help in wording them."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral

_MOST_CHOICES_LISTED = 30


class RainError(ValueError):
    """The error for anything that you can fix, such as a misspelt setting or a missing file.

    Its message names the cause and the remedy. The commands print that message without a
    traceback, and exit with the code 2. It is a subclass of `ValueError`.

    Args:
        *args: The message, as for any exception.

    Example:
        >>> import rain
        >>> try:
        ...     rain.train("tqc_scbc", seeds="5-1")
        ... except rain.RainError as error:
        ...     print(error)
        seeds: '5-1' is not a list of seeds. Write 3, or 1-10, or 1,4,7.
    """


class SessionError(RainError):
    """One run of a user's model went wrong.

    The message is a clause, such as "it ended early", which the catcher puts into a sentence that
    says which run is meant.
    """


class SizeError(RainError):
    """What a user gave does not fit the number of values that the model has."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the work at a safe point. The message says how to carry on."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


def unknown_name_error(kind: str, name: object, valid: Iterable[str]) -> RainError:
    """Return the error for a misspelt name, which suggests the nearest valid one.

    Args:
        kind: What the name should stand for, such as "algorithm".
        name: What the user gave.
        valid: The names that would have been accepted.
    """
    choices = {choice.lower(): choice for choice in valid}  # by their lower-case forms
    text = str(name)[:80]
    message = f"Unknown {kind} {text!r}."
    if nearest := difflib.get_close_matches(text.lower(), choices, n=1, cutoff=0.4):
        message += f" Did you mean '{choices[nearest[0]]}'?"
    if len(choices) <= _MOST_CHOICES_LISTED:
        message += f" Choose from: {', '.join(choices.values())}."
    return RainError(message)


def require_count(name: str, value: object, least: int, most: float = math.inf) -> None:
    """Raise unless the setting called `name` is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise RainError(f"'{name}' must be a whole number, and at least {least}.")
    if int(value) > most:
        raise RainError(f"'{name}' is {value:,}, and the limit is {most:,}. Lower it.")
