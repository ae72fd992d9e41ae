"""Convert between dates and moments on any calendar of the CF conventions.

A moment is a number of seconds since the start of 1970 on its own calendar. Moments on different
calendars therefore cannot be compared, except through their dates, which a `Label` holds.
"""

import re
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rain.support.arrays import Array
from rain.support.errors import unknown_name_error

HOUR = 3600.0  # s
DAY = 24 * HOUR
EPOCH = "seconds since 1970-01-01"
_DAYS_PER_YEAR = {
    "standard": 365.2425,
    "proleptic_gregorian": 365.2425,
    "julian": 365.25,
    "noleap": 365,
    "all_leap": 366,
    "360_day": 360,
}
_ALIASES = {
    "gregorian": "standard",
    "utc": "standard",
    "tai": "standard",
    "365_day": "noleap",
    "no_leap": "noleap",
    "366_day": "all_leap",
}


class Label(NamedTuple):
    """A date and a time of day, on no particular calendar. Month 13 is the next January."""

    year: int
    month: int = 1
    day: int = 1
    second: float = 0.0  # since midnight

    @property
    def starts_month(self) -> bool:
        """Whether this date is midnight on the first day of a month."""
        return self.day == 1 and self.second < 1

    def __str__(self) -> str:
        date = f"{self.year:04}-{self.month:02}-{self.day:02}"
        hours, minutes = divmod(int(self.second // 60), 60)
        return f"{date} {hours:02}:{minutes:02}" if hours or minutes else date


def label_of(date: Any) -> Label:
    """Return the label of a date from cftime, pandas or the standard library."""
    hour, minute, second, microsecond = (
        getattr(date, part, 0) for part in ("hour", "minute", "second", "microsecond")
    )
    since_midnight = hour * HOUR + minute * 60 + second + microsecond / 1e6
    return Label(date.year, date.month, date.day, since_midnight)


@lru_cache(maxsize=65536)
def _day_number(calendar: str, year: int, month: int, day: int) -> int | None:
    """Return the days since 1970 began, or None for a date that the calendar lacks."""
    import cftime

    with warnings.catch_warnings(action="ignore"):  # cftime warns that CF has no year 0
        try:
            date = cftime.datetime(year, month, day, calendar=calendar, has_year_zero=True)
        except ValueError:
            return None
        epoch = cftime.datetime(1970, 1, 1, calendar=calendar, has_year_zero=True)
    return int(date.toordinal() - epoch.toordinal())


@dataclass(frozen=True)
class Calendar:
    """A calendar of the CF conventions. `Calendar.named` makes one, and checks the name."""

    name: str

    @classmethod
    def named(cls, name: object) -> "Calendar":
        """Return the calendar with this name or alias, such as "noleap" or "365_day"."""
        text = re.sub(r"[- ]", "_", str(name).strip().lower())
        text = re.sub(r"^(36[056])(_?d(ays?)?)?$", r"\1_day", text)
        text = _ALIASES.get(text, text)
        if text not in _DAYS_PER_YEAR:
            raise unknown_name_error("calendar", name, [*_DAYS_PER_YEAR, *_ALIASES])
        return cls(text)

    @property
    def year(self) -> float:
        """The length of a mean year, in seconds."""
        return _DAYS_PER_YEAR[self.name] * DAY

    def has(self, label: Label) -> bool:
        """Return whether a date exists on this calendar."""
        return _day_number(self.name, label.year, label.month, label.day) is not None

    def seconds(self, label: Label) -> float:
        """Return a date as seconds since 1970.

        A day that this calendar lacks, such as 30 February, becomes the start of the next month.
        """
        extra_years, month_index = divmod(label.month - 1, 12)
        days = _day_number(self.name, label.year + extra_years, month_index + 1, label.day)
        if days is None:
            return self.seconds(Label(label.year, label.month + 1))
        return days * DAY + label.second

    def labels(self, seconds: Array) -> list[Label]:
        """Return the date of each moment, to the nearest second."""
        import cftime

        days, times_of_day = np.divmod(np.round(np.ravel(seconds)), DAY)
        # cftime is slow, so each day is converted only once.
        distinct_days, day_indices = np.unique(days, return_inverse=True)
        with warnings.catch_warnings(action="ignore"):
            dates = cftime.num2date(
                distinct_days, "days since 1970-01-01", self.name, has_year_zero=True
            )
        labels = []
        for index, time_of_day in zip(day_indices.tolist(), times_of_day.tolist(), strict=True):
            date = dates[index]
            labels.append(Label(date.year, date.month, date.day, time_of_day))
        return labels

    def label(self, seconds: float) -> Label:
        """Return the date of one moment, to the nearest second."""
        return self.labels(np.array([seconds]))[0]
