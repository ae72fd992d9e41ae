"""`rain.Clock` takes each usual form of a date, a step and a calendar, and refuses the rest."""

import datetime

import cftime
import numpy as np
import pandas as pd
import pytest

import rain


@pytest.mark.parametrize(
    ("calendar", "date"),
    [
        ("standard", "2000-03-01"),
        ("gregorian", "2000-03-01"),
        ("proleptic_gregorian", "2000-03-01"),
        ("julian", "2000-03-01"),
        ("noleap", "2000-03-02"),
        ("365_day", "2000-03-02"),
        ("all_leap", "2000-03-01"),
        ("366_day", "2000-03-01"),
        ("360_day", "2000-03-01"),
    ],
)
def test_sixty_days_after_new_year(calendar, date):
    assert str(rain.Clock("2000-01-01", "45min", calendar).label_at(60 * 32)) == date


@pytest.mark.parametrize(
    "step",
    [
        "6h",
        "6H",
        "6 hours",
        "360min",
        "0.25D",
        "PT6H",
        datetime.timedelta(hours=6),
        np.timedelta64(6, "h"),
        pd.Timedelta("6h"),
    ],
)
def test_forms_of_a_step(step):
    assert rain.Clock("2000", step).step_seconds == 21_600


@pytest.mark.parametrize(
    "start",
    [
        "1999-07-01 06:00",
        "1999-7-1T06:00:00Z",
        datetime.datetime(1999, 7, 1, 6),
        np.datetime64("1999-07-01T06:00:00.000000000"),
        pd.Timestamp("1999-07-01 08:00+02:00"),
        cftime.DatetimeNoLeap(1999, 7, 1, 6),
    ],
)
def test_forms_of_a_start(start):
    assert str(rain.Clock(start, "1D", "noleap").label_at(0)) == "1999-07-01 06:00"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("2001-02-29", "1D"), "no date of the standard calendar"),
        (("July", "1D"), "Write it as"),
        (("2001", 3600), "fixed time"),
        (("2001", "3600"), "fixed time"),
        (("2001", "1M"), "360_day"),
        (("2001", "1MS"), "360_day"),
        (("2001", "-1D"), "above zero"),
        (("2001", "1D", "nolep"), "Did you mean 'noleap'"),
    ],
)
def test_a_clock_that_makes_no_sense_is_refused(arguments, message):
    with pytest.raises(rain.RainError, match=message):
        rain.Clock(*arguments)
