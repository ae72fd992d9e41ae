"""Find the stretch of time that each value of a target stands for, on the target's calendar.

Bounds settle it where a file has them. Otherwise it is inferred from the stamps, which are the
dates on the time axis: first as whole calendar months, and then from their spacing.
"""

from dataclasses import replace

import numpy as np

from rain.coordinates.calendars import DAY, Calendar, Label
from rain.coordinates.clock import Clock, duration_text
from rain.observations.grids.times import Times
from rain.observations.matching.findings import Findings
from rain.observations.matching.periods import Periods, from_bounds, in_calendar
from rain.support.arrays import Array
from rain.support.errors import RainError

#: How far through its period a stamp lies.
_STAMP_POSITIONS = {"start": 0.0, "middle": 0.5, "end": 1.0}
_SAY_WHICH = "Give it bounds, or say which, as in rain.Observations(source, stamped='start')."
_SCORED_METHODS = ("mean", "point", "standard_deviation", "variance")


def _of_months(calendar: Calendar, firsts: Array, length: int) -> Periods:
    """Return periods of `length` whole months. `firsts` counts months from January of year 0."""

    def month_starts(months: Array) -> Array:
        return np.array([calendar.seconds(Label(0, int(month) + 1)) for month in months])

    return Periods(calendar, month_starts(firsts), month_starts(firsts + length))


def _month_numbers(labels: list[Label]) -> Array:
    """Return each date's month, counted from January of year 0."""
    return np.array([12 * label.year + label.month - 1 for label in labels])


def _are_month_ends(months: Array, episode: tuple[float, float], clock: Clock) -> bool:
    """Whether stamps on the first of each month fit the model better as ends, as CESM's are."""
    model_start, first, last = _month_numbers([clock.label_at(step) for step in (0, *episode)])
    if months.min() in (model_start, first):
        return False
    is_february_to_january = months.min() % 12 == 1 and months.max() % 12 == 0
    fit_the_episode = months.min() - 1 == first and months.max() == last
    return bool(is_february_to_january or fit_the_episode)


def _likely_stamp(days: Array) -> str:
    """Return where in their months some stamps seem to lie, from their days of the month."""
    if days.max() == 1:
        return "start"
    if days.min() >= 28:
        return "end"
    return "middle"


def _calendar_months(
    times: Times,
    stamped: str | None,
    clock: Clock,
    episode: tuple[float, float],
    findings: Findings,
) -> Periods | None:
    """Return months, seasons or years, if the stamps keep their place in the calendar's months."""
    assert times.stamps is not None
    if np.diff(np.unique(times.stamps)).min(initial=np.inf) < 27 * DAY:
        return None
    labels = times.calendar.labels(times.stamps)
    months = _month_numbers(labels)
    days = np.array([label.day for label in labels])
    apart = np.diff(np.unique(months))
    if len(apart) + 1 < len(np.unique(times.stamps)) or np.ptp(days) > 4:
        return None
    length = int(np.gcd.reduce(apart)) if len(apart) else 1
    # An annual mean is often stamped within a day or two of 1 July.
    is_near_month_edge = days.min() <= 2 or days.min() >= 28
    is_midyear = length == 12 and labels[0].month in (6, 7) and is_near_month_edge
    if stamped is None:
        stamped = _likely_stamp(days)
        if length == 1 and stamped == "start" and _are_month_ends(months, episode, clock):
            stamped = "end"
            findings.cautions.append(
                f"each date is taken as the end of the month before. {_SAY_WHICH}"
            )
        elif length == 1 and stamped == "start" and times.has_lost_bounds:
            findings.cautions.append(
                "it has lost its bounds, and each date is taken as the start of its month. Some "
                "models, such as CESM, stamp the end. Give the whole Dataset, or say which, as in "
                "rain.Observations(source, stamped='end')."
            )
        elif length > 1:
            if is_midyear:
                stamped = "middle"
            # Other spacings are more likely to be chosen months, such as every January.
            is_season_or_year = length == 3 or (
                length == 12 and (stamped != "middle" or is_midyear)
            )
            period = f"{length} months" if is_season_or_year else "one month"
            findings.cautions.append(
                f"its dates are {length} months apart, and each is taken as the {stamped} of "
                f"{period}. {_SAY_WHICH}"
            )
            if not is_season_or_year:
                length = 1
        elif stamped == "start":
            findings.notes.append("each date taken as the start of its month")
    if stamped == "end":
        # A stamp on the first of a month ends the month before.
        last_months = np.where(days == 1, months - 1, months)
        return _of_months(times.calendar, last_months + 1 - length, length)
    if stamped == "middle":
        firsts = months // 12 * 12 if is_midyear else months - length // 2
        return _of_months(times.calendar, firsts, length)
    return _of_months(times.calendar, months, length)


def usual_spacing(stamps: Array) -> float | None:
    """Return the seconds between evenly spaced stamps that may have gaps; or None if uneven."""
    apart = np.diff(np.unique(stamps))
    multiples = apart / apart.min()
    if (abs(multiples - multiples.round()) < 0.01).all():
        return float(apart.sum() / multiples.round().sum())
    usual = float(np.median(apart))
    if np.mean(abs(apart - usual) < 0.01 * usual) >= 0.8:
        return usual
    are_scattered_days = not (apart % DAY).any() and apart.min() < 5 * DAY
    return DAY if are_scattered_days else None


def _even_starts(
    stamps: Array, spacing: float, clock: Clock, episode: tuple[float, float], findings: Findings
) -> Array:
    """Return where evenly spaced periods start, when nothing says how they are stamped."""
    first, last = clock.seconds_at(np.array(episode))
    slack = 0.01 * min(spacing, clock.step_seconds)
    ends_with_episode = abs(stamps.max() - last) < slack
    if abs(stamps.min() - spacing - first) < slack and ends_with_episode:
        findings.cautions.append(
            f"each date is taken as the end of its period, since they then fit the episode. "
            f"{_SAY_WHICH}"
        )
        return stamps - spacing
    is_one_step = abs(spacing - clock.step_seconds) < slack
    if is_one_step and abs(stamps.min() - first) < slack and ends_with_episode:
        findings.cautions.append(
            "its first row is compared with the state after the first step, and its last with "
            "none. If it is the initial state, give rain.Observations(source, stamped='end')."
        )
    divides_a_day = spacing <= DAY and (DAY / spacing).is_integer()
    # The seconds by which the stamps follow the starts of periods that begin with the model's run.
    past_model = (stamps.min() - clock.start_seconds + slack) % spacing - slack
    if abs(past_model) <= slack and (not divides_a_day or is_one_step):
        return stamps
    if divides_a_day:
        return stamps // spacing * spacing
    middle_slack = min(DAY, clock.step_seconds, spacing / 2) / 2 + slack
    if abs(past_model - spacing / 2) <= middle_slack:  # they are stamped at their middles
        return stamps - past_model
    findings.cautions.append(
        f"each date is taken as the start of {duration_text(spacing)}. {_SAY_WHICH}"
    )
    return stamps


def _from_spacing(
    times: Times,
    stamped: str | None,
    clock: Clock,
    episode: tuple[float, float],
    findings: Findings,
) -> Periods:
    """Return periods as long as the stamps are apart, or snapshots if the stamps are uneven."""
    stamps = times.stamps
    assert stamps is not None
    spacing = usual_spacing(stamps)
    if spacing is None:
        findings.cautions.append(
            "its dates are uneven, so each value is taken as a snapshot. If they are means, give "
            "it bounds."
        )
        return Periods(times.calendar, stamps, stamps)
    if stamped:
        starts = stamps - _STAMP_POSITIONS[stamped] * spacing
    else:
        first = np.array([stamps.min()])
        shift = in_calendar(first, times.calendar, clock.dates)[0] - first[0]
        if spacing != DAY and spacing > 1.01 * clock.step_seconds and not times.method:
            findings.cautions.append(
                f"each value is taken as a mean over {duration_text(spacing)}. Give it bounds, or "
                "cell_methods of 'time: mean' or 'time: point'."
            )
        starts = _even_starts(stamps + shift, spacing, clock, episode, findings) - shift
    distinct = np.unique(starts)
    following = np.append(distinct, np.inf)[np.searchsorted(distinct, starts, "right")]
    return Periods(times.calendar, starts, np.minimum(starts + spacing, following))


def _is_daily_cycle(times: Times) -> bool:
    assert times.stamps is not None
    spacing = np.diff(np.unique(times.stamps)).min(initial=np.inf)
    return bool(times.method.endswith("over days") and spacing < DAY)


def periods_of(
    times: Times,
    stamped: str | None,
    clock: Clock,
    episode: tuple[float, float],
    findings: Findings,
) -> Periods | None:
    """Return the periods of dated times, or None for a lone date with no bounds.

    Args:
        times: The target's time axis, which must have stamps.
        stamped: "start", "middle" or "end", if the user has said where the stamps lie.
        clock: The model's clock.
        episode: The model steps at which an episode starts and ends. Where the stamps leave doubt,
            the reading that fits the episode is taken.
        findings: Where to warn of what was assumed.
    """
    assert times.stamps is not None
    if _is_daily_cycle(times):
        raise RainError("it is a mean daily cycle. Repeat it over the model's dates first.")
    if times.method and times.method.split()[0] not in _SCORED_METHODS:
        findings.cautions.append(
            f"each value is a {times.method} over time, and is compared with the model's mean. "
            "Make sure that they are the same thing."
        )
    if times.method == "point":
        return Periods(times.calendar, times.stamps, times.stamps, times.repeats)
    bounded = from_bounds(times)
    if bounded is not None:
        return bounded
    if len(np.unique(times.stamps)) == 1:
        return None
    periods = _calendar_months(times, stamped, clock, episode, findings)
    if periods is None:
        periods = _from_spacing(times, stamped, clock, episode, findings)
    spans_years = times.bounds is not None and np.ptp(times.bounds, axis=1).min() > 367 * DAY
    return replace(periods, repeats=times.repeats or bool(spans_years))


def own_periods(times: Times) -> Periods:
    """Return the periods of dated times with no model to go by.

    A lone date is an instant, and so is each hour of a mean daily cycle.
    """
    assert times.stamps is not None
    instants = Periods(times.calendar, times.stamps, times.stamps)
    if _is_daily_cycle(times):
        return instants
    any_clock = Clock("2001", "1D", times.calendar.name)
    return periods_of(times, None, any_clock, (0, 1), Findings("")) or instants
