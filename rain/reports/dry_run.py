"""The table that --dry-run prints: what a command would cost in starts of a program.

To count them, the program is run no further than its first call to RAIN.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from rain.baselines.fingerprint import cached_fingerprints
from rain.coordinates.clock import duration_text
from rain.problems.examination import assuming_program_behaviour
from rain.rollouts.model import Model
from rain.runs.replaying import has_recordings, replaying
from rain.simulators.program.run_storage import NotRecorded
from rain.support.cli import table
from rain.verification.costs import Cost, total, wall_time

#: Makes a command's model, and returns it with the costs of the command's parts.
Costing = Callable[[], tuple[Model, Sequence[Cost]]]

_NOT_A_PROGRAM = "This model is not a rain.Program, so it has no starts to count. Nothing was run."
_IN_PYTHON = "\n\nThat is an upper limit, beyond about ten trial episodes."
_AT_MOST = "These are upper limits: an episode that is already recorded costs nothing."


def _model_time(model: Model, steps: int) -> str:
    text = f"{steps:,} steps"
    dates = model.description.dates
    if not dates:
        return text
    seconds = steps * dates.clock.step_seconds
    years = seconds / dates.clock.dates.year
    time = f"{years:,.1f} years" if years >= 2 else duration_text(seconds)
    return f"{text}, {time}"


def _table(model: Model, costs: Sequence[Cost]) -> str:
    is_timed = model.episode_seconds is not None
    rows = [("", "Starts", "Model time", "Program's time" if is_timed else "")]
    for cost in [*costs, total(costs)]:
        if cost.starts:
            model_time = _model_time(model, cost.model_steps)
            program_time = wall_time(model, cost)
            rows.append((cost.what.capitalize(), f"{cost.starts:,}", model_time, program_time))
    return table(rows)


def _coupling_sentence(model: Model) -> str:
    """Say what the program's first call showed."""
    about = model.description
    where = f"each of {len(about.points.values):,} points" if about.points else "the whole state"
    return (
        f"The program's first call arrived. For {where}, the policy sees "
        f"{len(about.observations):,} value(s) and sets {len(about.actions):,}."
    )


def dry_run(costing: Costing, run: Path | None = None, counts_python: bool = False) -> str:
    """Return a table of a command's costs.

    The costs depend on whether the program uses its seed. A run's recordings show whether it does.
    Without them, there is a table for each case. A Python model has a table only with
    `counts_python`.
    """
    if run and has_recordings(run):
        with suppress(NotRecorded), replaying(run):
            return f"{_table(*costing())}\n\n{_AT_MOST}"
    parts = []
    with cached_fingerprints():
        for deterministic, verb in ((True, "ignores"), (False, "uses")):
            with assuming_program_behaviour(deterministic):
                model, costs = costing()
            if model.allowance is None:
                is_counted = counts_python and costs and costs[-1].starts
                return _table(model, costs[1:]) + _IN_PYTHON if is_counted else _NOT_A_PROGRAM
            parts.append(f"If the program {verb} its seed:\n{_table(model, costs)}")
    return "\n\n".join([_coupling_sentence(model), *parts, _AT_MOST])
