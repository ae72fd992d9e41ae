"""RAIN's end of the named pipes. The other is in policies/exporters/templates.

Each process that calls writes a greeting to "hello", waits for "ready" to open, then opens
"up<rank>" and "down<rank>". From protocol 2 on, it first says whether the program has asked for its
number of steps, and gives any numbers that its points have. A call writes its sizes and its
observation, and reads the parameters. Integers are int32 and values float64, in whichever byte
order the greeting shows. Under --mpi one rank calls for all of them, as if it were alone.
"""

import fcntl
import os
import select
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rain.support.arrays import Array
from rain.support.errors import SessionError

MAGIC = 0x5241494E
PROTOCOL = 2
#: POSIX delivers 512 bytes whole, and Fortran may take a shorter delivery for the end of the file.
VALUES_A_READ = 64
USE_CHUNKS = (
    "Each call of rain_step is a whole time step, so hand over chunks of columns with rain_put"
)
_WHOLE_BYTES = select.PIPE_BUF // (8 * VALUES_A_READ) * 8 * VALUES_A_READ  # on this system
_USE_MPI = "use rain export --format coupler --mpi, and give rain_step a communicator"
_GREETING = "5i"  # magic, protocol, rank, ranks, and whether the call has points
_SIZES = 4  # inputs and their points, parameters and their points; -1 points for a whole state
_POLL_MS = 20
_PRIVATE = 0o600
_CAPACITY = 2**20  # bytes; with less room than a call needs, the two ends must take turns


@dataclass
class _Rank:
    up: int
    down: int
    sizes: tuple[int, ...] = ()
    numbers: Array | None = None  # the model's own, for its points


class Pipes:
    """`check` is called while nothing comes, and raises once nothing will."""

    def __init__(
        self, folder: Path, parameters: int, ranks: int | None, check: Callable[[], None]
    ) -> None:
        self._folder = folder
        self._parameters = parameters
        self._expected = ranks
        self._check = check
        self._open: list[int] = []
        self._ranks: dict[int, _Rank] = {}
        self._order = "="
        self._is_complete = False  # whether all the ranks have greeted
        # Where each point that is sent belongs, if the model numbers them.
        self._places: Array | None = None
        self.local = False
        #: Whether the program is known to take its number of steps from rain_steps.
        self.takes_steps = False
        os.mkfifo(folder / "ready", _PRIVATE)
        self._hello = self._pipe("hello")

    def _pipe(self, name: str) -> int:
        if name != "ready":
            os.mkfifo(self._folder / name, _PRIVATE)
        # Holding both ends, RAIN never blocks on opening and never gets SIGPIPE.
        self._open.append(os.open(self._folder / name, os.O_RDWR | os.O_NONBLOCK))
        return self._open[-1]

    def _wide_pipe(self, name: str) -> int:
        pipe = self._pipe(name)
        with suppress(AttributeError, OSError):  # only Linux can, and within a limit for each user
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _CAPACITY)
        return pipe

    def _wait(self, pipe: int, event: int) -> None:
        poll = select.poll()
        poll.register(pipe, event)
        while not poll.poll(_POLL_MS):
            try:
                self._check()
            except SessionError as error:
                if poll.poll(0):  # it spoke just before it ended
                    return
                raise SessionError(f"{error}{self._who_is_missing()}") from None

    def _who_is_missing(self) -> str:
        if 0 < len(self._ranks) < (self._expected or 1):
            return (
                f". Only {len(self._ranks)} of {self._expected} ranks have called; if that is "
                f"meant, give ranks={len(self._ranks)}"
            )
        return ""

    def require_no_more_callers(self) -> None:
        """A process greets before it writes, so nothing of an unknown one can have been read."""
        if self._is_complete and _readable([self._hello]):
            raise SessionError(
                f"more than {len(self._ranks)} process(es) called rain_step, and their launcher "
                f"does not tell RAIN which is which. Call on one rank only, or {_USE_MPI}"
            )

    def _fill(self, pipe: int, array: Array) -> Array:
        """Read into a contiguous array, whose byte order is the program's."""
        rest = array.reshape(-1).view(np.uint8).data
        while len(rest):
            try:
                rest = rest[os.readv(pipe, [rest]) :]
            except BlockingIOError:
                self._wait(pipe, select.POLLIN)
        return array

    def _integers(self, pipe: int, count: int) -> Array:
        return self._fill(pipe, np.empty(count, f"{self._order}i4"))

    def _greet(self) -> None:
        protocols = {}
        while len(self._ranks) < (self._expected or 1):
            raw = self._fill(self._hello, np.empty(struct.calcsize(_GREETING), np.uint8)).tobytes()
            # Climate models are often compiled to write big-endian files.
            self._order = ">" if raw[:4] == struct.pack(">i", MAGIC) else "<"
            magic, protocol, rank, ranks, local = struct.unpack(self._order + _GREETING, raw)
            if magic != MAGIC or not 1 <= protocol <= PROTOCOL:
                raise SessionError(
                    f"its coupler does not speak protocol 1 to {PROTOCOL}. Write it again with "
                    "rain export --format coupler, and rebuild"
                )
            if rank in self._ranks:
                raise SessionError(
                    f"two of its processes called as rank {rank}. Instead, {_USE_MPI}"
                )
            self.local = bool(local)
            self._expected = (self._expected or ranks) if local else 1
            if not self._expected:
                raise SessionError(
                    "its launcher does not say how many ranks there are. "
                    f"Give ranks=N, or {_USE_MPI}"
                )
            self._ranks[rank] = _Rank(self._wide_pipe(f"up{rank}"), self._wide_pipe(f"down{rank}"))
            protocols[rank] = protocol
        self._ranks = dict(sorted(self._ranks.items()))
        self._is_complete = True
        self._pipe("ready")
        for number, each in self._ranks.items():
            if protocols[number] >= 2:
                self._read_introduction(each)

    def _read_introduction(self, rank: _Rank) -> None:
        takes_steps, count = self._integers(rank.up, 2).tolist()
        self.require_no_more_callers()
        self.takes_steps |= bool(takes_steps)
        if count > 0:
            rank.numbers = self._integers(rank.up, count)

    def _numbered_places(self) -> Array | None:
        """Return where each point goes, so that they are in the order of the model's numbers."""
        with_points = [rank for rank in self._ranks.values() if rank.sizes[1] > 0]
        numbered = [rank.numbers for rank in with_points if rank.numbers is not None]
        if not numbered:
            return None
        if len(numbered) < len(with_points):
            raise SessionError("some of its ranks number their columns, and others do not")
        distinct, places, counts = np.unique(
            np.concatenate(numbered), return_inverse=True, return_counts=True
        )
        if counts.max() > 1:
            raise SessionError(
                f"two of its ranks declare column {distinct[counts.argmax()]}. Number the columns "
                "over the whole model, or give rain_declare only their count"
            )
        return None if (places == np.arange(len(places))).all() else places

    def _require_sizes(self, rank: _Rank, sizes: tuple[int, ...]) -> None:
        inputs, points, parameters, parameter_points = sizes
        if points != parameter_points:
            raise SessionError(
                f"it gave inputs at {points} points, parameters at {parameter_points}"
            )
        if rank.sizes and sizes[:2] != rank.sizes[:2]:
            advice = f". {USE_CHUNKS}" if points != rank.sizes[1] else ""
            raise SessionError(
                f"it sent the wrong size: {_size(sizes)}, after {_size(rank.sizes)}{advice}"
            )
        if points and parameters != self._parameters:
            raise SessionError(
                f"it asked for {parameters} parameter(s), and the Program lists {self._parameters}"
            )
        others = [each.sizes for each in self._ranks.values() if each.sizes and each.sizes[1]]
        if points and (inputs < 1 or (others and inputs != others[0][0])):
            after = f", after {_size(others[0])}" if others else ""
            raise SessionError(f"it sent the wrong size: {_size(sizes)}{after}")
        rank.sizes = sizes

    def receive(self) -> Array:
        """Return the next observation: a vector, or (point, input)."""
        is_first = not self._ranks
        parts = []
        try:
            if is_first:
                self._greet()
            for rank in self._ranks.values():
                sizes = tuple(self._integers(rank.up, _SIZES).tolist())
                if sizes != rank.sizes:
                    self._require_sizes(rank, sizes)
                if sizes[1]:
                    values = np.empty((abs(sizes[1]), sizes[0]), f"{self._order}f8")
                    parts.append(self._fill(rank.up, values).astype(float, copy=False))
        except SessionError:
            self.require_no_more_callers()  # which is the likelier cause
            raise
        self.require_no_more_callers()
        if not parts:
            raise SessionError("it sent no points")
        if is_first:
            self._places = self._numbered_places()
        sent = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if self._places is not None:
            ordered = np.empty_like(sent)
            ordered[self._places] = sent
            sent = ordered
        return sent if self.local else sent[0]

    def send(self, parameters: Array) -> None:
        """Answer the ranks' calls with (point, parameter) values."""
        if self._places is not None:
            parameters = parameters[self._places]
        data = memoryview(parameters.astype(f"{self._order}f8", copy=False).tobytes())
        start = 0
        for rank in self._ranks.values():
            end = start + 8 * self._parameters * abs(rank.sizes[1])
            while start < end:
                try:
                    start += os.write(rank.down, data[start : min(start + _WHOLE_BYTES, end)])
                except BlockingIOError:
                    self._wait(rank.down, select.POLLOUT)

    @property
    def greeted(self) -> bool:
        """Whether anything has called."""
        return self._order != "="

    @property
    def calling(self) -> bool:
        """Whether a call is waiting."""
        return _readable([rank.up for rank in self._ranks.values()])

    def close(self) -> None:
        """Close RAIN's ends."""
        while self._open:
            os.close(self._open.pop())


def _readable(pipes: list[int]) -> bool:
    poll = select.poll()
    for pipe in pipes:
        poll.register(pipe, select.POLLIN)
    return bool(poll.poll(0))


def _size(sizes: tuple[int, ...]) -> str:
    values, points = sizes[:2]
    return f"{values} value(s) at {points} points" if points >= 0 else f"{values} value(s)"
