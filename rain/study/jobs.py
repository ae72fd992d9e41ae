"""Plan a study as a list of jobs, one for each experiment and algorithm."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rain.config.loading import load_config
from rain.config.run import Config
from rain.config.shipped import ALGORITHMS
from rain.study.experiments import HOMOGENEOUS_WIDTH, Experiment
from rain.support.errors import RainError, unknown_name_error
from rain.sweeps.space import OPTION, search_space

WIDTH = "actor_critic_layer_size"
TUNING_SEED = 1


@dataclass(frozen=True)
class Job:
    """One algorithm in one experiment: usually a sweep, and then a final run of many seeds.

    Attributes:
        experiment: The experiment that it belongs to.
        folder: Holds the sweep in sweep/ and the final run in run/.
        sweep: The sweep's config, or None if the shipped hyperparameters are used.
        final: The final run's config, except for the hyperparameters that the sweep will choose.
    """

    experiment: Experiment
    folder: Path
    sweep: Config | None
    final: Config

    @property
    def name(self) -> str:
        """The experiment's id and the algorithm's name, for messages and MLflow."""
        return f"{self.experiment.id} {self.final.algorithm.name}"

    @property
    def run_folder(self) -> Path:
        """The folder of the final run."""
        return self.folder / "run"


def _job(experiment: Experiment, algorithm: str, folder: Path, flags: Mapping[str, Any]) -> Job:
    tune_flags = {key: value for key, value in flags.items() if key.startswith("tune.")}
    run_flags = {"env": experiment.env, "seeds": "1-10"}
    run_flags |= {key: value for key, value in flags.items() if key not in tune_flags}
    fixed_width = {WIDTH: HOMOGENEOUS_WIDTH} if experiment.fixed_width else {}

    if tune_flags.get("tune.trials") == 0:
        del tune_flags["tune.trials"]
        shipped = f"{algorithm}_{experiment.family}"
        final = load_config(shipped, run_flags | tune_flags | {"algorithm": fixed_width})
        return Job(experiment, folder, None, final)

    # What is not searched keeps its default, which is the paper's, rather than a shipped value.
    final = load_config({"algorithm": algorithm, "tune.objective": "paper"}, run_flags | tune_flags)
    if final.tune.scheduler == "pbt" or any(key.startswith(OPTION) for key in final.tune.space):
        raise RainError(
            "The study compares fixed settings on fixed models. Use rain tune for that."
        )
    # One --space serves every algorithm, and each takes the keys that it has.
    fields = ALGORITHMS[algorithm].model_fields
    space = {key: value for key, value in final.tune.space.items() if key in fields}
    sweep = final.model_copy(
        update={
            "seeds": (TUNING_SEED,),
            "steps": min(experiment.trial_steps, final.steps),
            "tune": final.tune.model_copy(update={"space": space | fixed_width}),
        }
    )
    search_space(sweep)  # raises if the space has a mistake
    return Job(experiment, folder, sweep, final)


def plan(
    experiments: Sequence[Experiment],
    algorithms: Sequence[str],
    out: Path,
    flags: Mapping[str, Any],
) -> list[Job]:
    """Return a job for each experiment and algorithm, with all their settings checked.

    Args:
        experiments: The experiments to run.
        algorithms: The names of built-in algorithms.
        out: The study's folder.
        flags: Overrides for every job's config. If "tune.trials" is 0, there are no sweeps.
    """
    jobs = [
        _job(experiment, algorithm, out / experiment.id / algorithm, flags)
        for experiment in experiments
        for algorithm in algorithms
    ]
    valid_keys = {key for name in algorithms for key in ALGORITHMS[name].model_fields}
    for key in jobs[0].final.tune.space:
        if key not in valid_keys:
            raise unknown_name_error("key in --space", key, valid_keys)
    return jobs
