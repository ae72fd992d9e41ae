"""A run's folder, and what can be read from it."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rain.algorithms.common.history import COLUMNS, History
from rain.baselines.constant import BASELINES, Baselines, baselines_for, read_baselines
from rain.config.loading import load_config
from rain.config.run import Config
from rain.config.shipped import Auto
from rain.envs import registry
from rain.policies.packing import unpack_policy
from rain.policies.policy import Policy
from rain.policies.rungs import NETWORK, simplest_form
from rain.runs import checkpoint as checkpoints
from rain.runs.stored_fingerprint import require_same_problem
from rain.scoring.controllers import LINEAR
from rain.support.arrays import Array
from rain.support.errors import RainError
from rain.support.files import write_csv

if TYPE_CHECKING:
    import pandas as pd

    from rain.algorithms.common.lightning_module import Algorithm

CONFIG = "config.yaml"
BEFORE_FAILURE = "before_failure.ckpt"
CURVE = "learning_curve.png"


class RunFolder:
    """The results in a run's folder. `rain.Run` adds what can be done with them."""

    def __init__(self, path: str | Path, env: Any = None) -> None:
        """`env` stands in for the config's, since a folder cannot keep a Python object."""
        self.path = Path(path)
        if not (self.path / CONFIG).is_file():
            raise RainError(f"{path} is not a run's folder: it has no {CONFIG}. Check the path.")
        self.env = None if env is None else registry.resolve(env)

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    @property
    def episodes(self) -> "pd.DataFrame":
        """A table with a row for each training episode, as in `episodes.csv`.

        Example:
            >>> run.episodes.plot(x="step", y="train_return", kind="scatter")
        """
        import pandas as pd

        return pd.DataFrame(self.history.rows(), columns=list(COLUMNS))

    @property
    def metrics(self) -> "pd.DataFrame":
        """A table of each seed's losses and diagnostics, as in `metrics.csv`.

        Example:
            >>> run.metrics.groupby("step")["critic_loss"].mean().plot()
        """
        import pandas as pd

        history = self.history
        return pd.DataFrame(history.metric_rows(), columns=["seed", "step", *history.metric_names])

    @property
    def returns(self) -> dict[int, float]:
        """Each seed's latest return without exploration noise, or NaN if the seed failed.

        Example:
            >>> best_seed = max(run.returns, key=run.returns.get)
        """
        return dict(zip(self.history.seeds, self.history.final_returns.tolist(), strict=True))

    @property
    def remarks(self) -> dict[int, list[str]]:
        """Sentences on each seed's training, such as what `auto` chose and why.

        Example:
            >>> print(*run.remarks[1], sep="\\n")
        """
        return {seed: self.history.remarks_on(seed) for seed in self.history.seeds}

    def policy(self, seed: int | None = None, checkpoint: str = "last") -> Policy:
        """Return one seed's policy.

        Args:
            seed: Whose policy to return. The default is the first seed's.
            checkpoint: `"last"`, or `"best"` for the policy at its best evaluation.

        Returns:
            A function from observations to actions, both in physical units.

        Example:
            >>> run.policy(seed=1)([0.45])
        """
        failures = self.history.failures
        if seed is None:
            seed = self.history.seeds[0]
        if seed in failures and checkpoint == "last":
            step, reason = failures[seed]
            raise RainError(
                f"Seed {seed} failed at step {step}: {reason}. "
                "Choose another seed, or its best checkpoint."
            )
        policy = self.policies(checkpoint).select(self.history.position(seed))
        rung = self.history.rungs.get(seed, NETWORK)
        is_as_chosen = checkpoint == "last" or isinstance(self.config.algorithm, Auto)
        return simplest_form(policy, rung) if is_as_chosen else policy

    def policies_of(self, seeds: Sequence[int], checkpoint: str = "last") -> Policy:
        """Return some seeds' policies as one, without hidden layers that none of them uses."""
        policies = self.policies(checkpoint).select([self.history.position(x) for x in seeds])
        uses_layers = any(self.history.rungs.get(seed, NETWORK) == NETWORK for seed in seeds)
        if uses_layers or not isinstance(self.config.algorithm, Auto):
            return policies
        return simplest_form(policies, LINEAR)

    @cached_property
    def config(self) -> Config:
        overrides = {} if self.env is None else {"env": self.env}
        return load_config(self.path / CONFIG, overrides, recorded=True)

    @cached_property
    def _latest(self) -> dict[str, Any]:
        saved = self.load_training()
        if saved is None:
            raise RainError(f"{self.path} has no checkpoint yet. Run rain.fit --resume on it.")
        del saved["collector"]["actions"]  # which are large, and only for resuming
        return {key: saved[key] for key in ("history", "policy", "collector")}

    @cached_property
    def history(self) -> History:
        return History.from_snapshot(self._latest["history"])

    @property
    def training_range(self) -> Array:
        """The least and the most of each input in training, as (2, seed, input). NaN if unknown."""
        saved = self._latest["collector"]
        return saved["seen"] * saved["spread"] + saved["centre"]

    def policies(self, checkpoint: str = "last") -> Policy:
        """Return every seed's policy, with a seed axis."""
        if checkpoint not in ("last", "best"):
            raise RainError(f"The checkpoint must be 'last' or 'best', not {checkpoint!r}.")
        if checkpoint == "last":
            return unpack_policy(self._latest["policy"])
        saved = checkpoints.load(self.path / "best.ckpt", "rain.fit --resume writes it again.")
        return unpack_policy(saved["policy"])

    @cached_property
    def baselines(self) -> Baselines:
        if (self.path / BASELINES).exists():
            return read_baselines(self.path / BASELINES)
        require_same_problem(
            self.path, self.config, "Restore it, so that its baselines can be found."
        )
        return baselines_for(self.config)

    def load_training(self) -> dict[str, Any] | None:
        """Return the latest checkpoint's contents, or None if there is none."""
        last = self.path / "last.ckpt"
        previous = self.path / "previous.ckpt"
        if last.exists():
            fallback = "previous.ckpt" if previous.exists() else "the start"
            return checkpoints.load(last, f"Move it away, and --resume continues from {fallback}.")
        if previous.exists():
            return checkpoints.load(previous, "Move it away, and --resume starts again.")
        return None

    def training_to_resume(self, steps: int) -> dict[str, Any] | None:
        """Return the checkpoint to go on from, or None for the start.

        If a run has nothing else left to do, that is the last one before a seed failed.
        """
        saved = self.load_training()
        if saved is None or not (self.path / BEFORE_FAILURE).exists():
            return saved
        history = History.from_snapshot(saved["history"])
        if not history.failures or (history.active.any() and history.steps < steps):
            return saved
        earlier = checkpoints.load(self.path / BEFORE_FAILURE, "Move it away to retry no seed.")
        if "history" not in earlier:
            return None
        earlier["history"]["retries"] = [[seed, 0] for seed in history.retries]
        earlier["memory"]["safe_actions"] = saved["memory"]["safe_actions"]
        return earlier

    def save(self, algorithm: "Algorithm") -> None:
        """Write the checkpoints, episodes.csv and metrics.csv."""
        from rain.algorithms.common import checkpoint_form

        contents = checkpoint_form.latest(algorithm)
        if not algorithm.history.failures:
            (self.path / BEFORE_FAILURE).unlink(missing_ok=True)
        elif not (self.path / BEFORE_FAILURE).exists():
            saved = self.load_training()
            if not (saved and saved["history"]["failures"]):
                checkpoints.save(self.path / BEFORE_FAILURE, checkpoint_form.whole(saved or {}))
        checkpoints.save(self.path / "last.ckpt", contents, self.path / "previous.ckpt")
        checkpoints.save(self.path / "best.ckpt", checkpoint_form.best(algorithm))
        history = algorithm.history
        write_csv(self.path / "episodes.csv", COLUMNS, history.rows())
        columns = ["seed", "step", *(history.metric_names or algorithm.metrics)]
        write_csv(self.path / "metrics.csv", columns, history.metric_rows())
