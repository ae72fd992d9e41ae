"""Know whether a result that a run keeps is still true of its problem as that now is.

Each result is stamped with digests of the problem's code, data and files. Whatever those cannot
show, such as a file that a program reads by itself, must show in the problem's fingerprint.
"""

from functools import partial
from typing import Any

from rain.baselines.constant import Baselines, baselines_for
from rain.baselines.definition import definition_of
from rain.baselines.fingerprint import fingerprint_of
from rain.config.run import Config
from rain.envs.registry import BUILT_IN
from rain.runs.folder import RunFolder
from rain.runs.replaying import replayed_or_run
from rain.runs.stored_fingerprint import problem_changes, stored_problem
from rain.support.files import read_record, write_record

STAMPS = "stamps.json"
FORMAT = 1
_EDITED = "the model's code, its files or its target have been edited"


def _stamps(run: RunFolder) -> dict[str, Any]:
    return read_record(run.path / STAMPS, FORMAT) if (run.path / STAMPS).exists() else {}


def stamp(run: RunFolder, name: str, config: Config | None) -> None:
    """Note that one of a run's files holds for a config's problem, and for the run's constant.

    With no config, the file is of another problem, and is never out of date.
    """
    found = None
    if config is not None:
        fingerprint = fingerprint_of(config, like=stored_problem(run.path))
        found = {
            "definition": definition_of(config),
            "programs": fingerprint.programs,
            "constant": run.baselines.constant_action,
        }
    write_record(run.path / STAMPS, FORMAT, _stamps(run) | {name: found})


def has_stamp(run: RunFolder, name: str) -> bool:
    """Return whether a file has been stamped. Releases before 0.4 stamped none."""
    return name in _stamps(run)


def _changes_in_answers(run: RunFolder, programs: str | None) -> str:
    fingerprint = fingerprint_of(run.config, like=stored_problem(run.path))
    if programs and programs != fingerprint.programs:
        return "the program has been rebuilt"
    return "; ".join(problem_changes(run.path, run.config))


def why_out_of_date(run: RunFolder, name: str, may_play: bool = True) -> str:
    """Return why one of a run's files no longer holds, as a clause, or "" if it does.

    Args:
        run: The run.
        name: The file's name.
        may_play: Whether to take the problem's fingerprint too, which takes a few episodes.

    Raises:
        RainError: If the model cannot be made, so that there is no telling.
    """
    stamped = _stamps(run).get(name, {})
    if stamped is None:
        return ""
    if stamped and stamped["constant"] != run.baselines.constant_action:
        return "the best constant has been tuned again"
    if run.config.env in BUILT_IN:
        return ""
    if stamped and stamped["definition"] != definition_of(run.config):
        return _EDITED
    if not may_play:
        return ""
    return replayed_or_run(run.path, partial(_changes_in_answers, run, stamped.get("programs")))


def is_edited(run: RunFolder, config: Config) -> bool:
    """Return whether a config's problem is defined otherwise than the run's was in training."""
    stored = stored_problem(run.path)
    return stored is not None and stored.definition not in (None, definition_of(config))


def is_own_problem(run: RunFolder, config: Config) -> bool:
    """Return whether a config names the run's own problem, even if that has since been edited."""
    return (config.env, config.env_options) == (run.config.env, run.config.env_options)


def has_outdated_constant(run: RunFolder, config: Config) -> bool:
    """Return whether the run's own problem has changed since its constant was tuned.

    On another problem the constant is tested as it is, and so is the policy.
    """
    if config.env in BUILT_IN or not is_own_problem(run, config):
        return False
    return is_edited(run, config) or bool(problem_changes(run.path, run.config))


def current_baselines(run: RunFolder, config: Config) -> Baselines:
    """Return the run's baselines, or new ones if its problem has changed under them."""
    return baselines_for(config) if has_outdated_constant(run, config) else run.baselines


def is_as_trained(run: RunFolder) -> bool:
    """Return whether the returns that training recorded still hold."""
    if run.config.env in BUILT_IN:
        return True
    if is_edited(run, run.config):
        return False
    stored = stored_problem(run.path)
    return not _changes_in_answers(run, stored.programs if stored else None)
