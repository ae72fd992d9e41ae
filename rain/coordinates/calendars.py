"""Moments on CF's calendars, held as seconds since 1970 began on that calendar."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rain.support.arrays import Array
from rain.support.errors import unknown

HOUR = 3600.0  # s
DAY = 24 * HOUR
EPOCH = "seconds since 1970-01-01"
_YEAR_DAYS = {
    "standard": 365.2425,
    "proleptic_gregorian": 365.2425,
    "julian": 365.25,
    "noleap": 365,
    "all_leap": 366,
    "360_day": 360,
}
_OTHER_NAMES = {
    "gregorian": "standard",
    "utc": "standard",
    "tai": "standard",
    "365_day": "noleap",
    "no_leap": "noleap",
    "366_day": "all_leap",
}


class Label(NamedTuple):
    """What a calendar calls a moment. A month above 12 lies in a later year."""

    year: int
    month: int = 1
    day: int = 1
    second: float = 0.0

    @property
    def starts_month(self) -> bool:
        """Whether it is midnight on the first of a month."""
        return self.day == 1 and self.second < 1

    def __str__(self) -> str:
        date = f"{self.year:04}-{self.month:02}-{self.day:02}"
        hours, minutes = divmod(int(self.second // 60), 60)
        return f"{date} {hours:02}:{minutes:02}" if hours or minutes else date


def label_of(date: Any) -> Label:
    """Return the label of a date from cftime, pandas or the standard library."""
    clock = [getattr(date, part, 0) for part in ("hour", "minute", "second", "microsecond")]
    second = clock[0] * HOUR + clock[1] * 60 + clock[2] + clock[3] / 1e6
    return Label(date.year, date.month, date.day, second)


@lru_cache(maxsize=65536)
def _day_number(calendar: str, year: int, month: int, day: int) -> int | None:
    """Return the days since 1970 began, or None for a date that the calendar lacks."""
    import cftime

    with warnings.catch_warnings(action="ignore"):  # of year 0, which CF leaves undefined
        try:
            date = cftime.datetime(year, month, day, calendar=calendar, has_year_zero=True)
        except ValueError:
            return None
        epoch = cftime.datetime(1970, 1, 1, calendar=calendar, has_year_zero=True)
    return int(date.toordinal() - epoch.toordinal())


@dataclass(frozen=True)
class Calendar:
    """One of CF's calendars. Make it with `named`."""

    name: str

    @classmethod
    def named(cls, name: object) -> "Calendar":
        """Return the calendar that goes by any of its names."""
        text = str(name).strip().lower()
        text = _OTHER_NAMES.get(text, text)
        if text not in _YEAR_DAYS:
            raise unknown("calendar", name, [*_YEAR_DAYS, *_OTHER_NAMES])
        return cls(text)

    @property
    def year(self) -> float:
        """The seconds in a mean year."""
        return _YEAR_DAYS[self.name] * DAY

    def has(self, label: Label) -> bool:
        """Whether there is such a date."""
        return _day_number(self.name, label.year, label.month, label.day) is not None

    def seconds(self, label: Label) -> float:
        """Return a moment. A day that this calendar lacks is taken as the next month's start."""
        years, month = divmod(label.month - 1, 12)
        days = _day_number(self.name, label.year + years, month + 1, label.day)
        if days is None:
            return self.seconds(Label(label.year, label.month + 1))
        return days * DAY + label.second

    def labels(self, seconds: Array) -> list[Label]:
        """Return what some moments are called, to the nearest second."""
        import cftime

        days, rests = np.divmod(np.round(np.ravel(seconds)), DAY)
        distinct, place = np.unique(days, return_inverse=True)
        with warnings.catch_warnings(action="ignore"):
            dates = cftime.num2date(
                distinct, "days since 1970-01-01", self.name, has_year_zero=True
            )
        return [
            Label(dates[index].year, dates[index].month, dates[index].day, rest)
            for index, rest in zip(place.tolist(), rests.tolist(), strict=True)
        ]

    def label(self, seconds: float) -> Label:
        """Return what one moment is called."""
        return self.labels(np.array([seconds]))[0]
