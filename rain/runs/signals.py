"""Turn Ctrl-C, SIGTERM and Slurm's warning into a request to stop at the next safe point."""

import signal
import threading
from typing import Any

from rain.runs import requeue


class StopRequest:
    """A context in which the first signal is only noted. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self.signal = 0
        self._previous: dict[int, Any] = {}

    def _note(self, number: int, _: Any) -> None:
        if number == signal.SIGINT and self.signal == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal = number

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():
            numbers = [signal.SIGINT, signal.SIGTERM]
            if requeue.WARNING and requeue.is_awaiting_warning():
                numbers.append(requeue.WARNING)
            for number in numbers:
                self._previous[number] = signal.signal(number, self._note)
        return self

    def take_back_warning(self) -> None:
        """Answer Slurm's warning again, after Ray Tune has taken that signal for itself."""
        if requeue.WARNING and self._previous:
            signal.signal(requeue.WARNING, self._note)
            self._previous.setdefault(requeue.WARNING, None)

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
