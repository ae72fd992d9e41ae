"""The simulator of a compiled model, which decides what to run, record and replay."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from rain.rollouts.description import Coupling
from rain.rollouts.model import Restart
from rain.rollouts.rollout import EVALUATION_SEED, TRIAL_SEED, is_evaluation, is_training
from rain.simulators.labelled_parameters import with_matched_parameters
from rain.simulators.layout import Layout, lay_out
from rain.simulators.program import run_storage
from rain.simulators.program.command import ANY_START, Command, option_variables
from rain.simulators.program.recorded_run import RecordedRun
from rain.simulators.program.recordings import DraftRecording, RecordingStore
from rain.simulators.program.remote_run import RemoteRun
from rain.simulators.program.restart_files import RestartFiles, is_inside
from rain.simulators.program.run import FailurePolicy, Launch, ProgramRun, mask_of_first_call
from rain.simulators.program.session import ProgramSession, positions, reader
from rain.simulators.simulator import Session, Simulator, Start
from rain.simulators.variables import Variables
from rain.support.arrays import Array
from rain.support.current_cluster import current_cluster
from rain.support.errors import RainError, SessionError
from rain.support.files import content_versions, contents_digest, digest, source_digest

logger = logging.getLogger(__name__)

# After a restart, the seed grows by this prime for each model step so far, so the noise is new.
_SEED_STRIDE = 7919
_SEED_LIMIT = 2**31  # a seed must fit a Fortran integer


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
        """Return how to start one run. Environment variables carry its seed, start and steps."""
        environment = {
            **self.options,
            "RAIN_SEED": str(seed % _SEED_LIMIT),
            "RAIN_START": str(start.step),
            "RAIN_STEPS": str(steps),
        }
        inputs: dict[str, Path | bytes] = {**self.command.input_files(start.step)}
        if start.restart:
            inputs |= {name: data.tobytes() for name, data in start.restart.files.items()}
        return Launch(
            words=self.words,
            inputs=inputs,
            environment=environment,
            steps=steps,
            parameter_count=self.parameter_count,
            timeout=self.command.timeout,
            ranks=self.command.ranks,
            restart_files=self.restart_files,
        )

    @cached_property
    def key(self) -> str:
        """A digest of everything known to affect a run, other than its seed, start and actions."""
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
    """Runs a program, and replays a recording in place of any run that has been made before.

    With restart files, no single run of the program is longer than an episode.
    """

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
    executables: Sequence[Path] = ()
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
        """Return a session's first run, or the run that goes on from `restart`."""
        run_seed = seed
        if self.setup.restart_files:
            steps = self.setup.episode_steps
        if restart:
            if not all(map(is_inside, restart.files)):
                raise RainError("A saved restart file lies outside the program's folder.")
            steps -= self.setup.spin_up
            run_seed += _SEED_STRIDE * restart.step
            start = Start(restart.step, restart=restart)
        begin = partial(self._start_run, run_seed, start, steps)
        return RecordedRun(begin, steps, self._store_for(seed, start, steps))

    def _start_run(self, seed: int, start: Start, steps: int) -> ProgramRun | RemoteRun:
        """Really start the program, unless the very run that is needed is already waiting."""
        run_storage.require_start_allowed()
        launch = self.setup.launch(seed, start, steps)
        folder = None if self.is_trial else run_storage.failures_folder()
        failures = FailurePolicy(folder, self.setup.episode_steps)
        if self.waiting and self.waiting[0].launch.environment == launch.environment:
            run = self.waiting.pop()
            run.failures = failures
            return run
        self.close()
        if cluster := current_cluster():
            return RemoteRun(cluster, launch, self.masked, failures)
        return ProgramRun(launch, self.masked, failures)

    def _store_for(self, seed: int, start: Start, steps: int) -> RecordingStore | None:
        """Return the recordings that a run may replay and add to, or None if it must really run."""
        is_users_own = seed < EVALUATION_SEED  # an episode that the user plays through make_env
        # Training's episodes are never recorded. One can replay the start of another episode, but
        # only if it begins afresh and the seed makes no difference.
        is_unique = is_training(seed) and (start.restart or not self.ignores_seed)
        if is_users_own or is_unique or not self.repeats:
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
        return RecordingStore(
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
        digests = [(name, source_digest(_files_in(named[name]))) for name in sorted(named)]
        return digest(*digests)

    def close(self) -> None:
        while self.waiting:
            self.waiting.pop().close()

    def coupling(self, substeps: int, spin_up: int) -> Coupling:
        size = self.masked.shape[-1]
        inputs = np.concatenate([positions(each.source, size) for each in self.variables.observed])
        return Coupling(size, inputs.tolist(), substeps, spin_up, self.layout.defaults.tolist())

    def idle_advice(self, path: str) -> str:
        return "The program must use what rain_step returns, after every call"

    def describe_failure(self, step: int, steps: int, action: str, error: str) -> str:
        return (
            f"The program failed at step {step}, under the default action {action}{error}. "
            f"An episode is {steps + 1} calls."
        )


def _files_in(path: Path) -> list[Path]:
    return [each for each in (path, *path.rglob("*")) if each.is_file()]


@lru_cache(maxsize=1)
def _announce_trial(with_options: str) -> None:
    """Say that the program is being started. That is not said again for each of many sites."""
    logger.info("Trying the program%s.", with_options)


def _first_call(
    setup: Setup, options: Mapping[str, Any], used: set[Path]
) -> tuple[Array, list[ProgramRun], Sequence[Path]]:
    """Return what a program first sends, the runs left waiting there, and their executables.

    The list of runs is empty if the call was replayed from a recording, and otherwise holds one.
    """
    store = RecordingStore(digest(setup.key, "first call"), is_checked=False, used=used)
    recordings = store.recordings()
    if recordings:
        return recordings[0].call(0), [], recordings[0].executables
    run_storage.require_start_allowed()
    _announce_trial(f" with {dict(options)}" if options else "")
    try:
        launch = setup.launch(TRIAL_SEED, Start(), setup.episode_steps)
        run = ProgramRun(launch, None, FailurePolicy(run_storage.failures_folder(), launch.steps))
        sent = run.latest()
    except SessionError as error:
        raise RainError(
            f"The program failed at its start ({error}). It must be built with the file from "
            "'rain export --format coupler', and find what it reads among its 'inputs'."
        ) from None
    executables = run.executables()
    with closing(DraftRecording(executables=executables)) as draft:
        draft.calls.append(sent)
        store.add(draft)
    return sent, [run], executables


def program_simulator(
    command: Command,
    options: Mapping[str, Any],
    variables: Variables,
    restart_files: RestartFiles | None,
    spin_up: int,
    episode_steps: int,
    has_starts: bool,
) -> ProgramSimulator:
    """Return the simulator of a program, after running it to its first call to find its layout.

    Args:
        command: How to start the program.
        options: The values that the program reads with `rain_option`.
        variables: What the problem sets, observes and scores.
        restart_files: The files through which the program goes on, or None.
        spin_up: The model steps before the first decision.
        episode_steps: The model steps in an episode, with the spin-up.
        has_starts: Whether episodes start at different times, each perhaps with inputs of its own.
    """
    words = command.absolute_words(command.input_files(ANY_START if has_starts else 0))
    variables = with_matched_parameters(variables, lambda _: variables.grid)
    parameter_count = sum(each.limits[0].size for each in variables.parameters)
    environment = option_variables(options)
    setup = Setup(
        command, words, environment, parameter_count, restart_files, spin_up, episode_steps
    )
    recordings: set[Path] = set()
    sent, waiting, executables = _first_call(setup, options, recordings)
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
    return ProgramSimulator(
        setup, variables, mask_of_first_call(sent), layout, source, waiting, recordings, executables
    )
