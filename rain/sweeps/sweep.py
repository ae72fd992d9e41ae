"""A sweep's folder: its settings, a record of each finished trial, and its tables."""

import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from rain.config.loading import load_config
from rain.config.run import Config
from rain.config.yaml_file import to_yaml
from rain.runs import workspace
from rain.runs.mlflow_records import Record, parameters, source_tags
from rain.support.files import read_record, write_csv, write_record, write_text
from rain.sweeps.space import search_space

CONFIG = "sweep.yaml"
FORMAT = 1
_MLFLOW_STATUS = {
    "complete": "FINISHED",
    "pruned": "KILLED",
    "failed": "FAILED",
    "continued": "FINISHED",
    "stopped": "KILLED",
}


@dataclass(frozen=True)
class Trial:
    """A finished trial, as it is stored in the sweep's folder.

    Attributes:
        number: Its place in the order of finishing, from 1.
        status: "complete", "pruned" or "failed"; or "continued", for an earlier generation.
        values: The value of each hyperparameter that is searched.
        objective: Its score. For a pruned trial, this is the score when it was stopped.
        steps: The environment steps that it took.
        seconds: The time that it ran for.
        node: The host and the Ray node that ran it.
        retries: How often it was started again after its worker died.
        error: Why it failed, if it did.
        curves: The (step, value) points of its returns and metrics.
        ended: The Unix time at which it ended. Early releases did not store this.
        key: Identifies it in MLflow from its start. Early releases went by its number.
        member: Under population-based training, its place in the population.
        generation: Likewise, which stage of the steps it took, from 0.
        parent: Likewise, the number of the trial whose checkpoint it went on from.
    """

    number: int
    status: str
    values: dict[str, Any]
    objective: float | None = None
    steps: int = 0
    seconds: float = 0.0
    node: str = ""
    retries: int = 0
    error: str = ""
    curves: dict[str, list[tuple[int, float]]] = field(default_factory=dict)
    ended: float | None = None
    key: str = ""
    member: int = 0
    generation: int = 0
    parent: int | None = None

    @property
    def clock(self) -> dict[int, float]:
        """The Unix times of its first and last steps, where they are known."""
        if not self.ended:
            return {}
        last_step = max(self.steps, 1)
        return {0: self.ended - self.seconds, last_step: self.ended}


class Sweep:
    """A sweep's folder, opened for reading and for adding trials.

    The trials are stored as plain JSON, so that resuming never needs Ray's pickles.

    Attributes:
        path: The folder.
        name: The sweep's name in MLflow. The default is the folder's name.
        trials: The finished trials, in the order in which they finished.
        seconds: The time spent searching, including that before any resume.
    """

    def __init__(self, path: Path, name: str | None = None) -> None:
        self.path = path
        self.name = name or path.resolve().name
        self.config = load_config(path / CONFIG)
        self.space = search_space(self.config)
        self.provenance = workspace.provenance(path / CONFIG)
        files = sorted((path / "trials").glob("[0-9]*.json"))
        self.trials = [Trial(**read_record(file, FORMAT)) for file in files]
        clock = path / "clock.json"
        self.seconds = read_record(clock, FORMAT)["seconds"] if clock.exists() else 0.0

    @property
    def out_of_time(self) -> bool:
        """Whether the time budget, which counts across resumes, is spent."""
        return self.seconds >= (self.config.tune.time_budget or float("inf"))

    @property
    def is_population(self) -> bool:
        """Whether each of its trials is one generation of one member of a population."""
        return self.config.tune.scheduler == "pbt"

    @property
    def planned(self) -> int:
        """How many trials it has in all."""
        settings = self.config.tune
        if not self.is_population:
            return settings.trials
        latest = self.trials[-settings.trials :]
        has_died_out = len(self.trials) % settings.trials == 0 and all(x.error for x in latest)
        return len(self.trials) if latest and has_died_out else settings.trials * self.generations

    @property
    def generations(self) -> int:
        """The stages into which a population's steps divide."""
        return math.ceil(self.config.steps / self.generation_steps)

    @property
    def generation_steps(self) -> int:
        """The steps in each of those, but perhaps the last."""
        return math.ceil(self.config.steps / self.config.tune.generations)

    def checkpoint_of(self, member: int, generation: int) -> Path:
        """Return where a member of a population leaves its checkpoint."""
        return self.path.resolve() / "population" / f"{generation}-{member}.ckpt"

    @property
    def remaining(self) -> int:
        """How many more trials to run."""
        return 0 if self.out_of_time else max(0, self.planned - len(self.trials))

    @property
    def best(self) -> Trial | None:
        """The complete trial with the highest objective."""
        complete = [trial for trial in self.trials if trial.status == "complete"]
        return max(complete, key=lambda trial: trial.objective or 0.0, default=None)

    @property
    def best_config(self) -> Config | None:
        """The config that reproduces the best trial."""
        return self.space.config_for(self.best.values) if self.best else None

    @property
    def why_no_best(self) -> str:
        """A message that says why no trial is complete."""
        errors = [trial.error for trial in self.trials if trial.error]
        if not errors:
            return "No trial finished in time. Resume with a larger --time_budget."
        return f"No trial finished: {len(errors)} failed. The first error: {errors[0]}"

    def add(self, trial: Trial) -> None:
        """Store a finished trial. Only a new best trial has the tables written again."""
        write_record(self.path / "trials" / f"{trial.number:06d}.json", FORMAT, asdict(trial))
        self.trials.append(trial)
        if self.best is trial:
            self.save()
        else:
            self._save_clock()

    def _save_clock(self) -> None:
        write_record(self.path / "clock.json", FORMAT, {"seconds": self.seconds})

    def save(self) -> None:
        """Write the clock, trials.csv and best.yaml."""
        self._save_clock()
        details = ["steps", "seconds", "node", "retries", "error"]
        if self.is_population:
            details += ["member", "generation", "parent"]
        columns = ["trial", "status", "objective", *self.space.dimensions, *details]
        rows = ({"trial": trial.number, **vars(trial), **trial.values} for trial in self.trials)
        write_csv(self.path / "trials.csv", columns, rows)
        best = self.best
        if best:
            values = self.space.config_for(best.values).as_dict()
            if values["observations"]:
                values["observations"] = "target.csv"  # beside this file, wherever the two move
            heading = f"# Trial {best.number}: objective {best.objective!r}\n"
            write_text(self.path / "best.yaml", heading + to_yaml(values))

    @property
    def _in_mlflow(self) -> str:
        """Its algorithm's name there, which keeps its trials out of any group of whole runs."""
        return f"{self.config.algorithm.name} sweep"

    def parent_record(self, status: str) -> Record:
        """Return the sweep's own MLflow run, whose curve is the best objective after each trial."""
        config = self.config
        best = None
        curve = []
        for trial in self.trials:
            if trial.status == "complete" and trial.objective is not None:
                best = trial.objective if best is None else max(best, trial.objective)
                curve.append((trial.number, best))
        return Record(
            key=self.provenance["id"],
            name=f"sweep {self.name}",
            experiment=workspace.short_name(config.env),
            status=status,
            params={"algorithm": self._in_mlflow, "env": config.env},
            tags={
                "folder": self.path.resolve(),
                "objective": config.tune.objective,
                **source_tags(self.provenance),
            },
            curves={"best_objective": curve},
            clock={trial.number: trial.ended for trial in self.trials if trial.ended},
        )

    def child_record(self, trial: Trial) -> Record:
        """Return a trial's MLflow run, which is nested under the sweep's.

        One that has not finished has the number 0, and the status "running" or "stopped".
        """
        tags = {"status": trial.status, **source_tags(self.provenance)}
        if trial.error:
            tags["failure"] = trial.error
        return Record(
            key=f"{self.provenance['id']}-trial-{trial.key or trial.number}",
            name=f"trial {trial.number or trial.status}",
            experiment=workspace.short_name(self.config.env),
            status=_MLFLOW_STATUS.get(trial.status, "RUNNING"),
            params=parameters(self.space.config) | trial.values | {"algorithm": self._in_mlflow},
            tags=tags,
            curves=trial.curves,
            clock=trial.clock,
            parent=self.provenance["id"],
        )
