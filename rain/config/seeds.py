"""Read and write lists of seeds, such as "1-3,7"."""

import re
from collections import Counter
from typing import Any

MAX_SEEDS = 1000
_SEED_OR_RANGE = re.compile(r"\s*(?P<first>\d{1,9})\s*(?:-\s*(?P<last>\d{1,9})\s*)?", re.ASCII)


def _seed_range(text: str) -> range:
    """Return the seeds that "3" or "1-10" stands for. The range is empty if the text is invalid."""
    found = _SEED_OR_RANGE.fullmatch(text)
    if not found:
        return range(0)
    first = int(found["first"])
    last = int(found["last"]) if found["last"] else first
    return range(first, last + 1)


def parse_seeds(given: Any) -> tuple[int, ...]:
    """Return the seeds that 3, "1-10", "1,4,7" or a list of such stands for."""
    parts = given if isinstance(given, list | tuple | range) else str(given).split(",")
    seeds: list[int] = []
    for part in parts:
        span = _seed_range(str(part))
        if not span:
            raise ValueError(f"{given!r} is not a list of seeds. Write 3, or 1-10, or 1,4,7.")
        if len(seeds) + len(span) > MAX_SEEDS:
            raise ValueError(f"the limit is {MAX_SEEDS} seeds in one run. Split them up.")
        seeds += span
    if not seeds:
        raise ValueError("give at least one seed.")
    if repeated := [seed for seed, count in Counter(seeds).items() if count > 1]:
        raise ValueError(f"seed {repeated[0]} is given twice. Remove one.")
    return tuple(seeds)


def format_seeds(seeds: tuple[int, ...]) -> str:
    """Return seeds as text that `parse_seeds` reads, such as "1-3,7"."""
    stretches: list[list[int]] = []  # of consecutive seeds
    for seed in seeds:
        if stretches and seed == stretches[-1][-1] + 1:
            stretches[-1].append(seed)
        else:
            stretches.append([seed])
    return ",".join(
        str(stretch[0]) if len(stretch) == 1 else f"{stretch[0]}-{stretch[-1]}"
        for stretch in stretches
    )
