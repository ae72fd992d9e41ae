"""Python processes that work for this one, and end with it.

They are started afresh rather than forked, since a fork can deadlock on a library's threads.
Pickles pass only between the two processes, and never come from a file.
"""

import logging
import os
import pickle
import select
import socket
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

from rain.support.errors import RainError
from rain.support.user_code import describe_failure
from rain.support.watchdog import MARK, scratch_root

_START = "import sys; sys.path[:] = sys.argv[2:]; import rain.support.workers as w; w.serve()"
# A sleeper is slow to wake, and often does so on the waker's core, so each side first stays awake.
_AWAITING_ANSWER = 0.02  # s
_AWAITING_WORK = 1e-3  # s; in a longer pause, the learner's threads need the worker's core
_SERIAL = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class _Line:
    """One end of a socket pair. It is quicker than a multiprocessing.Connection."""

    def __init__(self, end: socket.socket) -> None:
        self.end, self._poll = end, select.poll()
        self._poll.register(end, select.POLLIN)

    def send(self, message: Any) -> None:
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self.end.sendall(len(data).to_bytes(8) + data)

    def _read(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            if not (more := self.end.recv(size - len(data), socket.MSG_WAITALL)):
                raise EOFError
            data += more
        return data

    def receive(self, awake: float) -> Any:
        until = time.perf_counter() + awake
        while not self._poll.poll(0) and time.perf_counter() < until:
            os.sched_yield()
        return pickle.loads(self._read(int.from_bytes(self._read(8))))


class Worker:
    """Runs functions in turn. Each gets a dict that lasts between calls, then its arguments."""

    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _START, str(theirs.fileno()), *map(str, sys.path)],
                env=os.environ | _SERIAL | {MARK: str(scratch_root())},
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                process_group=0,  # so that Ctrl-C reaches RAIN alone, which then saves
            )
        self._line, self._unanswered = _Line(ours), 0

    def ask(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Start a call, and return at once."""
        self._unanswered += 1
        try:
            self._line.send((function, arguments))
        except OSError:
            raise self._died() from None

    def answer(self) -> Any:
        """Wait for the result of the latest call."""
        try:
            while self._unanswered:
                result, failure = self._line.receive(_AWAITING_ANSWER)
                self._unanswered -= 1
        except (EOFError, OSError):
            raise self._died() from None
        if failure:
            raise RainError(failure)
        return result

    def _died(self) -> RainError:
        return RainError(
            f"A worker process died with code {self._process.wait()}: a crash in the model, or "
            "too little memory. Continue with --resume, in one process if OMP_NUM_THREADS=1."
        )

    def close(self) -> None:
        """End the process."""
        self._process.kill()
        self._process.wait()
        self._line.end.close()


def serve() -> None:
    """Be a worker."""
    logging.disable()  # whatever there is to say, the first process has said it
    warnings.simplefilter("ignore")
    line, held, pause = _Line(socket.socket(fileno=int(sys.argv[1]))), dict[Any, Any](), 0.0
    try:
        while True:
            began = time.perf_counter()
            function, arguments = line.receive(_AWAITING_WORK * (pause < _AWAITING_WORK))
            pause = time.perf_counter() - began
            try:
                outcome = function(held, *arguments), ""
            except Exception as error:
                outcome = (
                    None,
                    str(error) if isinstance(error, RainError) else describe_failure(error),
                )
            line.send(outcome)
    except (EOFError, OSError):
        pass
