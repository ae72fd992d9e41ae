"""Turn a sweep's finished trials into an Optuna study, for its sampler and its figures."""

import math
from typing import Any

import optuna
from optuna.trial import TrialState

from rain.sweeps.sweep import Sweep

STUDY_NAME = "sweep"
REPORTS = 4  # evenly spaced through a trial
_STATES = {
    "complete": TrialState.COMPLETE,
    "pruned": TrialState.PRUNED,
    "failed": TrialState.FAIL,
    "continued": TrialState.PRUNED,
}


def report_interval(sweep: Sweep) -> int:
    """Return the steps between a trial's evaluations. They have no effect on its training."""
    return (
        sweep.generation_steps if sweep.is_population else math.ceil(sweep.config.steps / REPORTS)
    )


def study_of(sweep: Sweep, storage: Any = None) -> optuna.Study:
    """Return an Optuna study that holds every finished trial."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(storage=storage, study_name=STUDY_NAME, direction="maximize")
    distributions = sweep.space.distributions()
    interval = report_interval(sweep)
    for trial in sweep.trials:
        reports = {step // interval: value for step, value in trial.curves.get("objective", [])}
        study.add_trial(
            optuna.trial.create_trial(
                state=_STATES[trial.status],
                params=trial.values,
                distributions=distributions,
                value=trial.objective if trial.status == "complete" else None,
                intermediate_values=reports,
            )
        )
    return study
