"""Train on time means, and print the range over seeds of each frozen policy's skill.

    python benchmarks/climatology/skill.py FOLDER [--cases slabs monthly] [--algorithms auto tmac]

Finished runs in FOLDER are kept, so it carries on where it stopped.
"""

import argparse
import contextlib
import io
from collections import Counter
from pathlib import Path

import pandas as pd

import rain
from rain import evaluate

HERE = Path(__file__).resolve().parent
EXAMPLES = HERE.parents[1] / "examples/climatology"
VARIANTS = ("long_memory", "monthly", "seasonal", "restarted", "whole_state")
RINGS = ("reversed", "cancelled", "downstream", "gain")
#: What each case changes in configs/tmac_slabs.yaml, or in auto_slabs.yaml.
CASES = {
    "slabs": {},
    **{name: {"env": f"{HERE}/variants.py:{name}"} for name in VARIANTS},
    "threshold": {"env": f"{EXAMPLES}/threshold.py:problem"},
    **{name: {"env": f"{HERE}/rings.py:{name}_ring", "steps": 14_400} for name in RINGS},
    "lorenz96": {"env": f"{EXAMPLES}/lorenz96.py:problem", "steps": 20_000},
}
METRICS = ("rmse", "sampling_error", "spread", "lag1_correlation")


def skill_of(case: str, algorithm: str, seeds: str, folder: Path) -> pd.DataFrame:
    """Train and evaluate one case, unless that is already done, and return its skill.csv."""
    out = folder / f"{algorithm}_{case}"
    if not (out / "skill.csv").exists():
        with contextlib.redirect_stdout(io.StringIO()):
            if out.exists():
                rain.resume(out, progress=False)
            else:
                settings = CASES[case] | {"algorithm": {"name": algorithm}, "seeds": seeds}
                rain.train(
                    f"{algorithm}_slabs" if algorithm == "auto" else "tmac_slabs",
                    out=out,
                    progress=False,
                    **settings,
                )
            evaluate.main([str(out)])
    return pd.read_csv(out / "skill.csv")


def _range(values: pd.Series) -> str:
    """Return the least and the greatest of the seeds' values, as text."""
    if values.isna().any():
        return f"{values.isna().sum()} missing"
    if len(values) == 1:
        return f"{values.item():.3f}"
    return f"{values.min():.3f} to {values.max():.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--algorithms", nargs="+", default=["tmac"])
    parser.add_argument("--seeds", default="1-10")
    options = parser.parse_args()
    for case in options.cases:
        for algorithm in options.algorithms:
            rows = skill_of(case, algorithm, options.seeds, options.folder)
            rows = rows[rows["metric"].isin(METRICS)]
            ranges = rows.groupby(["part", "controller", "metric"])["value"].agg(_range)
            chosen = Counter(
                rain.load_run(options.folder / f"{algorithm}_{case}").history.rungs.values()
            )
            print(
                f"{case}, {algorithm} {dict(chosen) or ''}\n{ranges.unstack().to_string()}\n",
                flush=True,
            )


if __name__ == "__main__":
    main()
