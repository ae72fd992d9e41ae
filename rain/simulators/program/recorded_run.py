"""One run of a program, which is played from a recording for as long as its actions match one."""

import time
from collections.abc import Callable, Generator

import numpy as np

from rain.simulators.program.recordings import LARGEST_BYTES, Shelf, Tape
from rain.simulators.program.remote_run import PlacedRun
from rain.simulators.program.run import Ending, ProgramError, ProgramRun
from rain.support.arrays import Array
from rain.support.files import contents_digest

_DIGEST_LENGTH = 24


def _stretch_digest(action: Array, steps: int) -> str:
    return contents_digest(f"{steps} ".encode() + action.astype(float).tobytes())[:_DIGEST_LENGTH]


class RecordedRun:
    """`start` is called only once no recording will do. With no `shelf`, that is at once."""

    def __init__(
        self, start: Callable[[], ProgramRun | PlacedRun], steps: int, shelf: Shelf | None
    ) -> None:
        #: What the program did after its last step, once it has taken that.
        self.ending: Ending | None = None
        #: The time that the program took, when it really ran.
        self.seconds = 0.0
        self._start = start
        self._steps_left = steps
        self._shelf = shelf
        self._matching = shelf.recordings() if shelf else []
        self._played: list[tuple[Array, int]] = []  # from a recording: each action and its steps
        self._latest: Array | None = None
        self._tape: Tape | None = None
        self._live: ProgramRun | PlacedRun | None = None
        if not self._matching:
            self._begin_live()

    def _begin_live(self) -> None:
        self._began = time.perf_counter()
        self._live = self._start()
        self._tape = Tape([]) if self._shelf and self._shelf.can_add else None

    def latest(self) -> Array:
        """Return what the latest call sent."""
        if self._latest is None:
            live = self._live
            self._latest = live.latest() if live else self._matching[0].call(len(self._played))
            if self._tape and not self._tape.calls:
                self._tape.calls.append(self._latest)
        return self._latest

    def total_over(self, action: Array, steps: int) -> Generator[None, None, Array]:
        """Hold an action for some steps, and return the sum of what their calls sent."""
        self._steps_left -= steps
        if self._live is None:
            total = self._replayed(action, steps)
            if total is not None:
                return total
            yield from self._catch_up()
        return (yield from self._stepped_live(action, steps, is_last=self._steps_left <= 0))

    def _replayed(self, action: Array, steps: int) -> Array | None:
        place = len(self._played)
        wanted = [_stretch_digest(action, steps)]
        matching = [each for each in self._matching if each.stretches[place : place + 1] == wanted]
        if not matching:
            return None
        self._matching = matching
        recording = matching[0]
        self.seconds = recording.seconds
        if place + 1 == len(recording.stretches):
            self.close()
        total = recording.total(place)
        self._played.append((action, steps))
        self._latest = None
        if self._steps_left <= 0:
            self.ending = recording.ending()
        return total

    def _catch_up(self) -> Generator[None, None, None]:
        """Start the program, and bring it to where the recordings left off."""
        recorded = self.latest()
        self._latest = None
        self._begin_live()
        yield
        for action, steps in self._played:
            yield from self._stepped_live(action, steps, is_last=False)
        if not np.array_equal(self.latest(), recorded, equal_nan=True):
            self._tape = None
            self.close()
            raise ProgramError(
                "it did not repeat the start of an earlier episode. Seed any random numbers with "
                "rain_seed(), and do not change the program while RAIN runs"
            )

    def _stepped_live(
        self, action: Array, steps: int, is_last: bool
    ) -> Generator[None, None, Array]:
        assert self._live
        self.latest()
        tape = self._tape
        try:
            total, self._latest = yield from self._live.total_over(action, steps)
            if is_last:
                self.ending = yield from self._live.finish()
        except ProgramError as error:
            if tape:
                tape.stretches.append(_stretch_digest(action, steps))
                tape.failure = error
            self.close()
            raise
        finally:
            self.seconds = time.perf_counter() - self._began
        if tape:
            tape.stretches.append(_stretch_digest(action, steps))
            tape.totals.append(total)
            tape.calls.append(self._latest)
            if (1 if steps == 1 else 2) * len(tape.totals) * total.nbytes > LARGEST_BYTES:
                self._tape = None
        if is_last:
            self.close()
        return total

    def close(self) -> None:
        """End the program if it is running, and keep what is worth keeping."""
        if self._live:
            self._live.close()
        elif self._shelf and self._matching and self._shelf.can_add:
            self._shelf.note_use(self._matching[0].folder)
        tape = self._tape
        self._tape = None
        if tape and tape.calls and self._shelf and (self.ending or self._shelf.is_for_trials):
            tape.ending = self.ending or Ending()
            tape.seconds = self.seconds
            self._shelf.add(tape)
