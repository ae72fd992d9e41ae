"""A run's skill, as its folder keeps it."""

import json
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from rain.runs.folder import RunFolder
from rain.runs.stored_fingerprint import require_same_problem
from rain.runs.stored_formulas import formulas_of
from rain.support.files import atomic_write, digest, require_format, write_csv
from rain.verification.skill import COLUMNS, Skill, measure_skill

TABLE = "skill.csv"
RECORD = "skill.npz"
FORMAT = 1


def write_table(skill: Skill, folder: Path) -> None:
    """Write skill.csv."""
    write_csv(folder / TABLE, COLUMNS, skill.rows)


def _key(run: RunFolder) -> str:
    """Return what changes when the run trains further, or when other things are to be reported."""
    with run.config.make_model() as model:
        about = model.description
    scored = [field.name for field in about.fields_of("states")]
    return digest(run.history.steps, scored, about.reported_sums(), formulas_of(run))


def store(run: RunFolder, skill: Skill) -> None:
    """Keep the skill of all a run's last policies, for its report."""
    header = {"format": FORMAT, "key": _key(run), "steps": skill.steps, "rows": skill.rows}
    arrays = {f"state_{part}": means for part, means in skill.states.items()}
    arrays |= {f"target_{part}": means for part, means in skill.targets.items()}
    with atomic_write(run.path / RECORD) as scratch:
        np.savez(scratch, allow_pickle=False, header=np.array(json.dumps(header)), **arrays)


def _stored(run: RunFolder) -> Skill | None:
    try:
        with np.load(run.path / RECORD, allow_pickle=False) as saved:
            arrays = dict(saved)
        header = json.loads(str(arrays.pop("header")))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None  # absent or damaged, and it can be measured again
    require_format(header["format"], FORMAT, str(run.path / RECORD))
    if header["key"] != _key(run):
        return None
    parts = [name.removeprefix("state_") for name in arrays if name.startswith("state_")]
    states = {part: arrays[f"state_{part}"] for part in parts}
    targets = {part: arrays[f"target_{part}"] for part in parts}
    return Skill(header["steps"], header["rows"], states, targets)


def skill_of(run: RunFolder) -> Skill:
    """Return the skill of a run's last policies, which is measured only if it is not stored."""
    require_same_problem(run.path, run.config, "Its tables are those of the problem as it was.")
    if skill := _stored(run):
        return skill
    history = run.history
    alive = np.flatnonzero(history.active).tolist()
    seeds = [history.seeds[position] for position in alive]
    constant = list(run.baselines.constant_action.values())
    agents = run.policies().select(alive)
    skill = measure_skill(run.config, agents, seeds, constant, formulas=formulas_of(run))
    with suppress(OSError):  # a report may be of a folder that is only to be read
        write_table(skill, run.path)
        store(run, skill)
    return skill
