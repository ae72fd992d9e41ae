"""Python processes that work for this one, and end with it.

They are started afresh rather than forked, since a fork can deadlock on a library's threads.
Pickles pass only between the two processes, and never come from a file.
"""

import logging
import os
import select
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from typing import Any

from rain.support.errors import RainError
from rain.support.user_code import describe_failure
from rain.support.watchdog import MARK, scratch_root

_START = "import sys; sys.path[:] = sys.argv[2:]; import rain.support.workers as w; w.serve()"
_AWAKE = 3e-4  # s for which to look before sleeping, as waking a core takes about a tenth of a ms
_SERIAL = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _receiver(connection: Connection) -> Callable[[], Any]:
    poll = select.poll()
    poll.register(connection, select.POLLIN)

    def receive() -> Any:
        until = time.perf_counter() + _AWAKE
        while not poll.poll(0) and time.perf_counter() < until:
            os.sched_yield()
        return connection.recv()

    return receive


class Worker:
    """Runs functions in turn. Each gets a dict that lasts between calls, then its arguments."""

    def __init__(self) -> None:
        self._connection, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _START, str(theirs.fileno()), *map(str, sys.path)],
                env=os.environ | _SERIAL | {MARK: str(scratch_root())},
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                start_new_session=True,  # so that Ctrl-C reaches RAIN alone, which then saves
            )
        self._receive, self._unanswered = _receiver(self._connection), 0

    def ask(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Start a call, and return at once."""
        self._unanswered += 1
        try:
            self._connection.send((function, arguments))
        except OSError:
            raise self._died() from None

    def answer(self) -> Any:
        """Wait for the result of the latest call."""
        try:
            while self._unanswered:
                result, failure = self._receive()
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
        self._connection.close()


def serve() -> None:
    """Be a worker."""
    logging.disable()  # whatever there is to say, the first process has said it
    warnings.simplefilter("ignore")
    connection, held = Connection(int(sys.argv[1])), dict[Any, Any]()
    receive = _receiver(connection)
    try:
        while True:
            function, arguments = receive()
            try:
                outcome = function(held, *arguments), ""
            except Exception as error:
                outcome = (
                    None,
                    str(error) if isinstance(error, RainError) else describe_failure(error),
                )
            connection.send(outcome)
    except (EOFError, OSError):
        pass
