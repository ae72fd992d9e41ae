"""Run a program for as long as is wanted, an episode at a time, through its restart files."""

from dataclasses import dataclass, fields

import numpy as np

from rain.rollouts.model import Restart
from rain.simulators.program.restart_files import RestartFiles, is_inside
from rain.simulators.program.simulator import ProgramSession, ProgramSimulator
from rain.simulators.simulator import Session, Start
from rain.support.arrays import Array
from rain.support.errors import RainError

_SEED_STRIDE = 7919  # for each model step taken, so that each run of the program has new noise


@dataclass(frozen=True, eq=False)
class RestartingSimulator(ProgramSimulator):
    """No run of the program is longer than an episode."""

    files: RestartFiles
    spin_up: int  # model steps, which only the first run takes
    first_steps: int  # in the first run

    def open(self, seed: int, start: Start, steps: int) -> Session:
        return RestartingSession(self, seed, start.restart)

    def run_from(self, seed: int, restart: Restart | None) -> ProgramSession:
        """Start the program for one episode."""
        if restart is None:
            return self._run(seed, Start(), self.first_steps)
        if not all(map(is_inside, restart.files)):
            raise RainError("A saved restart file lies outside the program's folder.")
        start = Start(restart.step, restart=restart)
        steps = self.first_steps - self.spin_up
        return self._run(seed + _SEED_STRIDE * restart.step, start, steps)


def restarting(
    simulator: ProgramSimulator, files: RestartFiles, spin_up: int, first_steps: int
) -> RestartingSimulator:
    """Return a simulator that starts the same program again whenever it has run an episode."""
    shared = {field.name: getattr(simulator, field.name) for field in fields(simulator)}
    return RestartingSimulator(**shared, files=files, spin_up=spin_up, first_steps=first_steps)


class RestartingSession(Session):
    """One climate simulation, which may be many runs of the program."""

    def __init__(self, simulator: RestartingSimulator, seed: int, restart: Restart | None) -> None:
        self._simulator = simulator
        self._seed = seed
        self._restart = restart
        self._step = restart.step if restart else 0
        self._action = simulator.layout.default_action
        self._run = simulator.run_from(seed, restart)

    @property
    def restart(self) -> Restart | None:
        return self._restart

    def begin(self, start: Start) -> None:
        """A program finds its own start."""

    def carry_on(self) -> None:
        written = self._run.finish(self._simulator.files.written_in)
        files = {name: np.frombuffer(data, np.uint8).copy() for name, data in written.items()}
        self._restart = Restart(self._step, files)
        self._run = self._simulator.run_from(self._seed, self._restart)

    def set_parameters(self, action: Array) -> None:
        self._action = action.copy()

    def advance(self) -> None:
        if self._run.has_taken_its_steps:
            self.carry_on()
        self._run.set_parameters(self._action)
        self._run.advance()
        self._step += 1

    def observed(self) -> Array:
        return self._run.observed()

    def scored(self) -> Array:
        return self._run.scored()

    def close(self) -> None:
        self._run.close()
