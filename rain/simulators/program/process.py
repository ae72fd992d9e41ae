"""Start, watch and end a program's operating-system process, in a scratch folder."""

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
from rain.simulators.program.logs import OUTPUT, quote_output
from rain.simulators.program.restart_files import HANDED_OVER
from rain.support.errors import SessionError
from rain.support.watchdog import MARK, SECONDS_TO_TIDY, end_marked, marked, scratch_root

logger = logging.getLogger(__name__)

_GRACE = 1.0  # s: the least time that a program gets for its call once RAIN starts reading
_FIRST_PAUSE = 1e-4  # s, between checks on a program that is finishing
_LONGEST_PAUSE = 0.02  # s
_PAUSE_GROWTH = 1.5


class ProgramProcess:
    """The process of one run of a program, with its folders and its time-out.

    Attributes:
        folder: A private folder on this node, which holds the pipes and the program's output.
        work: The folder in which the program runs. In a job of several nodes, all can see it.
    """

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
        self,
        command: Sequence[str],
        inputs: Mapping[str, Path | bytes],
        rain_variables: Mapping[str, str],
    ) -> None:
        """Copy in the inputs, and run the command with `rain_variables` in its environment."""
        work = self.work
        work.mkdir()
        self._inputs = dict.fromkeys(inputs)
        for name, source in inputs.items():
            (work / name).parent.mkdir(parents=True, exist_ok=True)
            if isinstance(source, bytes):
                (work / name).write_bytes(source)
                os.utime(work / name, (HANDED_OVER, HANDED_OVER))
            elif source.is_dir():
                shutil.copytree(source, work / name)
            else:
                shutil.copy(source, work / name)
        variables = environment_for({**rain_variables, "RAIN_COUPLER": str(self.folder)})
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
        """Restart the time-out for the program's next call."""
        self._deadline = time.monotonic() + self._timeout

    def begin_waiting(self) -> None:
        """Extend a deadline that is nearly over, as RAIN starts to read the program's call.

        The program may have been blocked on a full pipe while RAIN was busy, which is not its
        fault.
        """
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
        """Return the files that the program's processes are running, such as a script's model."""
        found = set()
        for process in marked(self.folder):
            with suppress(psutil.Error):
                found |= {process.exe(), *process.cmdline()[:2]}
        paths = (Path(each) for each in sorted(found) if each.startswith("/"))
        return [path for path in paths if not path.is_relative_to(self.work)]

    def check(self) -> None:
        """Raise if the program has ended, or is out of time."""
        assert self._process
        code = self._process.poll()
        if code is None:
            if time.monotonic() > self._deadline:
                raise SessionError(
                    f"it hung: no call came within its timeout of {self._timeout:g} s"
                )
        elif code < 0:
            raise SessionError(f"it crashed with signal {-code}, {signal.strsignal(-code)}")
        elif code > 0:
            raise SessionError(f"it crashed with exit code {code}")
        else:
            raise SessionError("it ended early")

    def quote_output(self) -> str:
        """Return a sentence that quotes the end of what the program printed."""
        return quote_output(self.folder / OUTPUT, self.work, self._inputs.keys())

    def let_finish(self, calling: Callable[[], bool]) -> None:
        """Wait for the program to end, unless it calls again or runs out of time."""
        pause = _FIRST_PAUSE
        try:
            while not calling():
                self.check()
                pause = min(_PAUSE_GROWTH * pause, _LONGEST_PAUSE)
                time.sleep(pause)
        except SessionError:
            if not self.has_ended:
                logger.warning("The program did not end within its timeout of its last call.")

    def stop(self) -> None:
        """End the program and whatever it started."""
        process = self._process
        if process is None:
            return
        ended_well = self.ended_well
        if process.returncode is None:
            with suppress(OSError, subprocess.TimeoutExpired):
                os.killpg(process.pid, signal.SIGTERM)
                process.wait(SECONDS_TO_TIDY)
        if not ended_well:
            end_marked(self.folder)  # a script's launcher may outlive it, and ranks have groups
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        self._process = None

    def move_to(self, parent: Path) -> Path:
        """Move a stopped program's files into a new folder under `parent`, and return that."""
        parent.mkdir(parents=True, exist_ok=True)
        kept = Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=parent))
        shutil.move(self.folder / OUTPUT, kept / OUTPUT)
        shutil.move(self.work, kept / "work")
        return kept

    def end(self) -> None:
        """Stop the program, and remove its folders."""
        self.stop()
        shutil.rmtree(self.work, ignore_errors=True)
        shutil.rmtree(self.folder, ignore_errors=True)
