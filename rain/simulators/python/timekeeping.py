"""Ask a Python model the time, and tell it the time."""

import math
from typing import Any

from rain.coordinates.calendars import DAY
from rain.coordinates.clock import SeasonalClock


def _steps_per_year(time: dict[str, Any]) -> int:
    """Rounding can give climlab's list of days one more than its year has steps."""
    return min(math.ceil(time["num_steps_per_year"]), len(time["days_of_year"]))


def clock_of(process: Any) -> SeasonalClock | None:
    """Return the clock of a climlab process."""
    time = getattr(process, "time", None)
    if not (isinstance(time, dict) and "days_of_year" in time):
        return None
    steps_per_year = _steps_per_year(time)
    taken = time["years_elapsed"] * steps_per_year + time["day_of_year_index"]
    return SeasonalClock(float(time["timestep"]), steps_per_year, int(taken))


def set_time(process: Any, step: int) -> None:
    """Tell a process, which may have seasons, how many steps it is from its time zero."""
    if hasattr(process, "start_at"):
        process.start_at(step)
    elif isinstance(time := getattr(process, "time", None), dict):  # climlab's
        years, day = divmod(step, _steps_per_year(time))
        days = step * time["timestep"] / DAY
        time.update(steps=step, day_of_year_index=day, years_elapsed=years, days_elapsed=days)
        for child in process.subprocess.values():
            set_time(child, step)
