"""Run a program for as long as is wanted, an episode at a time, through its restart files."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from rain.rollouts.model import Restart
from rain.rollouts.rollout import is_training
from rain.simulators.program.command import options_in
from rain.simulators.program.recorded_run import RecordedRun
from rain.simulators.program.recordings import Shelf
from rain.simulators.program.restart_files import RestartFiles, is_inside
from rain.simulators.program.simulator import CallingSession, ProgramSimulator
from rain.simulators.simulator import Session, Start
from rain.support.arrays import Array
from rain.support.errors import RainError
from rain.support.files import contents_digest, digest, source_digest

_SEED_STRIDE = 7919  # for each model step taken, so that each run of the program has new noise


@dataclass(frozen=True, eq=False)
class RestartingSimulator(ProgramSimulator):
    """No run of the program is longer than an episode."""

    can_record = True

    files: RestartFiles
    spin_up: int  # model steps, which only the first run takes
    first_steps: int  # in the first run
    #: A digest of all that decides a run, but for its seed, its start and its actions.
    recording_key: str | None = field(default=None, kw_only=True)
    ignores_seed: bool = field(default=False, kw_only=True)

    def open(self, seed: int, start: Start, steps: int) -> Session:
        return RestartingSession(self, seed, start.restart)

    def inputs_digest(self) -> str:
        named = self.command.input_files(0)
        return digest(*((name, source_digest(_files_in(named[name]))) for name in sorted(named)))

    def recording(self, first_steps: Array, ignores_seed: bool) -> Self:
        key = digest(
            self.words,
            source_digest(file for file in self.command.files() if file.is_file()),
            self.inputs_digest(),
            sorted(options_in(self.environment).items()),
            self.files,
            self.first_steps,
            self.spin_up,
            contents_digest(first_steps.tobytes()),
        )
        return replace(self, recording_key=key, ignores_seed=ignores_seed)

    def _shelf(self, seed: int, restart: Restart | None) -> Shelf | None:
        if self.recording_key is None or is_training(seed):  # exploration never repeats
            return None
        start = restart and (
            restart.step,
            [(name, contents_digest(data.tobytes())) for name, data in restart.files.items()],
        )
        return Shelf(digest(self.recording_key, None if self.ignores_seed else seed, start))

    def run_from(self, seed: int, restart: Restart | None) -> RecordedRun:
        """Return one episode's run of the program."""
        steps = self.first_steps
        start = partial(self._run, seed, Start(), steps)
        if restart:
            if not all(map(is_inside, restart.files)):
                raise RainError("A saved restart file lies outside the program's folder.")
            steps -= self.spin_up
            new_seed = seed + _SEED_STRIDE * restart.step
            start = partial(self._run, new_seed, Start(restart.step, restart=restart), steps)
        return RecordedRun(start, steps, self.files.written_in, self._shelf(seed, restart))


def _files_in(path: Path) -> list[Path]:
    return [each for each in (path, *path.rglob("*")) if each.is_file()]


def restarting(
    simulator: ProgramSimulator, files: RestartFiles, spin_up: int, first_steps: int
) -> RestartingSimulator:
    """Return a simulator that starts the same program again whenever it has run an episode."""
    shared = {field.name: getattr(simulator, field.name) for field in fields(simulator)}
    return RestartingSimulator(**shared, files=files, spin_up=spin_up, first_steps=first_steps)


class RestartingSession(CallingSession):
    """One climate simulation, which may be many runs of the program."""

    def __init__(self, simulator: RestartingSimulator, seed: int, restart: Restart | None) -> None:
        super().__init__(simulator)
        self._simulator = simulator
        self._seed = seed
        self._restart = restart
        self._step = restart.step if restart else 0
        self._run = simulator.run_from(seed, restart)

    @property
    def restart(self) -> Restart | None:
        return self._restart

    def begin(self, start: Start) -> None:
        """A program finds its own start."""

    def carry_on(self) -> None:
        written = self._run.restart_files()
        files = {name: np.frombuffer(data, np.uint8).copy() for name, data in written.items()}
        self._restart = Restart(self._step, files)
        self._run = self._simulator.run_from(self._seed, self._restart)

    def _latest(self) -> Array:
        return self._run.latest()

    def _total_sent(self, steps: int) -> Generator[None, None, Array]:
        if self._run.has_taken_its_steps:
            self.carry_on()
        self._step += steps
        return self._run.total_over(self._action, steps)

    def spin_up(self, action: Array, steps: int) -> Iterator[None]:
        if steps:
            self.set_parameters(action)
            yield from self._total_sent(steps)

    def advance(self) -> None:
        for _ in self._total_sent(1):
            pass

    def close(self) -> None:
        self._run.close()
