"""A study's work: for each experiment and algorithm, perhaps a sweep, then a run of many seeds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rain.config.hyperparameters import ALGORITHMS
from rain.config.loading import load_config
from rain.config.run import Config
from rain.study.experiments import HOMOGENEOUS_WIDTH, Experiment
from rain.support.errors import unknown
from rain.sweeps.space import search_space

WIDTH = "actor_critic_layer_size"
TUNING_SEED = 1


@dataclass(frozen=True)
class Job:
    """`final` lacks only the hyperparameters that the sweep, if there is one, will choose."""

    experiment: Experiment
    folder: Path
    sweep: Config | None
    final: Config

    @property
    def name(self) -> str:
        """The experiment and the algorithm."""
        return f"{self.experiment.id} {self.final.algorithm.name}"


def _job(experiment: Experiment, algorithm: str, folder: Path, flags: dict[str, Any]) -> Job:
    search = {key: value for key, value in flags.items() if key.startswith("tune.")}
    shared = {"env": experiment.env, "seeds": "1-10"}
    shared |= {key: value for key, value in flags.items() if key not in search}
    width = {WIDTH: HOMOGENEOUS_WIDTH} if experiment.fixed_width else {}
    if search.get("tune.trials") == 0:
        search.pop("tune.trials")
        shipped = f"{algorithm}_{experiment.family}"
        return Job(
            experiment, folder, None, load_config(shipped, shared | search | {"algorithm": width})
        )
    # What is not searched keeps its default, which is the paper's, rather than a shipped value.
    final = load_config({"algorithm": algorithm, "tune.objective": "paper"}, shared | search)
    fields = ALGORITHMS[algorithm].model_fields
    own = {key: value for key, value in final.tune.space.items() if key in fields}
    sweep = final.model_copy(
        update={
            "seeds": (TUNING_SEED,),
            "steps": min(experiment.trial_steps, final.steps),
            "tune": final.tune.model_copy(update={"space": own | width}),
        }
    )
    search_space(sweep)
    return Job(experiment, folder, sweep, final)


def plan(
    experiments: Sequence[Experiment],
    algorithms: Sequence[str],
    out: Path,
    flags: Mapping[str, Any],
) -> list[Job]:
    """Return the jobs, all checked. `flags` are config overrides; 0 trials means no sweep."""
    jobs = [
        _job(experiment, algorithm, out / experiment.id / algorithm, dict(flags))
        for experiment in experiments
        for algorithm in algorithms
    ]
    valid = {key for name in algorithms for key in ALGORITHMS[name].model_fields}
    for key in jobs[0].final.tune.space.keys() - valid:
        raise unknown("key in --space", key, valid)
    return jobs
