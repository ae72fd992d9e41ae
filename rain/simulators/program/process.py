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

import psutil

from rain.simulators.program.launchers import environment_for, shared_scratch
from rain.simulators.program.logs import OUTPUT, last_words
from rain.simulators.program.restart_files import HANDED_OVER
from rain.support.errors import SessionError
from rain.support.watchdog import MARK, SECONDS_TO_TIDY, end_marked, marked, scratch_root

logger = logging.getLogger(__name__)

_GRACE = 1.0  # s, for a program that waited for RAIN rather than RAIN for it


class Child:
    """`folder` is on this node, and holds the pipes and the output. The program runs in `work`."""

    def __init__(self, timeout: float) -> None:
        self.folder = Path(tempfile.mkdtemp(dir=scratch_root()))
        self.work = self.folder / "work"
        if shared := shared_scratch():
            self.work = scratch_root(shared) / self.folder.name
        self._timeout = timeout
        self._process: subprocess.Popen[bytes] | None = None
        self._inputs: Mapping[str, object] = {}
        self.expect_call()

    def start(
        self, command: Sequence[str], inputs: Mapping[str, Path | bytes], told: Mapping[str, str]
    ) -> None:
        """Copy in the inputs, and run the command with some more environment variables."""
        work = self.work
        work.mkdir()
        self._inputs = dict.fromkeys(inputs)
        for name, source in inputs.items():
            (work / name).parent.mkdir(parents=True, exist_ok=True)
            if isinstance(source, bytes):
                (work / name).write_bytes(source)
                os.utime(work / name, (HANDED_OVER, HANDED_OVER))
            else:
                (shutil.copytree if source.is_dir() else shutil.copy)(source, work / name)
        variables = environment_for({**told, "RAIN_COUPLER": str(self.folder)})
        with (self.folder / OUTPUT).open("wb") as output:
            self._process = subprocess.Popen(
                command,
                cwd=work,
                env=variables | {"PWD": str(work), MARK: str(self.folder)},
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

    def executables(self) -> list[Path]:
        """Return the files that its processes on this node run, such as a script's model."""
        found = set()
        for process in marked(self.folder):
            with suppress(psutil.Error):
                found |= {process.exe(), *process.cmdline()[:2]}
        paths = (Path(each) for each in sorted(found) if each.startswith("/"))
        return [path for path in paths if not path.is_relative_to(self.work)]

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

    def last_words(self) -> str:
        """Quote the end of what it printed."""
        return last_words(self.folder / OUTPUT, self.work, self._inputs.keys())

    def let_finish(self, calling: Callable[[], bool]) -> None:
        """Wait for the program to end, unless it calls again or runs out of time."""
        pause = 1e-4
        try:
            while not calling():
                self.check()
                time.sleep(pause := min(1.5 * pause, 0.02))
        except SessionError:
            if not self.has_ended:
                logger.warning("The program did not end within its timeout of its last call.")

    def stop(self) -> None:
        """End the program and whatever it started."""
        if (process := self._process) is None:
            return
        orderly = self.ended_well
        if process.returncode is None:
            with suppress(OSError, subprocess.TimeoutExpired):
                os.killpg(process.pid, signal.SIGTERM)
                process.wait(SECONDS_TO_TIDY)
        if not orderly:
            end_marked(self.folder)  # a script's launcher may outlive it, and ranks have groups
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        self._process = None

    def move_to(self, parent: Path) -> Path:
        """After it has stopped, keep its folder and its output. Return where they are."""
        parent.mkdir(parents=True, exist_ok=True)
        kept = Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=parent))
        shutil.move(self.folder / OUTPUT, kept / OUTPUT)
        shutil.move(self.work, kept / "work")
        return kept

    def end(self) -> None:
        """Stop it, and remove its folders."""
        self.stop()
        shutil.rmtree(self.work, ignore_errors=True)
        shutil.rmtree(self.folder, ignore_errors=True)
