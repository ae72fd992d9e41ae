"""Choose and prune the trials of several sweeps at once, so that they share Ray's workers.

Each sweep has its own Optuna sampler and its own pruner. The usual one is ASHA (asynchronous
successive halving), which compares trials at fixed steps, called rungs, and stops the weak ones.
"""

import json
import math
import time
import uuid
import warnings
from collections import deque
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import optuna
from ray.tune.schedulers import ASHAScheduler, FIFOScheduler, MedianStoppingRule
from ray.tune.search import Searcher
from ray.tune.search.optuna import OptunaSearch

from rain.sweeps.optuna_study import STUDY_NAME, report_interval, study_of
from rain.sweeps.population import Stage, next_stage
from rain.sweeps.space import Range
from rain.sweeps.sweep import Sweep, Trial

_SEED_STRIDE = 7919  # a prime, by which each finished trial moves a resumed sampler's seed
_STEP_DECIMALS = 12
_SAMPLERS: dict[str, Any] = {
    "tpe": partial(optuna.samplers.TPESampler, constant_liar=True),
    "random": optuna.samplers.RandomSampler,
    "sobol": partial(optuna.samplers.QMCSampler, scramble=True, warn_independent_sampling=False),
    "cmaes": partial(optuna.samplers.CmaEsSampler, warn_independent_sampling=False),
}


def _first_rung(sweep: Sweep) -> int:
    """Return the first step at which a trial may be pruned.

    That is the first report after learning starts. Without pruning, it is the trial's last step.
    """
    if sweep.is_population or not sweep.config.tune.prune:
        return sweep.config.steps
    interval = report_interval(sweep)
    learning_starts = getattr(sweep.space.config.algorithm, "learning_starts", 0)
    return (learning_starts // interval + 1) * interval


def _optuna_search(sweep: Sweep) -> OptunaSearch:
    """Return a sampler of a sweep's space, which knows the trials that have already finished."""
    storage = optuna.storages.InMemoryStorage()
    study_of(sweep, storage)
    # A resumed sweep needs new random numbers, or it would suggest its first trials again.
    seed = (sweep.config.tune.sampler_seed + _SEED_STRIDE * len(sweep.trials)) % 2**32
    with warnings.catch_warnings(action="ignore"):  # Optuna calls some of them experimental
        sampler = _SAMPLERS[sweep.config.tune.sampler](seed=seed)
    return OptunaSearch(
        space=sweep.space.distributions(),
        metric="objective",
        mode="max",
        sampler=sampler,
        study_name=STUDY_NAME,
        storage=storage,
    )


class _Earlier(NamedTuple):
    """Stands in for Tune's record of a trial."""

    trial_id: str


#: Stands in for Tune's controller, so that no scheduler pauses a trial in favour of another.
_NO_OTHERS = SimpleNamespace(get_live_trials=list)


class RunningTrial:
    """What the driver knows of a trial that has not finished."""

    def __init__(
        self, sweep_index: int, optuna_id: str, values: dict[str, Any], stage: Stage
    ) -> None:
        self.sweep_index = sweep_index
        self.optuna_id = optuna_id  # Tune's id for the first attempt, or "" if Optuna has no part
        self.values = values
        self.stage = stage
        self.key = uuid.uuid4().hex
        self.began = time.time()
        self.reports: dict[int, dict[str, Any]] = {}  # by step, so a retry overwrites them
        self.retries = 0
        self.node = ""

    def as_finished(self, number: int, last_report: dict[str, Any], error: str = "") -> Trial:
        """Return the trial's lasting record, given its last report and any error of its worker."""
        error = error or last_report.get("failure", "")
        if error:
            status = "failed"
        elif "curves" in last_report:  # only a trial that reaches its end sends them
            status = "continued" if last_report.get("goes_on") else "complete"
        else:
            status = "pruned"
        return Trial(
            number=number,
            status=status,
            values=self.values,
            objective=None if error else last_report["objective"],
            steps=int(last_report.get("steps", 0)),
            seconds=round(last_report.get("time_total_s", 0.0), 2),
            node=self.node,
            retries=self.retries,
            error=error,
            ended=time.time(),
            curves=self._curves(last_report),
            key=self.key,
            member=self.stage.member,
            generation=self.stage.generation,
            parent=self.stage.parent.number if self.stage.parent else None,
        )

    def so_far(self, status: str) -> Trial:
        """Return a record of the trial as it now is, for MLflow."""
        report = {"objective": None, "steps": max(self.reports, default=0)}
        seconds = time.time() - self.began
        return replace(self.as_finished(0, report), status=status, seconds=seconds)

    def _curves(self, last_report: dict[str, Any]) -> dict[str, list[tuple[int, float]]]:
        """Return the finite points of the reports so far, and of the last report's whole curves."""
        curves = {}
        for name in ("objective", "eval_return"):
            curves[name] = [
                (step, report[name]) for step, report in self.reports.items() if name in report
            ]
        curves |= json.loads(last_report.get("curves", "{}"))
        return {
            name: [point for point in curve if math.isfinite(point[1])]
            for name, curve in curves.items()
        }


def _request(sweep: Sweep, trial: RunningTrial) -> dict[str, Any]:
    """Return all that a worker needs to run one trial, as `train_trial` takes it."""
    config = sweep.space.config_for(trial.values).as_dict()
    config["eval_interval"] = report_interval(sweep)
    stage = None
    if sweep.is_population:
        member, generation, parent, _ = trial.stage
        stage = {
            "from": parent and str(sweep.checkpoint_of(parent.member, parent.generation)),
            "to": str(sweep.checkpoint_of(member, generation)),
            "until": (generation + 1) * sweep.generation_steps,
        }
    return {
        "stage": stage,
        "config": config,
        "objective": sweep.config.tune.objective,
        "first_rung": _first_rung(sweep),
        "gpus": sweep.config.tune.gpus_per_trial,
        "threads": max(1, int(sweep.config.tune.cpus_per_trial)),
    }


class SweepsSearcher(Searcher):
    """Suggests trials to Tune, each for whichever sweep has had the fewest."""

    def __init__(self, sweeps: list[Sweep]) -> None:
        super().__init__("objective", "max")
        self.sweeps = sweeps
        self.running: dict[str, RunningTrial] = {}  # by Tune's id
        self._searches = [_optuna_search(sweep) for sweep in sweeps]
        self._trials_started = [len(sweep.trials) for sweep in sweeps]
        self._awaiting_retry: deque[RunningTrial] = deque()

    def suggest(self, trial_id: str) -> Any:
        """Return the next trial's config, None to make Tune wait, or FINISHED."""
        trial = (
            self._awaiting_retry.popleft() if self._awaiting_retry else self._new_trial(trial_id)
        )
        if trial is None:
            # A trial that is still running may yet need a retry.
            return None if self.running else Searcher.FINISHED
        self.running[trial_id] = trial
        request = _request(self.sweeps[trial.sweep_index], trial)
        return {"sweep": trial.sweep_index, "request": json.dumps(request)}

    def _new_trial(self, trial_id: str) -> RunningTrial | None:
        """Ask Optuna for a trial's values. Return None if every sweep has started all it needs."""
        unfinished = [
            index
            for index, sweep in enumerate(self.sweeps)
            if self._trials_started[index] < sweep.planned
        ]
        if not unfinished:
            return None
        index = min(unfinished, key=lambda index: self._trials_started[index])
        stage: Stage | None = Stage(0, 0)
        if self.sweeps[index].is_population:
            running = [each.stage.member for each in self.running.values()]
            stage = next_stage(self.sweeps[index], running)
        if stage is None:
            return None
        self._trials_started[index] += 1
        if stage.values is not None:
            return RunningTrial(index, "", stage.values, stage)
        values = dict(self._searches[index].suggest(trial_id))
        for name, dimension in self.sweeps[index].space.dimensions.items():
            if isinstance(dimension, Range) and dimension.step:
                # Steps of 0.1 would otherwise give 0.30000000000000004.
                values[name] = round(values[name], _STEP_DECIMALS)
        return RunningTrial(index, trial_id, values, stage)

    def retry(self, trial_id: str) -> None:
        """Queue a trial whose worker died, to run again with the same values."""
        trial = self.running.pop(trial_id)
        trial.retries += 1
        self._awaiting_retry.append(trial)

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """Do nothing. Endings arrive through `tell`, which knows whether a trial was pruned."""

    def add_report(self, trial_id: str, report: dict[str, Any]) -> None:
        """Keep a report from a running trial, and pass its objective on to Optuna."""
        trial = self.running[trial_id]
        trial.node = report.get("node", trial.node)
        steps = int(report.get("steps", 0))
        if "objective" in report or "eval_return" in report:
            trial.reports[steps] = report
        if "objective" in report and trial.optuna_id:
            report_number = steps // report_interval(self.sweeps[trial.sweep_index])
            self._searches[trial.sweep_index].on_trial_result(
                trial.optuna_id, report | {"training_iteration": report_number}
            )

    def tell(self, trial: RunningTrial, finished: Trial) -> None:
        """Tell Optuna how a trial ended. It takes no result and no error to mean pruning."""
        if not trial.optuna_id:
            return
        result = {"objective": finished.objective} if finished.status == "complete" else None
        has_failed = finished.status == "failed"
        self._searches[trial.sweep_index].on_trial_complete(trial.optuna_id, result, has_failed)


def _scheduler(sweep: Sweep) -> FIFOScheduler:
    """Return the scheduler that stops a sweep's weak trials, if any are to be stopped."""
    first_rung = _first_rung(sweep)
    if first_rung >= sweep.config.steps:
        return FIFOScheduler()
    common = {
        "time_attr": "steps",
        "metric": "objective",
        "mode": "max",
        "grace_period": first_rung,
    }
    if sweep.config.tune.scheduler == "median":
        scheduler = MedianStoppingRule(**common)
    else:
        scheduler = ASHAScheduler(**common, max_t=sweep.config.steps, reduction_factor=2)
    for trial in sweep.trials:  # a resumed sweep judges new trials against the old ones too
        earlier = _Earlier(f"earlier {trial.number}")
        scheduler.on_trial_add(None, earlier)
        for steps, objective in trial.curves.get("objective", []):
            scheduler.on_trial_result(_NO_OTHERS, earlier, {"steps": steps, "objective": objective})
    return scheduler


class SweepsScheduler(FIFOScheduler):
    """Decides whether to prune a trial, by comparing it with those of its own sweep only."""

    def __init__(self, sweeps: list[Sweep]) -> None:
        super().__init__()
        self.schedulers = [_scheduler(sweep) for sweep in sweeps]

    def on_trial_add(self, tune_controller: Any, trial: Any) -> None:
        self.schedulers[trial.config["sweep"]].on_trial_add(tune_controller, trial)

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        scheduler = self.schedulers[trial.config["sweep"]]
        return scheduler.on_trial_result(_NO_OTHERS, trial, result)
