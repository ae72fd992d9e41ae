"""Step a program by answering its calls, and never make the same run of it twice."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from rain.rollouts.model import Coupling, Restart
from rain.rollouts.rollout import EVALUATION_SEED, TRIAL_SEED, is_evaluation, is_training
from rain.simulators.labelled_parameters import with_matched_parameters
from rain.simulators.layout import Layout, lay_out
from rain.simulators.program import run_storage
from rain.simulators.program.command import ANY_START, Command, option_variables
from rain.simulators.program.recorded_run import RecordedRun
from rain.simulators.program.recordings import Shelf, Tape
from rain.simulators.program.remote_run import PlacedRun
from rain.simulators.program.restart_files import RestartFiles, is_inside
from rain.simulators.program.run import FailurePolicy, Launch, ProgramRun, masked_in
from rain.simulators.program.session import ProgramSession, positions, reader
from rain.simulators.simulator import Session, Simulator, Start
from rain.simulators.variables import Variables
from rain.support.arrays import Array
from rain.support.current_cluster import current_cluster
from rain.support.errors import RainError, SessionError
from rain.support.files import content_versions, contents_digest, digest, source_digest

logger = logging.getLogger(__name__)

_SEED_STRIDE = 7919  # for each model step taken, so that each run of the program has new noise


@dataclass(frozen=True, eq=False)
class Setup:
    """What all the runs of a program share, under one set of options."""

    command: Command
    words: Sequence[str]
    options: Mapping[str, str]  # as environment variables
    parameter_count: int
    restart_files: RestartFiles | None
    spin_up: int  # model steps, which only a simulation's first run takes
    episode_steps: int  # model steps, with the spin-up

    def launch(self, seed: int, start: Start, steps: int) -> Launch:
        """A program is told its seed, start, steps and options in environment variables."""
        episode = {"RAIN_SEED": seed % 2**31, "RAIN_START": start.step, "RAIN_STEPS": steps}
        told = {**self.options, **{name: str(value) for name, value in episode.items()}}
        inputs: dict[str, Path | bytes] = {**self.command.input_files(start.step)}
        if start.restart:
            inputs |= {name: data.tobytes() for name, data in start.restart.files.items()}
        return Launch(
            self.words,
            inputs,
            told,
            steps,
            self.parameter_count,
            self.command.timeout,
            self.command.ranks,
            self.restart_files,
        )

    @cached_property
    def key(self) -> str:
        """A digest of all that RAIN knows to decide a run, but for its seed, start and actions."""
        return digest(
            self.words,
            sorted(self.command.input_files(ANY_START)),
            content_versions(self.command.files()),
            sorted(self.options.items()),
            self.parameter_count,
            self.restart_files,
            self.spin_up,
        )


@dataclass(frozen=True, eq=False)
class ProgramSimulator(Simulator):
    """With restart files, no run of the program is longer than an episode."""

    is_costly = True
    may_stop_itself = True
    takes_seed = True
    seeding_advice = "Seed its random numbers with rain_seed()."

    setup: Setup
    variables: Variables
    masked: Array  # in the shape of what a call sends: where it may be NaN
    layout: Layout
    source: Path
    #: The run that showed the shapes. It waits at its first call, to serve as the first trial.
    waiting: list[ProgramRun]
    #: The recordings that all runs on this program share: its trials, and its baselines' searches.
    shared_recordings: set[Path]
    is_trial: bool = False
    first_trial: str | None = None  # a digest of it, which shows that recordings still hold
    ignores_seed: bool = False
    repeats: bool = True

    def open(self, seed: int, start: Start, steps: int) -> Session:
        run_from = partial(self._run_from, seed, start, steps)
        size = self.masked.shape[-1]
        return ProgramSession(self.variables, self.layout, size, run_from, start.restart)

    def _run_from(
        self, seed: int, start: Start, steps: int, restart: Restart | None
    ) -> RecordedRun:
        own_seed = seed
        if self.setup.restart_files:
            steps = self.setup.episode_steps
        if restart:
            if not all(map(is_inside, restart.files)):
                raise RainError("A saved restart file lies outside the program's folder.")
            steps -= self.setup.spin_up
            own_seed += _SEED_STRIDE * restart.step
            start = Start(restart.step, restart=restart)
        begin = partial(self._started, own_seed, start, steps)
        return RecordedRun(begin, steps, self._shelf(seed, start, steps))

    def _started(self, seed: int, start: Start, steps: int) -> ProgramRun | PlacedRun:
        run_storage.require_leave_to_start()
        launch = self.setup.launch(seed, start, steps)
        folder = None if self.is_trial else run_storage.failures_folder()
        failures = FailurePolicy(folder, self.setup.episode_steps)
        if self.waiting and self.waiting[0].launch.told == launch.told:
            run = self.waiting.pop()
            run.failures = failures
            return run
        self.close()
        if cluster := current_cluster():
            return PlacedRun(cluster, launch, self.masked, failures)
        return ProgramRun(launch, self.masked, failures)

    def _shelf(self, seed: int, start: Start, steps: int) -> Shelf | None:
        # A user's own episodes really run. Training's can start as others did, but never repeat.
        is_of_no_use = is_training(seed) and (start.restart or not self.ignores_seed)
        if seed < EVALUATION_SEED or is_of_no_use or not self.repeats:
            return None
        if self.first_trial is None and not self.is_trial:
            return None
        files = start.restart.files.items() if start.restart else ()
        key = digest(
            self.setup.key,
            self.first_trial,
            TRIAL_SEED if self.ignores_seed else seed,
            start.step,
            steps,
            [(name, contents_digest(data.tobytes())) for name, data in files],
        )
        return Shelf(
            key,
            is_checked=self.first_trial is not None,
            is_for_trials=self.is_trial,
            can_add=not is_training(seed),
            used=set() if is_evaluation(seed) else self.shared_recordings,
        )

    def for_trials(self) -> Self:
        return replace(self, is_trial=True)

    def recording(self, first_trial: str, ignores_seed: bool, repeats: bool) -> Self:
        return replace(self, first_trial=first_trial, ignores_seed=ignores_seed, repeats=repeats)

    def keep_recordings(self) -> None:
        for folder in sorted(self.shared_recordings):
            run_storage.keep(folder)

    def inputs_digest(self) -> str:
        named = self.setup.command.input_files(0)
        return digest(*((name, source_digest(_files_in(named[name]))) for name in sorted(named)))

    def close(self) -> None:
        while self.waiting:
            self.waiting.pop().close()

    def coupling(self, substeps: int, spin_up: int) -> Coupling:
        size = self.masked.shape[-1]
        inputs = np.concatenate([positions(each.source, size) for each in self.variables.observed])
        return Coupling(size, inputs.tolist(), substeps, spin_up, self.layout.limits[2].tolist())

    def idle_advice(self, path: str) -> str:
        return "The program must use what rain_step returns, after every call"

    def describe_failure(self, step: int, steps: int, action: str, error: str) -> str:
        return (
            f"The program failed at step {step}, under the default action {action}{error}. "
            f"An episode is {steps + 1} calls."
        )


def _files_in(path: Path) -> list[Path]:
    return [each for each in (path, *path.rglob("*")) if each.is_file()]


def _first_call(
    setup: Setup, options: Mapping[str, Any], used: set[Path]
) -> tuple[Array, list[ProgramRun]]:
    """Return what a program first sends, and the run that sent it, if that was not recorded."""
    shelf = Shelf(digest(setup.key, "first call"), is_checked=False, used=used)
    if recordings := shelf.recordings():
        return recordings[0].call(0), []
    run_storage.require_leave_to_start()
    logger.info("Trying the program%s.", f" with {dict(options)}" if options else "")
    try:
        launch = setup.launch(TRIAL_SEED, Start(), setup.episode_steps)
        run = ProgramRun(launch, None, FailurePolicy(run_storage.failures_folder(), launch.steps))
        sent = run.latest()
    except SessionError as error:
        raise RainError(
            f"The program failed at its start ({error}). It must be built with the file from "
            "'rain export --format coupler', and find what it reads among its 'inputs'."
        ) from None
    shelf.add(Tape([sent], executables=run.executables()))
    return sent, [run]


def program_simulator(
    command: Command,
    options: Mapping[str, Any],
    variables: Variables,
    restart_files: RestartFiles | None,
    spin_up: int,
    episode_steps: int,
    has_starts: bool,
) -> ProgramSimulator:
    """Run a program as far as its first call, which shows the shapes of things.

    Steps are the model's. A program that `has_starts` may have other inputs for each.
    """
    words = command.absolute_words(command.input_files(ANY_START if has_starts else 0))
    variables = with_matched_parameters(variables, lambda _: variables.grid)
    parameter_count = sum(each.limits[0].size for each in variables.parameters)
    told = option_variables(options)
    setup = Setup(command, words, told, parameter_count, restart_files, spin_up, episode_steps)
    recordings: set[Path] = set()
    sent, waiting = _first_call(setup, options, recordings)
    try:
        has_points = sent.ndim == 2
        if variables.local and not has_points:
            raise RainError(
                "The program is local, and sends one vector. Call rain_step with (inputs, points) "
                "and (parameters, points), or leave out 'local'."
            )
        variables = replace(variables, local=has_points)
        layout = lay_out(variables, lambda quantity: reader(quantity, sent.shape[-1])(sent))
    except BaseException:
        for run in waiting:
            run.close()
        raise
    source = Path(words[0])
    return ProgramSimulator(setup, variables, masked_in(sent), layout, source, waiting, recordings)
