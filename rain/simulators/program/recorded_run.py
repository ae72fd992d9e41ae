"""Replay a run of a program from a recording, and start the program only when that fails."""

import time
from collections.abc import Callable, Generator

import numpy as np

from rain.simulators.program.recordings import DraftRecording, RecordingStore
from rain.simulators.program.remote_run import RemoteRun
from rain.simulators.program.run import Ending, ProgramError, ProgramRun
from rain.support.arrays import Array
from rain.support.files import contents_digest

_DIGEST_LENGTH = 24


def _stretch_digest(action: Array, steps: int) -> str:
    """Return the name by which a recording knows `steps` model steps under `action`."""
    return contents_digest(f"{steps} ".encode() + action.astype(float).tobytes())[:_DIGEST_LENGTH]


class RecordedRun:
    """One run of a program, which is replayed for as long as its actions match a recording's.

    At the first action that no recording has, the program is started and taken through the actions
    so far. From then on it runs live, and may be recorded in its turn.

    Args:
        start: Starts the real program.
        steps: The model steps that the run is to take.
        store: The recordings that began as this run does. With None, the program starts at once and
            is not recorded.
    """

    def __init__(
        self, start: Callable[[], ProgramRun | RemoteRun], steps: int, store: RecordingStore | None
    ) -> None:
        #: What the program did after its last step, once it has taken that.
        self.ending: Ending | None = None
        #: The time that the program took, when it really ran.
        self.seconds = 0.0
        self._start = start
        self._steps_left = steps
        self._store = store
        self._matching = store.recordings() if store else []
        self._played: list[tuple[Array, int]] = []  # from a recording: each action and its steps
        self._latest: Array | None = None
        self._draft: DraftRecording | None = None
        self._live: ProgramRun | RemoteRun | None = None
        if not self._matching:
            self._begin_live()

    def _begin_live(self) -> None:
        self._began = time.perf_counter()
        self._live = self._start()
        self._draft = DraftRecording() if self._store and self._store.can_add else None

    def latest(self) -> Array:
        """Return what the latest call sent."""
        if self._latest is None:
            if self._live:
                self._latest = self._live.latest()
            else:
                self._latest = self._matching[0].call(len(self._played))
            if self._draft and not self._draft.calls:
                self._draft.calls.append(self._latest)
        return self._latest

    def total_over(self, action: Array, steps: int) -> Generator[None, None, Array]:
        """Hold an action for some steps, and return the sum of what their calls sent."""
        self._steps_left -= steps
        if self._live is None:
            total = self._replay(action, steps)
            if total is not None:
                return total
            yield from self._catch_up()
        return (yield from self._step_live(action, steps, is_last=self._steps_left <= 0))

    def _replay(self, action: Array, steps: int) -> Array | None:
        """Return the next stretch's total from a recording, or None if no recording has it."""
        index = len(self._played)
        wanted = _stretch_digest(action, steps)
        matching = [
            recording
            for recording in self._matching
            if index < len(recording.stretches) and recording.stretches[index] == wanted
        ]
        if not matching:
            return None
        self._matching = matching
        recording = matching[0]
        self.seconds = recording.seconds
        if index + 1 == len(recording.stretches):
            self.close()
        total = recording.total(index)
        if index and recording.stretches[index - 1] == wanted:
            action = self._played[-1][0]  # the same, which need not be kept twice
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
            yield from self._step_live(action, steps, is_last=False)
        if not np.array_equal(self.latest(), recorded, equal_nan=True):
            self._draft = None
            self.close()
            raise ProgramError(
                "it did not repeat the start of an earlier episode. Seed any random numbers with "
                "rain_seed(), and do not change the program while RAIN runs"
            )

    def _step_live(self, action: Array, steps: int, is_last: bool) -> Generator[None, None, Array]:
        """Take a stretch in the real program, and add it to the recording if one is being made."""
        assert self._live
        self.latest()
        draft = self._draft
        try:
            total, self._latest = yield from self._live.total_over(action, steps)
            if is_last:
                self.ending = yield from self._live.finish()
        except ProgramError as error:
            if draft:
                draft.stretches.append(_stretch_digest(action, steps))
                draft.failure = error
            self.close()
            raise
        finally:
            self.seconds = time.perf_counter() - self._began
        if draft and not draft.add(_stretch_digest(action, steps), total, self._latest):
            draft.close()
            self._draft = None
        if is_last:
            self.close()
        return total

    def close(self) -> None:
        """End the program if it is running, and save the recording of a finished run or a trial."""
        if self._live:
            self._live.close()
        elif self._store and self._matching and self._store.can_add:
            self._store.note_use(self._matching[0].folder)
        draft = self._draft
        self._draft = None
        if draft and draft.calls and self._store and (self.ending or self._store.is_for_trials):
            draft.ending = self.ending or Ending()
            draft.seconds = self.seconds
            self._store.add(draft)
        if draft:
            draft.close()
