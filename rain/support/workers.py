"""Worker processes, which run functions for this process and end when it does.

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

#: What a worker runs. Its arguments are its socket's descriptor, and then this process's sys.path.
_SCRIPT = "import sys; sys.path[:] = sys.argv[2:]; import rain.support.workers as w; w.serve()"
# A process that sleeps on a socket is slow to wake, and often wakes on the sender's core. So each
# side polls for a while before it sleeps.
_POLL_FOR_ANSWER = 0.02  # s
_POLL_FOR_WORK = 1e-3  # s; in a longer pause, the learner's threads need the worker's core
_HEADER_BYTES = 8  # each message begins with its length
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class _Connection:
    """Sends and receives objects over a socket, more quickly than a multiprocessing.Connection."""

    def __init__(self, end: socket.socket) -> None:
        self.end = end
        self._poll = select.poll()
        self._poll.register(end, select.POLLIN)

    def send(self, message: Any) -> None:
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self.end.sendall(len(data).to_bytes(_HEADER_BYTES) + data)

    def _read(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            more = self.end.recv(size - len(data), socket.MSG_WAITALL)
            if not more:
                raise EOFError
            data += more
        return data

    def receive(self, poll_seconds: float) -> Any:
        """Wait for the next message, polling for it at first, and then sleeping."""
        until = time.perf_counter() + poll_seconds
        while not self._poll.poll(0) and time.perf_counter() < until:
            os.sched_yield()
        size = int.from_bytes(self._read(_HEADER_BYTES))
        return pickle.loads(self._read(size))


class Worker:
    """Another Python process, which runs the functions that it is sent, one at a time.

    Each function is called as `function(held, *arguments)`. `held` is a dict that stays in the
    worker, where a function can leave something for later calls.
    """

    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _SCRIPT, str(theirs.fileno()), *map(str, sys.path)],
                env=os.environ | _ONE_THREAD | {MARK: str(scratch_root())},
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                process_group=0,  # so that Ctrl-C reaches RAIN alone, which then saves
            )
        self._connection = _Connection(ours)
        self._unanswered = 0

    def ask(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Start a call, and return at once."""
        self._unanswered += 1
        try:
            self._connection.send((function, arguments))
        except OSError:
            raise self._died() from None

    def answer(self) -> Any:
        """Wait for the latest call, and return its result or raise its failure as a RainError."""
        try:
            while self._unanswered:
                result, failure = self._connection.receive(_POLL_FOR_ANSWER)
                self._unanswered -= 1
        except (EOFError, OSError):
            raise self._died() from None
        if failure:
            raise RainError(failure)
        return result

    def _died(self) -> RainError:
        return RainError(
            f"A worker process died with code {self._process.wait()}: a crash in the model, or "
            "too little memory. Continue with --resume. To run without workers, set "
            "OMP_NUM_THREADS=1."
        )

    def close(self) -> None:
        """End the process."""
        self._process.kill()
        self._process.wait()
        self._connection.end.close()


def serve() -> None:
    """Run in a worker: answer each call with its result and any failure, until RAIN ends."""
    logging.disable()  # the main process has already shown any message about the model
    warnings.simplefilter("ignore")
    connection = _Connection(socket.socket(fileno=int(sys.argv[1])))
    held: dict[Any, Any] = {}
    last_wait = 0.0  # s
    try:
        while True:
            poll_seconds = _POLL_FOR_WORK if last_wait < _POLL_FOR_WORK else 0.0
            began = time.perf_counter()
            function, arguments = connection.receive(poll_seconds)
            last_wait = time.perf_counter() - began
            result = None
            failure = ""
            try:
                result = function(held, *arguments)
            except RainError as error:
                failure = str(error)
            except Exception as error:
                failure = describe_failure(error)
            connection.send((result, failure))
    except (EOFError, OSError):
        pass  # the main process has closed its end
