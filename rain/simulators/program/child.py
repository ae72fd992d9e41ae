"""A program's process, in a scratch folder of its own: starting it, watching it, ending it."""

import logging
import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from rain.simulators.program.restart_files import HANDED_OVER
from rain.support.errors import SessionError
from rain.support.watchdog import MARK, kill_marked, scratch_root

logger = logging.getLogger(__name__)

_LAST_LINES, _LAST_BYTES = 6, 4000
_SECONDS_TO_TIDY = 2.0  # between SIGTERM and SIGKILL, in which mpirun removes its shared memory
_GRACE = 1.0  # s, for a program that waited for RAIN rather than RAIN for it


class Child:
    """`folder` holds the pipes and the output, and below it the folder that the program runs in."""

    def __init__(self, timeout: float) -> None:
        self.folder, self._timeout = Path(tempfile.mkdtemp(dir=scratch_root())), timeout
        self.work = self.folder / "work"
        self._process: subprocess.Popen[bytes] | None = None
        self.expect_call()

    def start(
        self,
        command: Sequence[str],
        inputs: Mapping[str, Path | bytes],
        variables: Mapping[str, str],
    ) -> None:
        """Copy in the inputs, and run the command."""
        work = self.work
        work.mkdir()
        for name, source in inputs.items():
            (work / name).parent.mkdir(parents=True, exist_ok=True)
            if isinstance(source, bytes):
                (work / name).write_bytes(source)
                os.utime(work / name, (HANDED_OVER, HANDED_OVER))
            else:
                (shutil.copytree if source.is_dir() else shutil.copy)(source, work / name)
        with (self.folder / "output").open("wb") as output:
            self._process = subprocess.Popen(
                command,
                cwd=work,
                env={
                    **variables,
                    "PWD": str(work),
                    **dict.fromkeys((MARK, "RAIN_COUPLER"), str(self.folder)),
                },
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,  # so that Ctrl-C reaches RAIN alone, which then saves
            )
        self.expect_call()

    def expect_call(self) -> None:
        """Start the time-out."""
        self._deadline = time.monotonic() + self._timeout

    def begin_waiting(self) -> None:
        """Note that only now does RAIN read what the program may be blocked in writing."""
        self._deadline = max(self._deadline, time.monotonic() + min(_GRACE, self._timeout))

    @property
    def has_ended(self) -> bool:
        """Whether the program has ended, well or not."""
        return self._process is not None and self._process.poll() is not None

    @property
    def ended_well(self) -> bool:
        """Whether the program has ended of its own accord, with no error."""
        return self._process is not None and self._process.poll() == 0

    def check(self) -> None:
        """Raise if the program has ended, or is out of time."""
        assert self._process
        if (code := self._process.poll()) is None:
            if time.monotonic() > self._deadline:
                raise SessionError(
                    f"it hung: no call came within its timeout of {self._timeout:g} s"
                )
        elif code < 0:
            raise SessionError(f"it crashed with signal {-code}, {signal.strsignal(-code)}")
        else:
            raise SessionError(f"it crashed with exit code {code}" if code else "it ended early")

    def last_lines(self) -> str:
        """Quote the end of what it printed, less any backtrace, as one line of plain text."""
        with (self.folder / "output").open("rb") as output:
            output.seek(max(output.seek(0, os.SEEK_END) - _LAST_BYTES, 0))
            lines = output.read().decode(errors="replace").splitlines()
        plain = (" ".join("".join(c if c.isprintable() else " " for c in x).split()) for x in lines)
        noise = ("#", "at ", "Backtrace for", "Error termination", "---")
        kept = [line[:200] for line in plain if line and not line.startswith(noise)][-_LAST_LINES:]
        return f"Its last output: {' | '.join(kept)}" if kept else "It printed nothing"

    def let_finish(self, calling: Callable[[], bool]) -> None:
        """Wait for the program to end, unless it calls again or runs out of time."""
        pause = 1e-4
        try:
            while not calling():
                self.check()
                time.sleep(pause := min(1.5 * pause, 0.02))
        except SessionError:
            if self._process and self._process.poll() is None:
                logger.warning("The program did not end within its timeout of its last call.")

    def end(self) -> None:
        """End the program and whatever it started, and remove its folder."""
        if process := self._process:
            orderly = self.ended_well
            if process.returncode is None:
                with suppress(OSError, subprocess.TimeoutExpired):
                    os.killpg(process.pid, signal.SIGTERM)
                    process.wait(_SECONDS_TO_TIDY)
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            if not orderly:
                kill_marked(self.folder)  # MPI's ranks have groups of their own
        shutil.rmtree(self.folder, ignore_errors=True)
