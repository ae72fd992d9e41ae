"""Optuna and ASHA for several sweeps at once, so that they share one set of Ray workers."""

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

from rain.sweeps.study import report_interval, study_of
from rain.sweeps.sweep import Sweep, Trial


def _first_rung(sweep: Sweep) -> int:
    """Return the step from which a trial may be pruned: after its first update, or never."""
    interval = report_interval(sweep)
    idle = getattr(sweep.space.config.algorithm, "learning_starts", 0)
    return (idle // interval + 1) * interval if sweep.config.tune.prune else sweep.config.steps


def _optuna_search(sweep: Sweep) -> OptunaSearch:
    storage = optuna.storages.InMemoryStorage()
    study_of(sweep, storage)
    # A resumed sweep needs new random numbers, or it would suggest its first trials again.
    seed = (sweep.config.tune.sampler_seed + 7919 * len(sweep.trials)) % 2**32
    sampler = optuna.samplers.TPESampler(seed=seed, constant_liar=True)
    return OptunaSearch(
        sweep.space.distributions(), "objective", "max", None, sampler, "sweep", storage
    )


class Running:
    """What the driver knows of a trial that has not finished."""

    def __init__(self, sweep: int, trial_id: str, values: dict[str, Any]) -> None:
        self.sweep, self.optuna_id, self.values = sweep, trial_id, values
        self.reports: dict[int, dict[str, Any]] = {}  # by step; a retry overwrites its own
        self.retries, self.node = 0, ""

    def finished(self, number: int, last: dict[str, Any], error: str = "") -> Trial:
        """Return the record of the trial, given its last report."""
        error = error or last.get("failure", "")
        curves = {
            name: [(step, each[name]) for step, each in self.reports.items() if name in each]
            for name in ("objective", "eval_return")
        } | json.loads(last.get("curves", "{}"))
        return Trial(
            number=number,
            status="failed" if error else "complete" if "curves" in last else "pruned",
            values=self.values,
            objective=None if error else last["objective"],
            steps=int(last.get("steps", 0)),
            seconds=round(last.get("time_total_s", 0.0), 2),
            node=self.node,
            retries=self.retries,
            error=error,
            ended=time.time(),
            curves={
                name: [p for p in curve if math.isfinite(p[1])] for name, curve in curves.items()
            },
        )


class SweepsSearcher(Searcher):
    """Gives the next trial to whichever sweep has had the fewest."""

    def __init__(self, sweeps: list[Sweep]) -> None:
        super().__init__("objective", "max")
        self.sweeps = sweeps
        self.searches = [_optuna_search(sweep) for sweep in sweeps]
        self.started = [len(sweep.trials) for sweep in sweeps]
        self.running: dict[str, Running] = {}
        self.again: deque[Running] = deque()  # trials whose worker died

    def suggest(self, trial_id: str) -> Any:
        wanting = [i for i, s in enumerate(self.sweeps) if self.started[i] < s.config.tune.trials]
        if self.again:
            trial = self.again.popleft()
        elif wanting:
            index = min(wanting, key=self.started.__getitem__)
            self.started[index] += 1
            values = self.searches[index].suggest(trial_id)
            # Steps of 0.1 would otherwise give 0.30000000000000004.
            stepped = (
                n for n, d in self.sweeps[index].space.dimensions.items() if getattr(d, "step", 0)
            )
            trial = Running(index, trial_id, values | {n: round(values[n], 12) for n in stepped})
        else:
            return None if self.running else Searcher.FINISHED
        self.running[trial_id] = trial
        sweep = self.sweeps[trial.sweep]
        config = sweep.space.config.as_dict()
        config["eval_interval"] = report_interval(sweep)
        config["algorithm"] |= trial.values
        request = {
            "config": config,
            "objective": sweep.config.tune.objective,
            "first_rung": _first_rung(sweep),
            "gpus": sweep.config.tune.gpus_per_trial,
            "threads": max(1, int(sweep.config.tune.cpus_per_trial)),
        }
        return {"sweep": trial.sweep, "request": json.dumps(request)}

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """Endings arrive through `tell`, which knows whether the trial was pruned."""

    def note(self, trial_id: str, result: dict[str, Any]) -> None:
        """Take in one report."""
        trial = self.running[trial_id]
        trial.node = result.get("node", trial.node)
        if "objective" in result:
            steps = int(result["steps"])
            trial.reports[steps] = result
            rank = steps // report_interval(self.sweeps[trial.sweep])
            self.searches[trial.sweep].on_trial_result(
                trial.optuna_id, result | {"training_iteration": rank}
            )

    def tell(self, trial: Running, record: Trial) -> None:
        """Tell Optuna how a trial ended."""
        result = {"objective": record.objective} if record.status == "complete" else None
        self.searches[trial.sweep].on_trial_complete(
            trial.optuna_id, result, record.status == "failed"
        )


def _scheduler(sweep: Sweep) -> FIFOScheduler:
    config, first = sweep.config, _first_rung(sweep)
    if first >= config.steps:
        return FIFOScheduler()
    asha = ASHAScheduler(
        time_attr="steps",
        metric="objective",
        mode="max",
        max_t=config.steps,
        grace_period=first,
        reduction_factor=2,
    )
    for trial in sweep.trials:  # a resumed sweep judges new trials against the old ones too
        earlier = SimpleNamespace(trial_id=f"earlier {trial.number}")
        asha.on_trial_add(None, earlier)
        for steps, objective in trial.curves.get("objective", []):
            asha.on_trial_result(None, earlier, {"steps": steps, "objective": objective})
    return asha


class SweepsScheduler(FIFOScheduler):
    """Judges each trial against those of its own sweep."""

    def __init__(self, sweeps: list[Sweep]) -> None:
        super().__init__()
        self.schedulers = [_scheduler(sweep) for sweep in sweeps]

    def on_trial_add(self, tune_controller: Any, trial: Any) -> None:
        self.schedulers[trial.config["sweep"]].on_trial_add(tune_controller, trial)

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        return self.schedulers[trial.config["sweep"]].on_trial_result(
            tune_controller, trial, result
        )
