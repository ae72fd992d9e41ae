"""Clocks, which give the date at which each step of a model begins and ends."""

import datetime
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rain.coordinates.calendars import DAY, HOUR, Calendar, Label, label_of
from rain.support.errors import RainError

# A year, then as many as are given of the month, day, hour, minute and second.
_DATE = re.compile(
    r"(\d{1,6})(?:-(\d\d?)(?:-(\d\d?)(?:[ T](\d\d?)(?::(\d\d)(?::(\d\d(?:\.\d*)?))?)?Z?)?)?)?"
)


def _start_label(start: Any) -> Label | None:
    """Return a clock's start as a date in UTC, or None if it cannot be read as a date."""
    if getattr(start, "tzinfo", None):
        start = start.astimezone(datetime.UTC)
    if isinstance(getattr(start, "year", None), int):
        return label_of(start)
    if not isinstance(start, str | np.datetime64):
        return None
    found = _DATE.fullmatch(str(start).strip())
    if not found:
        return None
    year, month, day = (int(part or 1) for part in found.groups()[:3])
    hour, minute, second = (float(part or 0) for part in found.groups()[3:])
    if hour >= 24 or minute >= 60 or second >= 60:
        return None
    return Label(year, month, day, hour * HOUR + minute * 60 + second)


def _as_pandas_spells_it(duration: str) -> str:
    """Rewrite common ways to give a duration, such as "D", "6H" and "1d", for `pd.Timedelta`."""
    # A bare unit means one of it. A leading P is left alone, as it starts ISO 8601's "P1D".
    text = re.sub(r"^(?=[A-OQ-Za-z])", "1", duration.strip())
    text = re.sub(r"(?<=[\d ])d$", "D", text)
    return re.sub(r"^([\d. ]+)H$", r"\1h", text)


def _step_seconds(step: Any) -> float:
    """Return the length of a step in seconds, or NaN if it is not a fixed length of time."""
    import pandas as pd

    if isinstance(step, str):
        step = _as_pandas_spells_it(step)
        has_unit = re.search(r"[A-Za-z:]", step)
        is_months_or_years = re.search(r"\d ?(M|MS|ME|Y)$", step)
        if not has_unit or is_months_or_years:
            return np.nan  # pandas would read "30" as nanoseconds, and "1MS" as a millisecond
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
            unit = name if seconds == size else f"{name}s"
            return f"{seconds / size:.4g} {unit}"
    return f"{seconds:.4g} s"


@dataclass(frozen=True)
class Clock:
    """The dates of a model's steps, by which RAIN matches the model to dated observations.

    Give a clock to `rain.Problem` or `rain.Program` as `clock`. The state after a step stands for
    the whole of the time that the step covers.

    Args:
        start: When the model's first step begins, before any spin-up. Give text such as
            `"1999-07-01"` or `"1999-07-01 06:00"`, or a date from the standard library, NumPy,
            pandas or cftime. A date with a time zone is converted to UTC.
        step: The time that one model step covers. Give text such as `"45min"` or `"1D"`, or a
            timedelta. The length must be fixed, so for monthly steps give `"30D"` on the
            `"360_day"` calendar.
        calendar: The model's calendar, named as in the CF conventions: `"standard"`,
            `"proleptic_gregorian"`, `"julian"`, `"noleap"`, `"all_leap"` or `"360_day"`.

    Raises:
        RainError: If the calendar is unknown, `start` is not a date on it, or `step` is not a
            fixed time above zero.

    Example:
        A model that starts on 1 July 1999 takes 32 steps a day:

        >>> import rain
        >>> clock = rain.Clock("1999-07-01", "45min", calendar="noleap")
        >>> clock.step_seconds
        2700.0
        >>> print(clock.label_at(48))
        1999-07-02 12:00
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
        """The calendar, as an object that converts between dates and seconds since 1970."""
        return Calendar.named(self.calendar)

    @cached_property
    def step_seconds(self) -> float:
        """The length of one step, in seconds."""
        return _step_seconds(self.step)

    @cached_property
    def start_seconds(self) -> float:
        """When the first step begins, in seconds since 1970 on the clock's calendar."""
        label = _start_label(self.start)
        assert label
        return self.dates.seconds(label)

    def seconds_at(self, steps: Any) -> Any:
        """Return the time after a number of steps.

        Args:
            steps: The steps taken since `start`, as a number or an array.

        Returns:
            Seconds since 1970 on the clock's calendar, in the shape of `steps`.
        """
        return self.start_seconds + steps * self.step_seconds

    def steps_at(self, seconds: Any) -> Any:
        """Return how many steps the model has taken by a given time.

        Args:
            seconds: Seconds since 1970 on the clock's calendar, as a number or an array.

        Returns:
            The steps since `start`, which may be fractional. A time that is within both a second
            and a thousandth of a step of a step's end gives a whole number.
        """
        steps = (seconds - self.start_seconds) / self.step_seconds
        nearest = np.round(steps)
        tolerance = min(1 / self.step_seconds, 1e-3)  # steps
        return np.where(abs(steps - nearest) <= tolerance, nearest, steps)

    def label_at(self, steps: float) -> Label:
        """Return the date after a number of steps.

        Args:
            steps: The steps taken since `start`.

        Returns:
            A named tuple of `year`, `month`, `day` and `second` since midnight. It prints as a
            date.
        """
        return self.dates.label(self.seconds_at(steps))


@dataclass(frozen=True)
class SeasonalClock:
    """The time of a model that has seasons but is in no particular year, such as climlab's.

    Step 0 begins on 1 January.
    """

    step_seconds: float
    steps_per_year: int
    steps_taken: int = 0  # before RAIN was given the model

    def _clock(self, year: int, step_seconds: float, calendar: str) -> Clock:
        """Return a clock that starts in `year`, after the steps that were already taken."""
        dates = Calendar.named(calendar)
        new_year = dates.seconds(Label(year))
        start = dates.label(new_year + self.steps_taken * step_seconds)
        step = np.timedelta64(round(step_seconds * 1e9), "ns")
        return Clock(str(start), step, calendar)

    def in_year(self, year: int) -> Clock:
        """Return a clock with the model's own step, on which step 0 begins the given year."""
        return self._clock(year, self.step_seconds, "proleptic_gregorian")

    def with_equal_years(self, year: int = 1) -> Clock:
        """Return a clock on which each of the model's years is exactly a calendar year."""
        return self._clock(year, 365 * DAY / self.steps_per_year, "noleap")
