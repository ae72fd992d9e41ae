"""The date at which each step of a model begins and ends."""

import datetime
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rain.coordinates.calendars import DAY, HOUR, Calendar, Label, label_of
from rain.support.errors import RainError

_DATE = re.compile(
    r"(\d{1,6})(?:-(\d\d?)(?:-(\d\d?)(?:[ T](\d\d?)(?::(\d\d)(?::(\d\d(?:\.\d*)?))?)?Z?)?)?)?"
)


def _start_label(start: Any) -> Label | None:
    if getattr(start, "tzinfo", None):
        start = start.astimezone(datetime.UTC)
    if isinstance(getattr(start, "year", None), int):
        return label_of(start)
    if not isinstance(start, str | np.datetime64):
        return None
    if not (found := _DATE.fullmatch(str(start).strip())):
        return None
    year, month, day = (int(part or 1) for part in found.groups()[:3])
    hour, minute, second = (float(part or 0) for part in found.groups()[3:])
    if hour >= 24 or minute >= 60 or second >= 60:
        return None
    return Label(year, month, day, hour * HOUR + minute * 60 + second)


def _step_seconds(step: Any) -> float:
    """Return the length of a step, or NaN if it is no length of time."""
    import pandas as pd

    if isinstance(step, str):
        text = re.sub(r"^(?=[A-OQ-Za-z])", "1", step.strip())  # "D" is "1D", and "P1D" is ISO's
        text = re.sub(r"^([\d. ]+)H$", r"\1h", re.sub(r"(?<=[\d ])d$", "D", text))
        if not re.search(r"[A-Za-z:]", text) or re.search(r"\d ?(M|MS|ME|Y)$", text):
            return np.nan  # pandas would take these for nanoseconds and milliseconds
        step = text
    elif not isinstance(step, datetime.timedelta | np.timedelta64):
        return np.nan
    try:
        return float(pd.Timedelta(step) / pd.Timedelta(seconds=1))
    except (ValueError, OverflowError):
        return np.nan


def duration_text(seconds: float) -> str:
    """Return a length of time as a person would say it."""
    for size, name in ((DAY, "day"), (HOUR, "hour"), (60, "minute")):
        if seconds >= size:
            return f"{seconds / size:.4g} {name}{'' if seconds == size else 's'}"
    return f"{seconds:.4g} s"


@dataclass(frozen=True)
class Clock:
    """Gives a model's steps their dates. The state after a step counts for the time it covers.

    Args:
        start: When the model's first step begins, before any spin-up: text such as "1999-07-01"
            or "1999-07-01 06:00", or a date.
        step: The time that one model step covers: text such as "45min" or "1D", or a timedelta.
        calendar: Any CF calendar, such as "standard", "noleap" or "360_day".

    Example:
        >>> rain.Problem(..., clock=rain.Clock("1999-07-01", "1D", "noleap"))
    """

    start: Any
    step: Any
    calendar: str = "standard"

    def __post_init__(self) -> None:
        label = _start_label(self.start)
        if label is None or not self.dates.has(label):
            raise RainError(
                f"The clock's start, {self.start!r:.60}, is no date of the {self.dates.name} "
                "calendar. Write it as '1999-07-01' or '1999-07-01 06:00'."
            )
        if not self.step_seconds > 0:
            raise RainError(
                f"The clock's step, {self.step!r:.60}, must be a fixed time above zero, such as "
                "'45min', '1D' or a timedelta. For a step of a month, give '30D' on the 360_day "
                "calendar."
            )

    @cached_property
    def dates(self) -> Calendar:
        """Its calendar."""
        return Calendar.named(self.calendar)

    @cached_property
    def step_seconds(self) -> float:
        """The length of a step."""
        return _step_seconds(self.step)

    @cached_property
    def start_seconds(self) -> float:
        """When its first step begins, on its calendar."""
        label = _start_label(self.start)
        assert label
        return self.dates.seconds(label)

    def seconds_at(self, steps: Any) -> Any:
        """Return the moments at which some numbers of steps have been taken."""
        return self.start_seconds + steps * self.step_seconds

    def steps_at(self, seconds: Any) -> Any:
        """Return the steps taken by some moments. Within a second of a whole number, that."""
        steps = (seconds - self.start_seconds) / self.step_seconds
        rounding = min(1 / self.step_seconds, 1e-3)
        return np.where(abs(steps - np.round(steps)) <= rounding, np.round(steps), steps)

    def label_at(self, steps: float) -> Label:
        """Return the date at which a number of steps have been taken."""
        return self.dates.label(self.seconds_at(steps))


@dataclass(frozen=True)
class SeasonalClock:
    """The time of a model that has seasons but no year, as climlab's have. Step 0 is 1 January."""

    step_seconds: float
    steps_per_year: int
    steps_taken: int = 0  # before RAIN was given the model

    def _clock(self, year: int, seconds: float, calendar: str) -> Clock:
        dates = Calendar.named(calendar)
        start = dates.label(dates.seconds(Label(year)) + self.steps_taken * seconds)
        return Clock(str(start), np.timedelta64(round(seconds * 1e9), "ns"), calendar)

    def in_year(self, year: int) -> Clock:
        """Return the clock by which the model begins in some year."""
        return self._clock(year, self.step_seconds, "proleptic_gregorian")

    def with_equal_years(self, year: int = 1) -> Clock:
        """Return a clock on which each of the model's years is exactly a calendar year."""
        return self._clock(year, 365 * DAY / self.steps_per_year, "noleap")
