"""Read a climlab model's clock, and set a model's time for the start of a hindcast."""

import math
from typing import Any

from rain.coordinates.calendars import DAY
from rain.coordinates.clock import SeasonalClock


def _steps_per_year(time: dict[str, Any]) -> int:
    """Return the steps in climlab's year. Rounding can put one too many in its list of days."""
    return min(math.ceil(time["num_steps_per_year"]), len(time["days_of_year"]))


def clock_of(process: Any) -> SeasonalClock | None:
    """Return the clock of a climlab process, or None for any other kind of model."""
    time = getattr(process, "time", None)
    if not (isinstance(time, dict) and "days_of_year" in time):
        return None
    steps_per_year = _steps_per_year(time)
    taken = time["years_elapsed"] * steps_per_year + time["day_of_year_index"]
    return SeasonalClock(float(time["timestep"]), steps_per_year, int(taken))


def set_time(process: Any, step: int) -> None:
    """Put a model's seasons where they are `step` model steps after its time zero.

    This calls the model's own `start_at` if it has one, and otherwise sets climlab's clock.
    """
    if hasattr(process, "start_at"):
        process.start_at(step)
        return
    time = getattr(process, "time", None)
    if isinstance(time, dict):
        years, step_in_year = divmod(step, _steps_per_year(time))
        days = step * time["timestep"] / DAY
        time.update(
            steps=step, day_of_year_index=step_in_year, years_elapsed=years, days_elapsed=days
        )
        for child in process.subprocess.values():
            set_time(child, step)
