"""Calibrate a problem's constants in a folder, which can be resumed, and write what was found."""

import logging
import math
import re
from collections.abc import Mapping
from contextlib import closing
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rain.baselines import cache
from rain.baselines.constant import constants_evaluator, keep_calibration
from rain.baselines.definition import definition_of
from rain.baselines.fingerprint import cached_fingerprints
from rain.calibration import methods
from rain.calibration.evaluator import Ledger
from rain.calibration.search import require_method
from rain.config.loading import load_config
from rain.config.run import Config
from rain.reports import calibration as wording
from rain.rollouts.model import Model
from rain.runs import workspace
from rain.runs.mlflow_records import Record, finite
from rain.runs.mlflow_tracker import Tracker
from rain.runs.preflight import with_model_defaults
from rain.runs.replaying import running
from rain.runs.worker_processes import search_workers
from rain.scoring.surface import surface_weights
from rain.support.cli import progress_bar, table
from rain.support.cores import require_memory
from rain.support.errors import RainError, unknown_name_error
from rain.support.files import read_record, write_csv, write_record
from rain.support.store import Store
from rain.verification import calibration
from rain.verification.calibration import Calibrated
from rain.verification.costs import Cost, announce, calibration_costs
from rain.verification.memory import calibration_bytes
from rain.verification.skill import COLUMNS as SKILL_COLUMNS

if TYPE_CHECKING:
    import pandas as pd

logger = logging.getLogger(__name__)

#: The config keys that a calibration takes.
SETTINGS = (
    "env",
    "env_options",
    "episode_budget",
    "eval_episodes",
    "scenarios",
    "observations",
    "observation_variable",
    "latitude_band",
    "allow_idle_parameters",
    "out",
)
CONFIG = "calibration.yaml"
RECORD = "calibration.json"
FORMAT = 1
PAGE = "report.html"
_TRIES = "tries"
_CHANGEABLE = {"env", "episode_budget", "scenarios"}
_ANY_ALGORITHM = {"algorithm": "dpg"}  # a config needs one, and a calibration uses none
_COLUMNS = {
    "constants": ("parameter", "best", "low", "high"),
    "effects": ("parameter", "variable", "metric", "value", "units"),
    "responses": ("scenario", "member", "value", "units"),
    "skill": SKILL_COLUMNS,
}


class Calibration:
    """The constants that `rain.calibrate` found, and how sure they are.

    In a notebook it shows a summary of itself. Its page is `report.html`, in its folder.

    Args:
        path: The folder that `rain.calibrate` or `rain calibrate` wrote, which is then the
            attribute `path`.

    Example:
        >>> found = rain.Calibration("constants")
        >>> found.best["LW.A"]
        >>> found.constants
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        if not (self.path / RECORD).is_file():
            raise RainError(
                f"{path} holds no finished calibration. Check the path, or go on with: "
                f"rain calibrate --resume {path}"
            )
        self._record = read_record(self.path / RECORD, FORMAT)
        if _is_out_of_date(self.path, self._record):
            logger.warning(
                "The calibration in %s is out of date: the model's code, its files or its target "
                "have been edited. Resume it to calibrate again.",
                self.path,
            )

    def __repr__(self) -> str:
        return f"Calibration({str(self.path)!r})"

    def __str__(self) -> str:
        return "\n".join([self._record["table"], "", *self.findings])

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{escape(str(self))}</pre>'

    def _table(self, name: str) -> "pd.DataFrame":
        import pandas as pd

        return pd.read_csv(self.path / f"{name}.csv", float_precision="round_trip")

    @property
    def best(self) -> dict[str, float]:
        """The best value of each parameter, by its name."""
        return dict(self._record["best"])

    @property
    def findings(self) -> list[str]:
        """What was found, in sentences: such as which parameters cannot be told apart."""
        return list(self._record["findings"])

    @property
    def episodes(self) -> int:
        """The episodes of the model that the search took, without the checks that followed it."""
        return int(self._record["episodes"])

    @property
    def constants(self) -> "pd.DataFrame":
        """Each `parameter`, its `best` value, and the `low` and `high` ends of its 95% interval."""
        return self._table("constants")

    @property
    def ensemble(self) -> "pd.DataFrame":
        """Sets of parameters that fit about equally well, one in each row. Member 0 is the best."""
        return self._table("ensemble")

    @property
    def skill(self) -> "pd.DataFrame":
        """The errors of default physics and of the best constants, as in a run's `skill`."""
        return self._table("skill")

    @property
    def effects(self) -> "pd.DataFrame":
        """What a tenth of each `parameter`'s range does to each `variable` and `metric`."""
        return self._table("effects")

    @property
    def responses(self) -> "pd.DataFrame":
        """The response to each `scenario`, under each `member` of the ensemble that was run."""
        return self._table("responses")


def _is_out_of_date(folder: Path, record: Mapping[str, Any]) -> bool:
    try:
        return definition_of(load_config(folder / CONFIG, _ANY_ALGORITHM)) != record["definition"]
    except RainError:  # its results can be read without its model
        return False


def config_of(source: Any, settings: Mapping[str, Any], resume: Path | None = None) -> Config:
    """Return the config of a new calibration, or of one that is resumed under some settings."""
    for key in settings:
        if key.partition(".")[0] not in SETTINGS:
            raise unknown_name_error("setting of a calibration", key, SETTINGS)
    if resume:
        return workspace.config_to_resume(resume / CONFIG, settings, _CHANGEABLE, _ANY_ALGORITHM)
    if source is None and "env" not in settings:
        raise RainError(
            "Name the problem to calibrate, as in: rain calibrate --env model.py:problem"
        )
    return load_config(source, {**({} if source else _ANY_ALGORITHM), **settings})


def costs(config: Config) -> tuple[Model, list[Cost]]:
    """Return the model, and what each part of the calibration would cost."""
    with config.with_held_out_sites().make_model() as model:
        return model, calibration_costs(config, model, config.budget(model))


def _write_tables(found: Calibrated, folder: Path) -> None:
    names = [each.name for each in found.about.actions]
    members = found.family.values_at(found.ensemble.points).tolist()
    number = "member" if "member" not in names else "member_"
    ensemble = [dict(zip([number, *names], [i, *x], strict=True)) for i, x in enumerate(members)]
    write_csv(folder / "ensemble.csv", [number, *names], ensemble)
    responses = [
        {
            "scenario": name,
            "member": member,
            "value": value,
            "units": surface_weights(found.about)[1],
        }
        for name, each in found.responses.items()
        if each
        for member, value in zip(each.members, each.values.tolist(), strict=True)
    ]
    tables = {
        "constants": wording.constant_rows(found),
        "effects": calibration.effects_on_metrics(found),
        "responses": responses,
        "skill": found.skill,
    }
    for name, rows in tables.items():
        write_csv(folder / f"{name}.csv", _COLUMNS[name], rows)


def _mlflow_record(folder: Path, config: Config, found: Calibrated, ledger: Ledger) -> Record:
    episodes = math.ceil(ledger.episodes)
    curves = {"cost": finite((math.ceil(spent), cost) for spent, cost in ledger.costs)}
    for row in wording.constant_rows(found):
        name = re.sub(r"[^\w -]", "_", row["parameter"], flags=re.ASCII)[:200]
        for column in _COLUMNS["constants"][1:]:
            curves[f"{column}/{name}"] = finite([(episodes, row[column])])
    files = [folder / name for name in (CONFIG, "constants.csv", "ensemble.csv", "skill.csv", PAGE)]
    run_id = workspace.provenance(folder / CONFIG)["id"]
    return Record(
        # A calibration that is resumed on other terms is another search.
        key=f"{run_id}-{cache.key_of(config, config.episode_budget, found.method)}",
        name=f"{folder.resolve().name} calibration",
        experiment=workspace.short_name(config.env),
        status="FINISHED",
        params={"algorithm": "calibration", "method": found.method, "env": config.env},
        tags={"folder": folder.resolve(), "episode_budget": config.episode_budget},
        curves=curves,
        files=tuple(files),
    )


def _calibrate_in(
    folder: Path, config: Config, method: str, progress: bool, tracker: Tracker
) -> None:
    model, planned = costs(config)
    announce(model, planned)
    require_memory(calibration_bytes(config, model), remedy="Use fewer points, or a shorter record")
    budget = config.budget(model)
    store = Store(folder / _TRIES)
    options = {"in_full": True, "store": store, "key": cache.key_of(config)}
    with (
        search_workers(config) as workers,
        closing(constants_evaluator(config, budget, workers=workers, **options)) as evaluator,
        progress_bar("Calibrating", budget or 0, 0, progress, unit="episode") as bar,
    ):
        ledger = evaluator.ledger
        ledger.on_spending = lambda: bar.update(round(ledger.episodes) - bar.n)
        found = calibration.calibrate(config, evaluator, method)
    keep_calibration(config, found.constant, budget)

    sentences = wording.findings(found, ledger)
    constants = wording.constants_table(found)
    _write_tables(found, folder)
    wording.write_report(found, workspace.short_name(config.env), sentences, folder / PAGE)
    record = {
        "definition": definition_of(config),
        "best": found.constant.constant_action,
        "episodes": found.constant.episodes_tried,
        "table": table([constants.columns, *map(constants.text, constants.rows)]),
        "findings": sentences,
    }
    write_record(folder / RECORD, FORMAT, record)
    with tracker.open(Path(workspace.provenance(folder / CONFIG)["logs"])):
        tracker.send([_mlflow_record(folder, config, found, ledger)])


@cached_fingerprints()
def calibrate(
    config: Config, method: str | None, resume: Path | None, progress: bool, tracker: Tracker
) -> Calibration:
    """Calibrate in a new folder, or go on in one. Runs that it already holds are not made again."""
    if resume and method is None:
        method = workspace.provenance(resume / CONFIG).get("method")
    method = str(method or methods.AUTO).lower().replace("-", "_")
    if method != methods.AUTO:
        methods.named(method)
    if config.out is not None and not resume:
        workspace.require_empty(Path(config.out).expanduser())
    config = with_model_defaults(config)
    require_method(constants_evaluator(config, config.episode_budget), method)
    folder = resume or workspace.new_folder(config, "calibration")
    with workspace.held(folder), running(folder):
        if not resume:
            workspace.require_empty(folder)
        workspace.store_config(folder, CONFIG, config, keys={"format", *SETTINGS}, method=method)
        (folder / RECORD).unlink(missing_ok=True)  # the folder is unfinished until it is written
        _calibrate_in(folder, config, method, progress, tracker)
    return Calibration(folder)
