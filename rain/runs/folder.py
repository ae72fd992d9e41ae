"""A run's folder, and what can be read from it."""

from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rain.algorithms.common.history import COLUMNS, History
from rain.config.loading import load_config
from rain.config.run import Config, format_seeds
from rain.policies.policy import Policy
from rain.runs import checkpoint as checkpoints
from rain.support.errors import RainError
from rain.support.files import read_record, write_csv, write_record
from rain.verification.baselines import Baselines, baselines_for

if TYPE_CHECKING:
    import pandas as pd

    from rain.algorithms.common.base import Algorithm

CONFIG = "config.yaml"
CURVE = "learning_curve.png"
BASELINES_FORMAT = 1


class Run:
    """The results in a run's folder. `path`, `episodes`, `returns` and `policy` are public."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        if not (self.path / CONFIG).is_file():
            raise RainError(f"{path} is not a run's folder: it has no {CONFIG}. Check the path.")

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    @property
    def episodes(self) -> "pd.DataFrame":
        """The table in episodes.csv."""
        import pandas as pd

        return pd.DataFrame(self.history.rows(), columns=list(COLUMNS))

    @property
    def returns(self) -> dict[int, float]:
        """Each seed's latest noise-free return, or NaN if it failed."""
        return dict(zip(self.history.seeds, self.history.final_returns.tolist(), strict=True))

    def policy(self, seed: int | None = None, checkpoint: str = "last") -> Policy:
        """Return one seed's policy (default: the first), from the "last" or "best" checkpoint."""
        failures = self.history.failures
        seed = self.history.seeds[0] if seed is None else seed
        if seed in failures and checkpoint == "last":
            step, reason = failures[seed]
            raise RainError(
                f"Seed {seed} failed at step {step}: {reason}. "
                "Choose another seed, or its best checkpoint."
            )
        return self.policies(checkpoint).select(self.position(seed))

    def position(self, seed: int) -> int:
        """Return where a seed lies on the seed axis."""
        seeds = self.history.seeds
        if seed not in seeds:
            raise RainError(f"{self.path} has no seed {seed}; it has {format_seeds(tuple(seeds))}.")
        return seeds.index(seed)

    @cached_property
    def config(self) -> Config:
        return load_config(self.path / CONFIG)

    @cached_property
    def _latest(self) -> dict[str, Any]:
        saved = self.load_training()
        if saved is None:
            raise RainError(f"{self.path} has no checkpoint yet. Run rain.fit --resume on it.")
        return {key: saved[key] for key in ("history", "policy")}

    @cached_property
    def history(self) -> History:
        return History.from_snapshot(self._latest["history"])

    def policies(self, checkpoint: str = "last") -> Policy:
        """Return every seed's policy, with a seed axis."""
        if checkpoint not in ("last", "best"):
            raise RainError(f"The checkpoint must be 'last' or 'best', not {checkpoint!r}.")
        if checkpoint == "last":
            return checkpoints.unpack_policy(self._latest["policy"])
        saved = checkpoints.load(self.path / "best.ckpt", "rain.fit --resume writes it again.")
        return checkpoints.unpack_policy(saved["policy"])

    @cached_property
    def baselines(self) -> Baselines:
        path = self.path / "baselines.json"
        if path.exists():
            return Baselines(**read_record(path, BASELINES_FORMAT))
        return baselines_for(self.config)

    def load_training(self) -> dict[str, Any] | None:
        """Return the latest checkpoint's contents, or None if there is none."""
        last, previous = self.path / "last.ckpt", self.path / "previous.ckpt"
        if last.exists():
            fallback = "previous.ckpt" if previous.exists() else "the start"
            return checkpoints.load(last, f"Move it away, and --resume continues from {fallback}.")
        if previous.exists():
            return checkpoints.load(previous, "Move it away, and --resume starts again.")
        return None

    def save(self, algorithm: "Algorithm") -> None:
        """Write the checkpoints and episodes.csv."""
        contents = algorithm.snapshot() | {
            "config": self.config.as_dict(),
            "policy": checkpoints.pack_policy(algorithm.policy()),
        }
        checkpoints.save(self.path / "last.ckpt", contents, self.path / "previous.ckpt")
        best = checkpoints.pack_policy(algorithm.policy(algorithm.best_actor))
        checkpoints.save(
            self.path / "best.ckpt", {"policy": best, "returns": algorithm.best_returns}
        )
        write_csv(self.path / "episodes.csv", COLUMNS, algorithm.history.rows())

    def save_baselines(self) -> None:
        """Keep the baselines with the run, so that its report needs no optimiser."""
        write_record(self.path / "baselines.json", BASELINES_FORMAT, asdict(self.baselines))
