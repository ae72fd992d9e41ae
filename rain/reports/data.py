"""Write the data behind a report's tables and learning curves, as CSV files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rain.reports.groups import Group
from rain.support.files import write_csv
from rain.verification.statistics import mean_band


def _seed_rows(groups: Sequence[Group]) -> Iterator[dict[str, Any]]:
    """Yield each seed's results, from which the tables of returns follow."""
    for group in groups:
        for label, run in group.runs.items():
            history = run.history
            for index, seed in enumerate(history.seeds):
                yield {
                    "experiment": group.title,
                    "algorithm": label,
                    "seed": seed,
                    "untrained_return": history.evaluations[0][index],
                    "last_train_return": float(history.last_training_returns[index]),
                    "eval_return": float(history.final_returns[index]),
                }


def _curve_rows(groups: Sequence[Group]) -> Iterator[dict[str, Any]]:
    """Yield the points of the learning curves, with the half-widths of their bands."""
    for group in groups:
        for label, run in group.runs.items():
            kinds = {
                "train": run.history.training_curves(),
                "eval": run.history.evaluation_curves(),
            }
            for kind, (steps, curves) in kinds.items():
                for step, mean, band in zip(steps, *mean_band(curves), strict=True):
                    yield {
                        "experiment": group.title,
                        "algorithm": label,
                        "return": kind,
                        "step": int(step),
                        "mean": float(f"{mean:.8g}"),
                        "half_width": float(f"{band:.3g}"),
                    }


def write_data(groups: Sequence[Group], folder: Path) -> None:
    """Write seeds.csv and curves.csv."""
    files = {"seeds.csv": list(_seed_rows(groups)), "curves.csv": list(_curve_rows(groups))}
    for name, rows in files.items():
        write_csv(folder / name, list(rows[0]), rows)
