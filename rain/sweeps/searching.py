"""Choose and prune the trials of several sweeps at once, so that they share Ray's workers.

Each sweep has its own Optuna sampler and its own pruner. The pruner is ASHA (asynchronous
successive halving), which compares trials at fixed steps, called rungs, and stops the weak ones.
"""

import json
import math
import time
from collections import deque
from types import SimpleNamespace
from typing import Any

import optuna
from ray.tune.schedulers import ASHAScheduler, FIFOScheduler
from ray.tune.search import Searcher
from ray.tune.search.optuna import OptunaSearch

from rain.sweeps.optuna_study import STUDY_NAME, report_interval, study_of
from rain.sweeps.space import Range
from rain.sweeps.sweep import Sweep, Trial

_SEED_STRIDE = 7919  # a prime, by which each finished trial moves a resumed sampler's seed
_STEP_DECIMALS = 12


def _first_rung(sweep: Sweep) -> int:
    """Return the first step at which a trial may be pruned.

    That is the first report after learning starts. Without pruning, it is the trial's last step.
    """
    if not sweep.config.tune.prune:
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
    sampler = optuna.samplers.TPESampler(seed=seed, constant_liar=True)
    return OptunaSearch(
        space=sweep.space.distributions(),
        metric="objective",
        mode="max",
        sampler=sampler,
        study_name=STUDY_NAME,
        storage=storage,
    )


class RunningTrial:
    """What the driver knows of a trial that has not finished."""

    def __init__(self, sweep_index: int, optuna_id: str, values: dict[str, Any]) -> None:
        self.sweep_index = sweep_index
        self.optuna_id = optuna_id  # Tune's id for the first attempt. A retry gets a new one.
        self.values = values
        self.reports: dict[int, dict[str, Any]] = {}  # by step, so a retry overwrites them
        self.retries = 0
        self.node = ""

    def as_finished(self, number: int, last_report: dict[str, Any], error: str = "") -> Trial:
        """Return the trial's lasting record, given its last report and any error of its worker."""
        error = error or last_report.get("failure", "")
        if error:
            status = "failed"
        elif "curves" in last_report:  # only a trial that reaches its end sends them
            status = "complete"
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
        )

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


def _request(sweep: Sweep, values: dict[str, Any]) -> dict[str, Any]:
    """Return all that a worker needs to run one trial, as `train_trial` takes it."""
    config = sweep.space.config.as_dict()
    config["eval_interval"] = report_interval(sweep)
    config["algorithm"] |= values
    return {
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
        request = _request(self.sweeps[trial.sweep_index], trial.values)
        return {"sweep": trial.sweep_index, "request": json.dumps(request)}

    def _new_trial(self, trial_id: str) -> RunningTrial | None:
        """Ask Optuna for a trial's values. Return None if every sweep has started all it needs."""
        unfinished = [
            index
            for index, sweep in enumerate(self.sweeps)
            if self._trials_started[index] < sweep.config.tune.trials
        ]
        if not unfinished:
            return None
        index = min(unfinished, key=lambda index: self._trials_started[index])
        self._trials_started[index] += 1
        values = dict(self._searches[index].suggest(trial_id))
        for name, dimension in self.sweeps[index].space.dimensions.items():
            if isinstance(dimension, Range) and dimension.step:
                # Steps of 0.1 would otherwise give 0.30000000000000004.
                values[name] = round(values[name], _STEP_DECIMALS)
        return RunningTrial(index, trial_id, values)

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
        if "objective" in report:
            steps = int(report["steps"])
            trial.reports[steps] = report
            report_number = steps // report_interval(self.sweeps[trial.sweep_index])
            self._searches[trial.sweep_index].on_trial_result(
                trial.optuna_id, report | {"training_iteration": report_number}
            )

    def tell(self, trial: RunningTrial, finished: Trial) -> None:
        """Tell Optuna how a trial ended. It takes no result and no error to mean pruning."""
        result = {"objective": finished.objective} if finished.status == "complete" else None
        has_failed = finished.status == "failed"
        self._searches[trial.sweep_index].on_trial_complete(trial.optuna_id, result, has_failed)


def _scheduler(sweep: Sweep) -> FIFOScheduler:
    """Return a scheduler that stops the worse half of the trials at each rung, or stops none."""
    first_rung = _first_rung(sweep)
    if first_rung >= sweep.config.steps:
        return FIFOScheduler()
    asha = ASHAScheduler(
        time_attr="steps",
        metric="objective",
        mode="max",
        max_t=sweep.config.steps,
        grace_period=first_rung,
        reduction_factor=2,
    )
    for trial in sweep.trials:  # a resumed sweep judges new trials against the old ones too
        earlier = SimpleNamespace(trial_id=f"earlier {trial.number}")
        asha.on_trial_add(None, earlier)
        for steps, objective in trial.curves.get("objective", []):
            asha.on_trial_result(None, earlier, {"steps": steps, "objective": objective})
    return asha


class SweepsScheduler(FIFOScheduler):
    """Decides whether to prune a trial, by comparing it with those of its own sweep only."""

    def __init__(self, sweeps: list[Sweep]) -> None:
        super().__init__()
        self.schedulers = [_scheduler(sweep) for sweep in sweeps]

    def on_trial_add(self, tune_controller: Any, trial: Any) -> None:
        self.schedulers[trial.config["sweep"]].on_trial_add(tune_controller, trial)

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        scheduler = self.schedulers[trial.config["sweep"]]
        return scheduler.on_trial_result(tune_controller, trial, result)
