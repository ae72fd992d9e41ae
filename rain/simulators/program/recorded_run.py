"""One run of a program, which is played from a recording for as long as its actions match one."""

import hashlib
from collections.abc import Callable, Generator

import numpy as np

from rain.simulators.program.recordings import LARGEST_BYTES, Recording, Shelf
from rain.simulators.program.simulator import ProgramRun
from rain.support.arrays import Array
from rain.support.errors import SessionError
from rain.support.files import digest


def _stretch_digest(action: Array, steps: int) -> str:
    return hashlib.sha256(f"{steps} ".encode() + action.astype(float).tobytes()).hexdigest()[:24]


class RecordedRun:
    """It has the methods of a `ProgramRun`. With no `shelf`, nothing is looked up or kept."""

    def __init__(
        self,
        start: Callable[[], ProgramRun],
        steps: int,
        read_restart: Callable[..., dict[str, bytes]],
        shelf: Shelf | None,
    ) -> None:
        self._start = start
        self._steps_left = steps
        self._read_restart = read_restart
        self._shelf = shelf
        self._matching = shelf.recordings() if shelf else {}
        self._live = None if self._matching else start()
        self._played: list[tuple[Array, int]] = []  # from a recording: each action and its steps
        self._stretches: list[str] = []
        self._totals: list[Array] = []
        self._calls: list[Array] = []
        self._restart_files: dict[str, bytes] | SessionError | None = None

    @property
    def has_taken_its_steps(self) -> bool:
        """Whether it has taken all the steps that it was told to."""
        return self._steps_left <= 0

    @property
    def _recording(self) -> Recording:
        return next(iter(self._matching.values()))

    def latest(self) -> Array:
        """Return what the latest call sent."""
        if self._live:
            return self._live.latest()
        return np.array(self._recording.calls[len(self._played)], float)

    def _stepped_live(self, action: Array, steps: int) -> Generator[None, None, Array]:
        assert self._live
        if self._shelf and not self._calls:
            self._calls.append(self._live.latest())
        total = yield from self._live.total_over(action, steps)
        if self._shelf:
            self._stretches.append(_stretch_digest(action, steps))
            self._totals.append(total)
            self._calls.append(self._live.latest())
            if 2 * len(self._totals) * total.nbytes > LARGEST_BYTES:
                self._stop_recording()
        return total

    def _stop_recording(self) -> None:
        self._shelf = None
        self._totals = []
        self._calls = []

    def total_over(self, action: Array, steps: int) -> Generator[None, None, Array]:
        """Hold an action for some steps, and return the sum of what their calls sent."""
        self._steps_left -= steps
        if self._live is None:
            place = len(self._played)
            wanted = _stretch_digest(action, steps)
            recordings = self._matching.items()
            self._matching = {at: x for at, x in recordings if x.stretches[place] == wanted}
            if self._matching:
                self._played.append((action, steps))
                if self.has_taken_its_steps:
                    Shelf.note_use(next(iter(self._matching)))
                    self._restart_files = self._recording.restart_files
                return np.array(self._recording.totals[place])
            self._live = self._start()
            for earlier in self._played:
                yield from self._stepped_live(*earlier)
        total = yield from self._stepped_live(action, steps)
        if self.has_taken_its_steps:
            self._finish()
        return total

    def _finish(self) -> None:
        assert self._live
        try:
            self._restart_files = self._live.finish(self._read_restart)
        except SessionError as error:  # it matters only if the run is to go on
            self._restart_files = error
            return
        if self._shelf:
            recording = Recording(self._stretches, self._totals, self._calls, self._restart_files)
            self._shelf.add(digest(self._stretches), recording)
        self._stop_recording()

    def restart_files(self) -> dict[str, bytes]:
        """Return what it wrote after its last step."""
        assert self._restart_files is not None
        if isinstance(self._restart_files, SessionError):
            raise self._restart_files
        return self._restart_files

    def close(self) -> None:
        """End the program, if it is running."""
        if self._live:
            self._live.close()
