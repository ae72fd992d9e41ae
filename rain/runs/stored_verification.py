"""A run's verification, as its folder keeps it."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from rain.config.run import Config
from rain.runs import stamps
from rain.runs.folder import RunFolder
from rain.runs.stored_formulas import formulas_of
from rain.scoring.controllers import AGENT, FORMULA
from rain.support.errors import RainError
from rain.support.files import digest, read_record, write_csv, write_record
from rain.verification.measurements import Measurements
from rain.verification.outcomes import FAILED, OUT_OF_DATE, PASSED
from rain.verification.table import COLUMNS, rows
from rain.verification.verdict import Judgement, judge

RECORD = "verification.json"
TABLE = "verification.csv"
FORMULA_TABLE = "formula_verification.csv"
FIGURE = "verification.png"
OUTPUTS = TABLE, FORMULA_TABLE, FIGURE
FORMAT = 1


@dataclass(frozen=True)
class Verification:
    """The verdicts on the policies in one checkpoint, after some steps of training."""

    steps: int
    checkpoint: str
    overall: Judgement  # of the mean over seeds
    seeds: dict[int, Judgement]
    rows: list[dict[str, Any]]
    formulas: dict[int, Judgement] = field(default_factory=dict)  # of those that were distilled

    @property
    def headline(self) -> str:
        """The verdict, counting seeds where there are several."""
        verdicts = [each.verdict for each in self.seeds.values()]
        if len(verdicts) == 1:
            return verdicts[0]
        if len(set(verdicts)) == 1:
            return f"{verdicts[0]} for all {len(verdicts)} seeds"
        worst_first = sorted(set(verdicts), key=lambda each: (each != FAILED, each == PASSED))
        return ", ".join(
            f"{each} for {verdicts.count(each)} of {len(verdicts)} seeds" for each in worst_first
        )

    @property
    def policy_rows(self) -> list[dict[str, Any]]:
        """The rows of the policies and their baselines, without those of any formulas."""
        return [row for row in self.rows if row["controller"] != FORMULA]

    def first(self, controller: str, check: str, seed: int | None = None) -> float | None:
        """Return the first value of a check, or None if it was not made."""
        for row in self.rows:
            if (row["controller"], row["check"], row["seed"]) == (controller, check, seed):
                return row["value"]
        return None


def store(run: RunFolder, checkpoint: str, found: Measurements, config: Config) -> Verification:
    """Judge the measurements, and write the record and the tables."""

    def by_seed(name: str) -> dict[int, Judgement]:
        seeds = [seed for own, seed in found.lineup.labels if own == name and seed is not None]
        return {seed: judge(found, [position], name) for position, seed in enumerate(seeds)}

    result = Verification(
        steps=run.history.steps,
        checkpoint=checkpoint,
        overall=judge(found, range(len(found.seeds))),
        seeds=by_seed(AGENT),
        rows=rows(found),
        formulas=by_seed(FORMULA),
    )
    write_csv(run.path / TABLE, COLUMNS, result.policy_rows)
    if formula_rows := [row for row in result.rows if row["controller"] == FORMULA]:
        write_csv(run.path / FORMULA_TABLE, COLUMNS, formula_rows)
    else:
        (run.path / FORMULA_TABLE).unlink(missing_ok=True)
    record = asdict(result) | {"formulas_digest": digest(formulas_of(run))}
    write_record(run.path / RECORD, FORMAT, record)
    stamps.stamp(run, RECORD, config)
    return result


def _amended(verification: Verification, amend: Callable[[Judgement], Judgement]) -> Verification:
    seeds = {seed: amend(each) for seed, each in verification.seeds.items()}
    formulas = {seed: amend(each) for seed, each in verification.formulas.items()}
    return replace(
        verification, overall=amend(verification.overall), seeds=seeds, formulas=formulas
    )


def _judgements(saved: dict[str, Any]) -> dict[int, Judgement]:
    return {int(seed): Judgement(**each) for seed, each in saved.items()}


def verification_of(
    run: RunFolder, checkpoint: str = "last", may_play: bool = True
) -> Verification | None:
    """Return a checkpoint's verification, unless there is none or the run has trained since.

    If the problem has changed since, its verdict is "out of date", and it has no rows. `may_play`
    is as for `why_out_of_date`.
    """
    if not (run.path / RECORD).exists():
        return None
    saved = read_record(run.path / RECORD, FORMAT)
    if (saved["steps"], saved["checkpoint"]) != (run.history.steps, checkpoint):
        return None
    overall = Judgement(**saved["overall"])
    seeds = _judgements(saved["seeds"])
    found = Verification(saved["steps"], checkpoint, overall, seeds, saved["rows"])
    if saved.get("formulas_digest") == digest(formulas_of(run)):
        found = replace(found, formulas=_judgements(saved["formulas"]))
    else:  # they have been distilled again
        found = replace(found, rows=found.policy_rows)
    try:
        reason = stamps.why_out_of_date(run, RECORD, may_play)
    except RainError:
        caveat = "The model is not at hand, so RAIN cannot tell whether it has changed since."
        return _amended(found, lambda each: Judgement(each.verdict, [*each.sentences, caveat]))
    if not reason:
        return found
    stale = Judgement(OUT_OF_DATE, [f"Since it was verified, {reason}. Run rain verify again."])
    return replace(_amended(found, lambda _: stale), rows=[])
