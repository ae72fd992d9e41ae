"""Run default physics once, and write a page that sets it beside the matched target."""

from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

from rain.config.loading import STEP_COUNTS, load_config
from rain.config.run import Config
from rain.problems.control_run import MOST_COMPARED, MOST_SAMPLED
from rain.problems.examination import run_control
from rain.problems.problem import Problem
from rain.problems.side_by_side import SideBySide
from rain.problems.task import Task, build_task
from rain.reports.check import ranges_table, write_check
from rain.runs import workspace
from rain.scoring.memory import BYTES_A_VALUE
from rain.support import user_code
from rain.support.cli import table
from rain.support.cores import require_memory
from rain.support.errors import RainError

#: The config keys that a check takes.
SETTINGS = ("env", "env_options", "out")
_WORKING_COPIES = 6
PAGE = "check.html"


@dataclass(frozen=True, repr=False)
class Check:
    """What `Problem.check` found. In a notebook it shows its page.

    Attributes:
        page: The path of the page.
        warnings: Each likely fault or doubtful assumption, with its fix.
        notes: How each target was read and matched.
        ranges: A table of the target's and the model's ranges, as text.

    Example:
        >>> found = problem.check()
        >>> assert not found.warnings
    """

    page: Path
    warnings: list[str]
    notes: list[str]
    ranges: str

    def __repr__(self) -> str:
        return f"{self.ranges}\n\nWarnings: {len(self.warnings)}\nPage:     {self.page}"

    def _repr_html_(self) -> str:
        # In a frame, the page's style leaves the notebook's alone.
        page = escape(self.page.read_text(encoding="utf-8"))
        return f'<iframe sandbox srcdoc="{page}" width="100%" height="900"></iframe>'


def config_of(source: Any, settings: Mapping[str, Any]) -> Config:
    """Return the config that poses the problem to check."""
    if source is None and "env" not in settings:
        raise RainError("Name the problem to check, as in: rain check --env model.py:problem")
    # A check trains nothing, and a length in model time would cost trials of the model to read.
    unused = dict.fromkeys(STEP_COUNTS, 1) if source else {"algorithm": "dpg"}
    config = load_config(source, {**unused, **settings})
    # The folder that a config names is its run's, which must be empty when that begins.
    return config if "out" in settings else config.model_copy(update={"out": None})


def _problem_of(config: Config) -> Problem:
    is_users = user_code.is_reference(config.env)
    problem = user_code.load(config.env, "env", "model") if is_users else None
    if not isinstance(problem, Problem) or problem.target is None:
        raise RainError(
            f"{config.env} has no target of yours to check. Name a rain.Problem or a rain.Program "
            "that has a 'target'."
        )
    return problem


def _bytes_needed(task: Task) -> float:
    """Return the bytes of the run's samples and comparisons, and of their working copies."""
    layout = task.layout
    steps = task.problem.episode_steps
    sampled = min(steps * (layout.first_observed.size + layout.first_scored.size), MOST_SAMPLED)
    compared = min(task.target.rows.size, MOST_COMPARED)
    return BYTES_A_VALUE * (2 * sampled + _WORKING_COPIES * (compared + layout.first_scored.size))


def check(config: Config) -> Check:
    """Check a config's problem, and write the page in its `out`, or else in a new folder."""
    task = build_task(_problem_of(config), config.env_options)
    require_memory(_bytes_needed(task))
    runs: list[SideBySide] = []

    def watcher() -> SideBySide:
        runs.append(SideBySide(task))
        return runs[-1]

    try:
        control = run_control(task, watcher)
    finally:
        task.simulator.close()
    control.findings.tell()
    findings = [*task.findings, control.findings]
    warnings = [line for each in findings for line in each.warnings]
    notes = [line for each in findings for line in each.summary]
    page = workspace.new_folder(config, "check") / PAGE
    write_check(control.task, runs[-1], workspace.short_name(config.env), warnings, notes, page)
    ranges = ranges_table(task, runs[-1])
    return Check(page, warnings, notes, table([ranges.columns, *map(ranges.text, ranges.rows)]))
