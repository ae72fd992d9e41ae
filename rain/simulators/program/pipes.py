"""RAIN's end of the named pipes through which a program's `rain_step` talks to it.

The program's end is in policies/exporters/templates. Each process that calls does the following:

1. It writes a greeting to the pipe "hello", and waits for the pipe "ready" to open.
2. It opens its own pipes, "up<rank>" to RAIN and "down<rank>" from RAIN.
3. From protocol 2 on, it says whether the program has asked for its number of steps, and sends the
model's own numbers for its points, if they have any.
4. At each call, it writes the sizes of its arrays and its observation, and reads the parameters.

Integers are int32 and values are float64, in whichever byte order the greeting shows. Under --mpi,
one rank calls for all of them, as if it were alone.
"""

import fcntl
import os
import select
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rain.support.arrays import Array
from rain.support.errors import SessionError

MAGIC = 0x5241494E  # "RAIN" in ASCII
PROTOCOL = 2
#: POSIX delivers 512 bytes whole, and Fortran may take a shorter delivery for the end of the file.
VALUES_A_READ = 64
USE_CHUNKS = (
    "Each call of rain_step is a whole time step, so hand over chunks of columns with rain_put"
)
_VALUE_BYTES = 8
_READ_BYTES = _VALUE_BYTES * VALUES_A_READ
# The most whole reads that this system delivers in one piece.
_ATOMIC_BYTES = select.PIPE_BUF // _READ_BYTES * _READ_BYTES
_USE_MPI = "use rain export --format coupler --mpi, and give rain_step a communicator"
_GREETING = "5i"  # magic, protocol, rank, ranks, and whether the call has points
_POLL_MS = 20
_PRIVATE = 0o600
_CAPACITY = 2**20  # bytes; with less room than a call needs, the two ends must take turns


class _Sizes(NamedTuple):
    """The header of a call. Both counts of points are -1 if the call holds a whole state."""

    inputs: int
    points: int
    parameters: int
    parameter_points: int

    def describe(self) -> str:
        """Return the size of the observation, in words."""
        if self.points < 0:
            return f"{self.inputs} value(s)"
        return f"{self.inputs} value(s) at {self.points} points"


_NO_CALL_YET = _Sizes(-1, 0, -1, 0)


@dataclass
class _Rank:
    """One process that calls."""

    up: int  # the file descriptor of its pipe to RAIN
    down: int  # the file descriptor of its pipe from RAIN
    sizes: _Sizes = _NO_CALL_YET  # of its latest call
    numbers: Array | None = None  # the model's own numbers for this rank's points


class Pipes:
    """The pipes to one run of a program, on all of its ranks.

    Args:
        folder: Where to make the pipes.
        parameters: The number of values that each point is to receive.
        ranks: How many ranks will call, or None to take the number from the first greeting.
        check: Called again and again while RAIN waits. It raises if the program has ended or hung.
    """

    def __init__(
        self, folder: Path, parameters: int, ranks: int | None, check: Callable[[], None]
    ) -> None:
        self._folder = folder
        self._parameters = parameters
        self._expected_ranks = ranks
        self._check = check
        self._open: list[int] = []
        self._ranks: dict[int, _Rank] = {}
        self._byte_order = "="  # becomes "<" or ">" at the first greeting
        self._is_complete = False  # whether all the ranks have greeted
        # Where each point that is sent belongs, if the model numbers them.
        self._places: Array | None = None
        self.local = False
        #: Whether the program is known to take its number of steps from rain_steps.
        self.takes_steps = False
        os.mkfifo(folder / "ready", _PRIVATE)
        self._hello = self._open_pipe("hello")

    def _open_pipe(self, name: str) -> int:
        if name != "ready":
            os.mkfifo(self._folder / name, _PRIVATE)
        # Holding both ends, RAIN never blocks on opening and never gets SIGPIPE.
        self._open.append(os.open(self._folder / name, os.O_RDWR | os.O_NONBLOCK))
        return self._open[-1]

    def _open_wide_pipe(self, name: str) -> int:
        """Open a pipe with room for a large call, where the system allows that."""
        pipe = self._open_pipe(name)
        with suppress(AttributeError, OSError):  # only Linux can, and within a limit for each user
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _CAPACITY)
        return pipe

    def _wait(self, pipe: int, event: int) -> None:
        """Wait until a pipe can be read or written, and raise if the program fails meanwhile."""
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
        """Return a sentence to append to an error if only some of the ranks have called."""
        if 0 < len(self._ranks) < (self._expected_ranks or 1):
            return (
                f". Only {len(self._ranks)} of {self._expected_ranks} ranks have called; if that "
                f"is meant, give ranks={len(self._ranks)}"
            )
        return ""

    def require_no_more_callers(self) -> None:
        """Raise if a process has greeted after all the expected ranks did.

        A process greets before it writes, so if none has, nothing that was read came from a
        stranger.
        """
        if self._is_complete and _readable([self._hello]):
            raise SessionError(
                f"more than {len(self._ranks)} process(es) called rain_step, and their launcher "
                f"does not tell RAIN which is which. Call on one rank only, or {_USE_MPI}"
            )

    def _read_into(self, pipe: int, array: Array) -> Array:
        """Read into a contiguous array, whose byte order is the program's."""
        rest = array.reshape(-1).view(np.uint8).data
        while len(rest):
            try:
                rest = rest[os.readv(pipe, [rest]) :]
            except BlockingIOError:
                self._wait(pipe, select.POLLIN)
        return array

    def _read_integers(self, pipe: int, count: int) -> Array:
        return self._read_into(pipe, np.empty(count, f"{self._byte_order}i4"))

    def _accept_greetings(self) -> None:
        """Read each rank's greeting, make its pipes, and then let all the ranks go on."""
        protocols = {}
        while len(self._ranks) < (self._expected_ranks or 1):
            raw = self._read_into(
                self._hello, np.empty(struct.calcsize(_GREETING), np.uint8)
            ).tobytes()
            # Climate models are often compiled to write big-endian files.
            self._byte_order = ">" if raw[:4] == struct.pack(">i", MAGIC) else "<"
            magic, protocol, rank, ranks, local = struct.unpack(self._byte_order + _GREETING, raw)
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
            if not local:
                self._expected_ranks = 1  # only one process can send the whole state
            elif not self._expected_ranks:
                self._expected_ranks = ranks
            if not self._expected_ranks:
                raise SessionError(
                    "its launcher does not say how many ranks there are. "
                    f"Give ranks=N, or {_USE_MPI}"
                )
            up = self._open_wide_pipe(f"up{rank}")
            down = self._open_wide_pipe(f"down{rank}")
            self._ranks[rank] = _Rank(up, down)
            protocols[rank] = protocol
        self._ranks = dict(sorted(self._ranks.items()))
        self._is_complete = True
        self._open_pipe("ready")
        for number, each in self._ranks.items():
            if protocols[number] >= 2:
                self._read_introduction(each)

    def _read_introduction(self, rank: _Rank) -> None:
        """Read whether the program uses `rain_steps`, and the numbers of a rank's points."""
        takes_steps, count = self._read_integers(rank.up, 2).tolist()
        self.require_no_more_callers()
        self.takes_steps |= bool(takes_steps)
        if count > 0:
            rank.numbers = self._read_integers(rank.up, count)

    def _numbered_places(self) -> Array | None:
        """Return each point's place in the order of the model's numbers, or None if in order."""
        with_points = [rank for rank in self._ranks.values() if rank.sizes.points > 0]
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

    def _require_sizes(self, rank: _Rank, sizes: _Sizes) -> None:
        """Check a rank's new sizes against its earlier calls and the other ranks, and note them."""
        if sizes.points != sizes.parameter_points:
            raise SessionError(
                f"it gave inputs at {sizes.points} points, parameters at {sizes.parameter_points}"
            )
        earlier = rank.sizes
        has_changed = sizes.inputs != earlier.inputs or sizes.points != earlier.points
        if earlier is not _NO_CALL_YET and has_changed:
            advice = f". {USE_CHUNKS}" if sizes.points != earlier.points else ""
            raise SessionError(
                f"it sent the wrong size: {sizes.describe()}, after {earlier.describe()}{advice}"
            )
        if sizes.points:  # a rank with no points may give any other sizes
            if sizes.parameters != self._parameters:
                raise SessionError(
                    f"it asked for {sizes.parameters} parameter(s), and the Program lists "
                    f"{self._parameters}"
                )
            others = [each.sizes for each in self._ranks.values() if each.sizes.points]
            if sizes.inputs < 1 or (others and sizes.inputs != others[0].inputs):
                after = f", after {others[0].describe()}" if others else ""
                raise SessionError(f"it sent the wrong size: {sizes.describe()}{after}")
        rank.sizes = sizes

    def receive(self) -> Array:
        """Return the next observation: a vector, or (point, input)."""
        is_first = not self._ranks
        parts = []
        try:
            if is_first:
                self._accept_greetings()
            for rank in self._ranks.values():
                sizes = _Sizes(*self._read_integers(rank.up, len(_Sizes._fields)).tolist())
                if sizes != rank.sizes:
                    self._require_sizes(rank, sizes)
                if sizes.points:
                    values = np.empty((abs(sizes.points), sizes.inputs), f"{self._byte_order}f8")
                    parts.append(self._read_into(rank.up, values).astype(float, copy=False))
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
        data = memoryview(parameters.astype(f"{self._byte_order}f8", copy=False).tobytes())
        start = 0
        for rank in self._ranks.values():
            end = start + _VALUE_BYTES * self._parameters * abs(rank.sizes.points)
            while start < end:
                try:
                    start += os.write(rank.down, data[start : min(start + _ATOMIC_BYTES, end)])
                except BlockingIOError:
                    self._wait(rank.down, select.POLLOUT)

    @property
    def greeted(self) -> bool:
        """Whether anything has called."""
        return self._byte_order != "="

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
