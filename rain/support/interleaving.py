"""Let several programs work at once, from one thread.

Each piece of work is a generator, which yields wherever its program may be busy.
"""

from collections.abc import Generator, Iterable, Iterator
from itertools import zip_longest
from typing import Any, TypeVar

ResultT = TypeVar("ResultT")

#: A generator that yields wherever its model may be busy, so that other models can run meanwhile.
Work = Iterator[None]


def interleave(work: Iterable[Work]) -> None:
    """Advance several generators in turn until all are done, so that their models overlap."""
    for _ in zip_longest(*work):
        pass


def in_turn(work: Iterable[Generator[None, None, ResultT]]) -> Generator[None, None, list[ResultT]]:
    """Do as `interleave` does, but yield after each round, and return the results in order."""
    results = {}

    def noting_result(place: int, piece: Generator[None, None, ResultT]) -> Work:
        results[place] = yield from piece

    for _ in zip_longest(*(noting_result(place, piece) for place, piece in enumerate(work))):
        yield
    return [results[place] for place in sorted(results)]


def to_the_end(work: Generator[Any, None, ResultT]) -> ResultT:
    """Do all of one piece of work, and return its result."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value
