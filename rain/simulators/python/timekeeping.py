"""Tell a Python model the time."""

from typing import Any

_DAY = 86_400  # s


def set_time(process: Any, step: int) -> None:
    """Tell a process, which may have seasons, how many steps it is from its time zero."""
    if hasattr(process, "start_at"):
        process.start_at(step)
    elif isinstance(time := getattr(process, "time", None), dict):  # climlab's
        years, day = divmod(step, len(time["days_of_year"]))
        days = step * time["timestep"] / _DAY
        time.update(steps=step, day_of_year_index=day, years_elapsed=years, days_elapsed=days)
        for child in process.subprocess.values():
            set_time(child, step)
