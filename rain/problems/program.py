"""`Program`, with which a user describes a compiled model that calls `rain_step`."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from rain.problems.problem import Problem
from rain.simulators.program.command import Command, File
from rain.simulators.program.pipes import USE_CHUNKS
from rain.simulators.program.restart_files import RestartFiles, is_inside
from rain.simulators.program.simulator import program_simulator
from rain.simulators.simulator import Simulator
from rain.support.errors import RainError, require_count, unknown_name_error


@dataclass(frozen=True, eq=False)
class _FirstArgument:
    """A dataclass takes its last base's fields first, so this puts `command` before the rest."""

    command: Sequence[File]


@dataclass(frozen=True, eq=False)
class Program(Problem, _FirstArgument):
    """A Fortran, C or C++ model, the parameters that an agent may set, and a target to aim for.

    The program calls `rain_step(observation, parameters)` once with its initial state, and once
    after each time step. `rain export --format coupler` writes the source of that routine. RAIN
    starts the program anew for each episode, in a scratch folder of its own.

    A `Program` can stand wherever a `Problem` can. It takes these keywords of `Problem`, with the
    same meanings and defaults: `clock`, `grid`, `weights`, `reward`, `hindcast`, `substeps`,
    `spin_up`, `scenarios`, `hold_out`, `validate`, `watch`, `true_response`, `variability` and
    `keep`. A model step is
    one call, and a scenario holds values of `options`. There is no need for `local`, because the
    first call shows whether the program sends points, or for `continuing`, which follows from
    `restart`.

    The arguments after `units` must be given by keyword.

    Args:
        command: The command that starts the program, as a list of words such as
            `["mpirun", "-n", "2", "./model"]`. No shell reads it. A bare first word is looked for
            on the `PATH`. The program, and any word that is a `Path` or starts with `./` or `../`,
            is otherwise looked for beside your Python file, and then in the working folder.
        parameters: What the agent sets, as a list of `Parameter`. `rain_step` returns them in this
            order, with any array flattened. Each one's `path` is only a name.
        target: What `score` should match, in any of the forms that `Problem` takes.
        episode_steps: The number of decisions in an episode, at least 2. The program makes
            `spin_up + substeps * episode_steps + 1` calls in an episode.
        units: The units of every quantity that has none of its own. The default, `"1"`, means that
            no units are given.
        observe: Which of the values that the program sends are seen by the policy. Give a position
            counted from 0, a slice, a `Quantity` of either, or a list of these. The default is all
            the values.
        score: Which values are compared with the target, in the same forms as `observe`. It may
            also be a function of the array that a call sends, whose shape is `(inputs,)` or
            `(points, inputs)`. The default, `None`, scores what is observed.
        inputs: What to copy into each episode's folder. Give a list of files, folders or patterns,
            or a dict from new names to paths. Relative paths are looked for beside your Python
            file, and then in the working folder. For a hindcast, `{start}` in a path becomes the
            model step at which the episode starts. By default nothing is copied.
        options: The default of each value that the program reads with `rain_option`, as in
            `{"co2": 360}`. A name starts with a letter and holds letters, digits and underscores,
            and a value is a number or text. `env_options` and `scenarios` override these defaults.
            A name in `env_options` that is neither here nor in a scenario is refused. By default
            there are no options.
        timeout: The most seconds that the program may take before each call, or to end after its
            last call. A program that is late for a call counts as hung. The default is 120.
        ranks: How many MPI ranks call `rain_step` with points, if the coupler was exported without
            `--mpi`. The default, `None`, expects all the ranks that the launcher started.
        restart: The restart files that the program writes as it ends, and reads to go on. Give a
            list of files, folders or patterns that keep their names, or a dict such as
            `{"name it reads": "name it writes"}`. Training is then one long run, and the program
            must take its number of steps from `rain_steps`. It cannot be combined with `hindcast`.
            With the default, `None`, each episode starts afresh.

    Raises:
        RainError: If an argument has the wrong form. The program is not looked for or started until
            the problem is first used.

    Example:
        The policy sees the first three values that the program sends, and the fourth is scored.

        >>> import rain
        >>> problem = rain.Program(
        ...     command=["./model"],
        ...     parameters=[rain.Parameter("rcrit", low=0.6, high=0.95, default=0.85)],
        ...     target=0.65,
        ...     episode_steps=200,
        ...     inputs=["namelist"],
        ...     observe=slice(0, 3),
        ...     score=3,
        ... )
    """

    build: Any = field(default=None, init=False, repr=False)
    observe: Any = field(default_factory=lambda: slice(None), kw_only=True)
    inputs: Sequence[File] | Mapping[str, File] = field(default=(), kw_only=True)
    options: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    timeout: float = field(default=120.0, kw_only=True)
    ranks: int | None = field(default=None, kw_only=True)
    restart: Sequence[str] | Mapping[str, str] | None = field(default=None, kw_only=True)

    size_advice = f"If the program sends its columns in several calls, that is why. {USE_CHUNKS}."

    @property
    def continues(self) -> bool:
        return self.restart is not None

    def _check_model(self) -> None:
        if self.restart is not None:
            RestartFiles.named(self.restart)  # raises if they have the wrong form
        if self.continuing and self.restart is None:
            raise RainError(
                "A program continues through its restart files. Name them, as "
                "restart={'name it reads': 'name it writes'}."
            )
        words = self.command if isinstance(self.command, list | tuple) else []
        if not words or not all(isinstance(word, str | os.PathLike | Real) for word in words):
            raise RainError(
                "'command' must be a list of words, as ['./model', '--fast']. No shell reads it."
            )
        self._check_inputs()
        if not (isinstance(self.timeout, Real) and 0 < self.timeout < np.inf):
            raise RainError("'timeout' must be a number of seconds above zero.")
        if self.ranks is not None:
            require_count("ranks", self.ranks, 1)
        if not isinstance(self.options, Mapping):
            raise RainError("'options' gives each option's default, as {'forcing': 0}.")

    def _check_inputs(self) -> None:
        files = list(self.inputs.values()) if isinstance(self.inputs, Mapping) else self.inputs
        is_list = isinstance(files, list | tuple)
        if not is_list or not all(isinstance(file, str | os.PathLike) for file in files):
            raise RainError("'inputs' must list files or folders, or map new names to them.")
        if isinstance(self.inputs, Mapping):
            for name in self.inputs:
                if not is_inside(name):
                    raise RainError(
                        f"The input name {str(name)!r} must lie inside the scratch folder."
                    )

    def check_options(self, options: Mapping[str, Any]) -> None:
        """Raise if an option is undeclared, or cannot be passed in an environment variable."""
        known = set(self.options)
        for scenario in (self.scenarios or {}).values():
            known.update(scenario)
        for name, value in {**self.options, **options}.items():
            if not known:
                raise RainError(
                    f"The program declares no options. If it reads {name!r}, say so, as in "
                    f"rain.Program(..., options={{{name!r}: 0}})."
                )
            if name not in known:
                raise unknown_name_error("option of the program", name, known)
            is_valid_value = isinstance(value, Real | os.PathLike | str) and "\0" not in str(value)
            is_valid_name = re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII)
            if not (is_valid_value and is_valid_name):
                raise RainError(
                    f"The option {name!r} needs a name of letters, digits and '_', and a number "
                    "or text as its value."
                )

    def _default_name(self, source: Any, role: str, number: int | None) -> str:
        is_position = isinstance(source, Integral) and not isinstance(source, bool)
        # An exported coupler must pick out the observation itself, and cannot call Python.
        is_allowed_function = callable(source) and role != "observation"
        if not (is_position or isinstance(source, slice) or is_allowed_function):
            raise RainError(
                "For a program, 'observe' and 'score' are positions or slices of what it sends, "
                f"as 0 or slice(0, 3), not {source!r:.60}. Only 'score' may be a function of it."
            )
        if number is None:
            return role
        return f"{role}_{source}" if is_position else f"{role}{number}"

    @property
    def _restart_files(self) -> RestartFiles | None:
        return None if self.restart is None else RestartFiles.named(self.restart)

    @property
    def _command(self) -> Command:
        return Command(self.command, self.inputs, self.folders, self.timeout, self.ranks)

    def simulator(self, options: Mapping[str, Any]) -> Simulator:
        return program_simulator(
            self._command,
            {**self.options, **options},
            self.variables,
            self._restart_files,
            int(self.spin_up),
            self.model_steps(self.episode_steps),
            has_starts=bool(self.hindcast),
        )

    def model_files(self) -> list[Path]:
        return self._command.files()
