"""RAIN's end of the named pipes. The other is in policies/exporters/templates.

Each rank writes a greeting to "hello", waits for "ready" to open, then opens "up<rank>" and
"down<rank>". A call writes its sizes and its observation, and reads the parameters. Sizes are
int32 and values float64, in whichever byte order the greeting shows.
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

MAGIC, PROTOCOL = 0x5241494E, 1
#: Values that the program reads at once. POSIX delivers 512 bytes whole, and a Fortran
#: library may take a shorter delivery for the end of the file.
CHUNK = 64
_WHOLE_BYTES = select.PIPE_BUF // (8 * CHUNK) * 8 * CHUNK  # that this system delivers whole
#: Where launchers tell a process its rank, and how many there are.
RANK_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_GREETING = "5i"  # magic, protocol, rank, ranks, and whether the call has points
_SIZES = "4i"  # inputs and their points, parameters and their points; -1 points for a whole state
_POLL_MS = 20
_PRIVATE = 0o600
_CAPACITY = 2**20  # bytes; with less room than a call needs, the two ends must take turns


@dataclass
class _Rank:
    up: int
    down: int
    sizes: tuple[int, ...] = ()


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
        self.local = False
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
        if _readable([self._hello]):
            return (
                f". More than {len(self._ranks)} process(es) called. Only with (inputs, points) "
                "may each rank call, under a launcher that tells it its rank"
            )
        return ""

    def _read(self, pipe: int, size: int) -> bytes:
        parts = []
        while size:
            try:
                parts.append(os.read(pipe, size))
                size -= len(parts[-1])
            except BlockingIOError:
                self._wait(pipe, select.POLLIN)
        return b"".join(parts)

    def _greet(self) -> None:
        while len(self._ranks) < (self._expected or 1):
            raw = self._read(self._hello, struct.calcsize(_GREETING))
            # Climate models are often compiled to write big-endian files.
            self._order = ">" if raw[:4] == struct.pack(">i", MAGIC) else "<"
            magic, protocol, rank, ranks, local = struct.unpack(self._order + _GREETING, raw)
            if (magic, protocol) != (MAGIC, PROTOCOL):
                raise SessionError(
                    f"its coupler does not speak protocol {PROTOCOL}. Write it again with rain "
                    "export --format coupler, and rebuild"
                )
            if rank in self._ranks:
                raise SessionError(f"two of its processes called as rank {rank}")
            self.local = bool(local)
            self._expected = (self._expected or ranks) if local else 1
            self._ranks[rank] = _Rank(self._wide_pipe(f"up{rank}"), self._wide_pipe(f"down{rank}"))
        self._ranks = dict(sorted(self._ranks.items()))
        self._pipe("ready")

    def _require_sizes(self, rank: _Rank, sizes: tuple[int, ...]) -> None:
        inputs, points, parameters, parameter_points = sizes
        if parameters != self._parameters:
            raise SessionError(
                f"it asked for {parameters} parameter(s), and the Program lists {self._parameters}"
            )
        if points != parameter_points:
            raise SessionError(
                f"it gave inputs at {points} points, parameters at {parameter_points}"
            )
        first = rank.sizes or next(iter(self._ranks.values())).sizes[:1] + sizes[1:]
        if inputs < 1 or (len(first) == len(sizes) and sizes != first):
            raise SessionError(
                f"it sent the wrong size: {_size(sizes)}"
                + (f", after {_size(first)}" if inputs else "")
            )
        rank.sizes = sizes

    def receive(self) -> Array:
        """Return the next observation: a vector, or (point, input) in the order of the ranks."""
        if not self._ranks:
            self._greet()
        parts = []
        for rank in self._ranks.values():
            sizes = struct.unpack(
                self._order + _SIZES, self._read(rank.up, struct.calcsize(_SIZES))
            )
            if sizes != rank.sizes:
                self._require_sizes(rank, sizes)
            parts.append(self._read(rank.up, 8 * sizes[0] * abs(sizes[1])))
        values = np.frombuffer(b"".join(parts), self._order + "f8").astype(float, copy=False)
        return values.reshape(-1, sizes[0]) if self.local else values

    def send(self, parameters: Array) -> None:
        """Answer the ranks' calls with (point, parameter) values."""
        data, start = memoryview(parameters.astype(self._order + "f8", copy=False).tobytes()), 0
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
