"""A run's skill and its gain over the best constant, as its folder keeps them."""

from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path

from rain.baselines.constant import Baselines
from rain.config.run import Config
from rain.rollouts.model import Model
from rain.runs import stamps
from rain.runs.folder import RunFolder
from rain.runs.replaying import replayed_or_run
from rain.runs.stored_fingerprint import require_same_problem
from rain.runs.stored_formulas import formulas_of
from rain.support.errors import RainError
from rain.support.files import digest, write_csv
from rain.support.store import read_arrays, write_arrays
from rain.verification.gain import Gain, gain_in_return, is_exact
from rain.verification.skill import COLUMNS, SITE_COLUMNS, Skill, measure_skill

TABLE = "skill.csv"
SITE_TABLE = "site_skill.csv"
RECORD = "skill.npz"
FORMAT = 1


def write_tables(skill: Skill, folder: Path) -> None:
    """Write skill.csv, and site_skill.csv if the problem has sites."""
    if skill.rows:
        write_csv(folder / TABLE, COLUMNS, skill.rows)
    if skill.site_rows:
        write_csv(folder / SITE_TABLE, SITE_COLUMNS, skill.site_rows)
    else:
        (folder / SITE_TABLE).unlink(missing_ok=True)  # it would be of another problem


def _key(run: RunFolder) -> str:
    """Return what changes when the run trains further, or is distilled again."""
    return digest(run.history.steps, formulas_of(run))


def store(run: RunFolder, skill: Skill, config: Config) -> None:
    """Keep the skill of all a run's last policies, for its report."""
    record = {"key": _key(run), "steps": skill.steps, "gain": asdict(skill.gain)}
    record |= {"rows": skill.rows, "site_rows": skill.site_rows}
    record |= {f"state_{part}": means for part, means in skill.states.items()}
    record |= {f"target_{part}": means for part, means in skill.targets.items()}
    write_arrays(run.path / RECORD, FORMAT, record)
    stamps.stamp(run, RECORD, config)


def _stored(run: RunFolder) -> Skill | None:
    saved = read_arrays(run.path / RECORD, FORMAT)
    if saved is None or saved["key"] != _key(run) or not stamps.has_stamp(run, RECORD):
        return None
    if stamps.why_out_of_date(run, RECORD):
        return None
    parts = [name.removeprefix("state_") for name in saved if name.startswith("state_")]
    states = {part: saved[f"state_{part}"] for part in parts}
    targets = {part: saved[f"target_{part}"] for part in parts}
    gain = Gain(**saved["gain"])
    return Skill(saved["steps"], saved["rows"], saved["site_rows"], states, targets, gain)


def skill_of(run: RunFolder) -> Skill:
    """Return the skill of a run's last policies, which is measured only if it is not stored."""
    require_same_problem(run.path, run.config, "Its tables are those of the problem as it was.")
    if skill := _stored(run):
        return skill
    history = run.history
    skill = measure_skill(
        run.config,
        run.policies(),
        history.seeds,
        stamps.current_baselines(run, run.config),
        failed_seeds=history.failures,
        formulas=formulas_of(run),
    )
    with suppress(OSError, RainError):  # a report may be of a folder that is only to be read
        write_tables(skill, run.path)
        stamps.stamp(run, TABLE, run.config)
        store(run, skill, run.config)
    return skill


def returns_suffice(model: Model, baselines: Baselines) -> bool:
    """Return whether the returns of training's last evaluation settle the gain."""
    return is_exact(model.description, model.deterministic) and not baselines.cut_short


def _gain(run: RunFolder, may_measure: bool) -> Gain:
    with run.config.with_held_out_sites().make_model() as model:
        if returns_suffice(model, run.baselines) and stamps.is_as_trained(run):
            steps = model.description.episode_steps
            return gain_in_return(run.history.final_returns, run.baselines, steps)
    if may_measure:
        return skill_of(run).gain
    if skill := _stored(run):
        return skill.gain
    doubt = "Its returns cannot show that. Run rain evaluate, which measures its gain."
    return Gain.unknown(len(run.history.seeds), doubt)


def gain_of(run: RunFolder, may_measure: bool = True) -> Gain:
    """Return what a run's last policies gain over its best constant, or why that is unknown.

    Args:
        run: The run.
        may_measure: Whether to play the policies, if nothing that is stored gives the gain.
    """
    try:
        return replayed_or_run(run.path, partial(_gain, run, may_measure))
    except RainError as error:
        return Gain.unknown(len(run.history.seeds), str(error))
