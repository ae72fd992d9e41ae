"""A run's verification, as its folder keeps it."""

from dataclasses import asdict, dataclass
from typing import Any

from rain.runs.folder import RunFolder
from rain.support.files import read_record, write_csv, write_record
from rain.verification.measurements import Measurements
from rain.verification.outcomes import FAILED, PASSED
from rain.verification.verdict import COLUMNS, Fitness, judge, rows

RECORD, TABLE, FIGURE = "verification.json", "verification.csv", "verification.png"
FORMAT = 1


@dataclass(frozen=True)
class Verification:
    """Of the policies in one checkpoint, after a number of steps."""

    steps: int
    checkpoint: str
    overall: Fitness  # of the mean over seeds
    seeds: dict[int, Fitness]
    rows: list[dict[str, Any]]

    @property
    def headline(self) -> str:
        """The verdict, counting seeds where there are several."""
        verdicts = [each.verdict for each in self.seeds.values()]
        if len(set(verdicts)) == 1:
            return verdicts[0] + f" for all {len(verdicts)} seeds" * (len(verdicts) > 1)
        worst = sorted(set(verdicts), key=lambda each: (each != FAILED, each == PASSED))
        return ", ".join(
            f"{each} for {verdicts.count(each)} of {len(verdicts)} seeds" for each in worst
        )

    def first(self, controller: str, check: str, seed: int | None = None) -> float | None:
        """Return the first value of a check."""
        wanted = controller, check, seed
        return next(
            (r["value"] for r in self.rows if (r["controller"], r["check"], r["seed"]) == wanted),
            None,
        )


def store(run: RunFolder, checkpoint: str, found: Measurements) -> Verification:
    """Judge the measurements, and write the record and the table."""
    each = {seed: judge(found, [position]) for position, seed in enumerate(found.seeds)}
    result = Verification(
        run.history.steps, checkpoint, judge(found, range(len(each))), each, rows(found)
    )
    write_csv(run.path / TABLE, COLUMNS, result.rows)
    write_record(run.path / RECORD, FORMAT, asdict(result))
    return result


def verification_of(run: RunFolder, checkpoint: str = "last") -> Verification | None:
    """Return a checkpoint's verification, unless there is none or the run has trained since."""
    if not (run.path / RECORD).exists():
        return None
    saved = read_record(run.path / RECORD, FORMAT)
    if (saved["steps"], saved["checkpoint"]) != (run.history.steps, checkpoint):
        return None
    seeds = {int(seed): Fitness(**each) for seed, each in saved["seeds"].items()}
    return Verification(
        saved["steps"], checkpoint, Fitness(**saved["overall"]), seeds, saved["rows"]
    )
