"""The formulas that were distilled from a run's last policies, as its folder keeps them."""

from collections.abc import Mapping

from rain.policies.formula import Formula
from rain.runs.folder import RunFolder
from rain.support.errors import RainError
from rain.support.files import read_record, write_record

RECORD = "formula.json"
FORMAT = 1


def store(run: RunFolder, formulas: Mapping[int, Formula]) -> None:
    """Keep each seed's formula, in place of any earlier ones."""
    records = {seed: formula.as_record() for seed, formula in formulas.items()}
    write_record(run.path / RECORD, FORMAT, {"steps": run.history.steps, "seeds": records})


def formulas_of(run: RunFolder) -> dict[int, Formula]:
    """Return the formulas by seed. There are none if the run has trained since."""
    path = run.path / RECORD
    if not path.exists():
        return {}
    saved = read_record(path, FORMAT)
    try:
        if saved["steps"] != run.history.steps:
            return {}
        return {int(seed): Formula.from_record(each) for seed, each in saved["seeds"].items()}
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise RainError(f"{path} is damaged. Delete it, and run rain distil again.") from error
