"""The small files that each of the paper's experiments leaves in docs/results."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from rain.config.yaml_file import to_yaml
from rain.reports.groups import find_runs, group_runs
from rain.study.experiments import PAPER
from rain.support.files import write_text

RESULTS = Path(__file__).resolve().parents[2] / "docs/results"
SEEDS = "tuned-seeds.csv"
TRAINING = "training.csv.gz"
#: With no time stamp, the same curves give the same bytes.
_COMPRESSION = {"method": "gzip", "mtime": 0}


@dataclass(frozen=True)
class Result:
    """One algorithm's seeds in one experiment. A seed that failed has NaN."""

    steps: np.ndarray  # at which each episode of training ends
    training: np.ndarray  # the returns, as (seed, episode)
    final: np.ndarray  # each seed's noise-free return

    def of_seeds(self, places: np.ndarray) -> "Result":
        """Return the result of some of the seeds, which may repeat."""
        return Result(self.steps, self.training[places], self.final[places])


#: The results by experiment, and then by algorithm.
Study = dict[str, dict[str, Result]]


def is_stored(experiment: str, results: Path) -> bool:
    """Return whether an experiment's files are whole. Its curves are written last."""
    return (results / "study" / experiment / TRAINING).exists()


def settings_file(experiment: str, label: str, results: Path) -> Path:
    """Return the config that holds an algorithm's best settings."""
    return results / "study" / experiment / f"{label.lower()}.yaml"


def _read_csv(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, float_precision="round_trip")


def _replace_seeds(experiment: str, rows: pd.DataFrame, results: Path) -> None:
    if (results / SEEDS).exists():
        earlier = _read_csv(results / SEEDS)
        rows = pd.concat([earlier[earlier["experiment"] != experiment], rows])
    write_text(results / SEEDS, rows.to_csv(index=False))


def store(experiment: str, work: Path, results: Path) -> None:
    """Keep the settings, returns and curves of an experiment that `rain benchmark` has run."""
    (group,) = group_runs(find_runs([work / experiment]))
    folder = results / "study" / experiment
    folder.mkdir(parents=True, exist_ok=True)
    curves = {}
    for label, run in group.runs.items():
        values = run.config.as_dict()
        settings = {key: values[key] for key in ("format", "env", "steps", "algorithm")}
        write_text(settings_file(experiment, label, results), to_yaml(settings))
        steps, returns = run.history.training_curves()
        curves[label] = pd.DataFrame(returns, run.history.seeds, steps)
    seeds = _read_csv(work / "tables/seeds.csv")
    _replace_seeds(experiment, seeds[seeds["experiment"] == experiment], results)
    table = pd.concat(curves, names=["algorithm", "seed"])
    # Nine figures keep the differences of 1e-6 between returns near -160.
    table.to_csv(folder / TRAINING, float_format="%.9g", compression=_COMPRESSION)


def median_seed(experiment: str, label: str, results: Path) -> tuple[int, float]:
    """Return the seed with the median final return, of those that finished, and that return."""
    rows = _read_csv(results / SEEDS)
    rows = rows[(rows["experiment"] == experiment) & (rows["algorithm"] == label)]
    worst_first = rows.dropna(subset="eval_return").sort_values("eval_return")
    median = worst_first.iloc[(len(worst_first) - 1) // 2]
    return int(median["seed"]), float(median["eval_return"])


def load(results: Path) -> Study:
    """Return every experiment that has been stored."""
    finals = _read_csv(results / SEEDS).set_index(["experiment", "algorithm", "seed"]).sort_index()
    study: Study = {}
    for experiment in PAPER:
        if not is_stored(experiment, results):
            continue
        table = _read_csv(results / "study" / experiment / TRAINING)
        study[experiment] = {}
        for label, rows in table.groupby("algorithm"):
            curves = rows.drop(columns="algorithm").set_index("seed")
            final = finals.loc[(experiment, label), "eval_return"].loc[curves.index]
            steps = curves.columns.to_numpy(int)
            study[experiment][str(label)] = Result(steps, curves.to_numpy(), final.to_numpy())
    return study
