"""The public `Run`: a run's folder, and all that can be done with it from Python."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rain.policies.distillation import USUAL_TERMS
from rain.reports.wording import gain_sentences
from rain.runs import stamps, stored_skill
from rain.runs.folder import RunFolder
from rain.support.errors import RainError, unknown_name_error
from rain.verification.skill import COLUMNS as SKILL_COLUMNS
from rain.verification.table import COLUMNS as VERIFICATION_COLUMNS
from rain.workflow import distillation, evaluation, exporting, notebook, verification

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

logger = logging.getLogger(__name__)


def _table(rows: Any, columns: Sequence[str]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, columns=list(columns)).astype({"seed": "Int64"})


def _path_or_none(path: str | Path | None) -> Path | None:
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike):
        raise RainError(f"{path!r} is not a path. Give the name of a file or a folder.")
    return Path(path).expanduser()


def _require_known(settings: Mapping[str, Any], allowed: Sequence[str]) -> None:
    for key in settings:
        if key not in allowed:
            raise unknown_name_error("argument", key, allowed)


class Run(RunFolder):
    """A trained run: its results, and what can be done with its policies.

    `rain.train`, `rain.resume` and `rain.load_run` return one. Each method writes the same files
    as the command of the same name. In a notebook, a run shows a summary of itself.

    Args:
        path: The run's folder, which is then the attribute `path`.
        env: The problem, if it was passed as a Python object or its file has moved.

    Example:
        >>> run = rain.train("sac_scbc", steps=2000)
        >>> run.evaluate()
        >>> run.verify()
        >>> run.export("policy.f90", format="fortran")
    """

    def _reopened(self) -> RunFolder:
        """Return the folder as it is now, since it may have been trained further."""
        return RunFolder(self.path, self.env)

    def _repr_html_(self) -> str:
        return notebook.summary_html(self._reopened())

    def _evaluation_file(self, name: str) -> Path:
        if not (self.path / name).exists():
            raise RainError(
                f"{self.path} has no {name}. Call evaluate() first. Skill needs a target too."
            )
        return self.path / name

    def evaluate(
        self,
        *,
        seeds: Any = None,
        checkpoint: str = "last",
        episodes: int | None = None,
        length: int | str | None = None,
        out: str | Path | None = None,
        animation: str | Path | None = None,
        rerun: bool = False,
        **settings: Any,
    ) -> "pd.DataFrame":
        """Play the policies without noise, beside default physics and the best constant.

        It writes the files that `skill` and `trajectory` then read.

        Args:
            seeds: Which seeds to play, such as `3`, `[1, 4]` or `"1-10"`. The default is all.
            checkpoint: `"last"`, or `"best"` for each seed's policy at its best evaluation.
            episodes: How many episodes to average, if the model is random.
            length: The steps, or a model time such as `"30 years"`, over which to measure skill.
            out: Another folder for the files.
            animation: A `.gif` or `.webp` file in which to save the first seed's episode.
            rerun: Whether to start a program, and check it against its recordings.
            **settings: `env` or `env_options`, to play another problem. `episode_budget` tunes the
                run's best constant again.

        Returns:
            A table with the columns `controller`, `seed` and `return`. The controller is
            `"default"`, `"constant"` or `"agent"`. A seed that failed has NaN. Its
            `attrs["verdict"]` is `"beats"`, `"loses"` or `"unresolved"`, against the best constant.
            `attrs["gain"]` has the gain and the ends of its 95% interval, and `attrs["findings"]`
            says so in sentences.

        Example:
            >>> run.evaluate().groupby("controller")["return"].mean()
        """
        _require_known(settings, evaluation.SETTINGS)
        request = evaluation.Request(
            seeds=seeds,
            checkpoint=checkpoint,
            episodes=episodes,
            length=length,
            out=_path_or_none(out),
            animation=_path_or_none(animation),
            rerun=rerun,
            settings=settings,
        )
        folder = self._reopened()
        found = evaluation.evaluate(folder, request)
        vars(self).pop("baselines", None)  # they may have been tuned again
        if found.changes:
            logger.warning("%s", evaluation.change_notice(folder, found))
        for position, reason in found.failures.items():
            logger.warning("Playing seed %d stopped: %s.", found.config.seeds[position], reason)
        rows: list[tuple[str, int | None, float]] = [
            ("default", None, found.baselines.default_return),
            ("constant", None, found.baselines.constant_return),
        ]
        for seed, value in zip(found.config.seeds, found.returns.tolist(), strict=True):
            rows.append(("agent", seed, value))
        table = _table(rows, ("controller", "seed", "return"))
        gain = found.gain
        is_constant = checkpoint == "last" and self.history.ends_with_constants
        table.attrs = {
            "verdict": gain.verdict.value,
            "gain": (gain.value, gain.low, gain.high),
            "findings": gain_sentences(gain, "the agent", is_constant=is_constant),
        }
        return table

    @property
    def skill(self) -> "pd.DataFrame":
        """The errors that the latest `evaluate` measured, as in `skill.csv`.

        There is a row for each controller, seed, variable, part and metric, such as `"rmse"`. The
        part is `"trained"`, `"held_out"`, or `"unseen"` for another problem's observations. A
        warning is logged if the problem has been edited since.

        Example:
            >>> run.skill.query("metric == 'rmse' and part == 'held_out'")
        """
        import pandas as pd

        file = self._evaluation_file(stored_skill.TABLE)
        with suppress(RainError):  # a run can be read without its model
            if reason := stamps.why_out_of_date(self._reopened(), file.name, may_play=False):
                logger.warning("This skill is out of date: %s. Call evaluate() again.", reason)
        return _table(pd.read_csv(file), SKILL_COLUMNS)

    @property
    def trajectory(self) -> "xr.Dataset":
        """The states, parameters and rewards of the latest `evaluate`, as in `trajectory.nc`.

        Example:
            >>> run.trajectory["reward"].plot()
        """
        import xarray as xr

        return xr.load_dataset(self._evaluation_file("trajectory.nc"), decode_timedelta=False)

    def verify(
        self, *, checkpoint: str = "last", length: int | str | None = None, **settings: Any
    ) -> "pd.DataFrame":
        """Check whether the policies are fit for a climate model.

        They are played for longer than they trained, and in changed climates. The run's summary
        and its report then give the verdict, and so do its exports.

        Args:
            checkpoint: `"last"`, or `"best"` for each seed's policy at its best evaluation.
            length: The steps, or a model time such as `"15 months"`, in each run of a costly model.
            **settings: `scenarios`, `true_response`, `episode_budget` or `env`, as in a config.

        Returns:
            The table in `verification.csv`, with a row for each controller, seed and check. Its
            `attrs["verdict"]` has the verdict, and `attrs["findings"]` the sentences behind it.
            With several seeds, the verdict counts them, as in `"failed for 1 of 3 seeds, passed
            for 2 of 3 seeds"`. If there are formulas, `attrs["formulas"]` has each seed's verdict.

        Example:
            >>> checks = run.verify()
            >>> checks.attrs["verdict"]
            >>> checks.query("check == 'response'")
        """
        _require_known(settings, verification.SETTINGS)
        request = verification.Request(checkpoint, length, settings)
        result = verification.verify(self._reopened(), request)
        vars(self).pop("baselines", None)  # they may have been tuned again
        table = _table(result.policy_rows, VERIFICATION_COLUMNS)
        table.attrs = {"verdict": result.headline, "findings": list(result.overall.sentences)}
        if result.formulas:
            table.attrs["formulas"] = {seed: each.verdict for seed, each in result.formulas.items()}
        return table

    def distil(self, *, terms: int = USUAL_TERMS, seeds: Any = None) -> "pd.DataFrame":
        """Fit a short formula to each local policy. `evaluate` then adds them to `skill`.

        Args:
            terms: The most terms for each parameter, beside its constant.
            seeds: Which seeds, such as `3` or `"1-10"`. The default is all that did not fail.

        Returns:
            A table of the `explained_variance` for each `seed` and `parameter`, which is the share
            of the policy's variance that the formula follows. Its `attrs["formulas"]` has each
            seed's formula as text.

        Example:
            >>> print(run.distil(terms=4).attrs["formulas"][1])
        """
        found = distillation.distil(self._reopened(), terms, seeds, {})
        rows = [
            (seed, parameter, share)
            for seed, each in found.items()
            for parameter, share in each.explained_variance.items()
        ]
        table = _table(rows, ("seed", "parameter", "explained_variance"))
        texts = {seed: "\n".join(each.formula.lines()) for seed, each in found.items()}
        table.attrs = {"formulas": texts}
        return table

    def report(self, out: str | Path | None = None) -> Path:
        """Write the report: one HTML page, with its tables and figures beside it.

        Args:
            out: The folder for it. The default is the run's.

        Returns:
            The path of the page.

        Example:
            >>> webbrowser.open(run.report().resolve().as_uri())
        """
        from rain.reports.groups import group_runs
        from rain.reports.page import PAGE, write_report

        folder = _path_or_none(out) or self.path
        write_report(group_runs([RunFolder(self.path.resolve(), self.env)]), folder)
        return folder / PAGE

    def export(
        self,
        path: str | Path | None = None,
        format: str | None = None,
        *,
        seed: int | None = None,
        checkpoint: str = "last",
        module: str | None = None,
        formula: bool = False,
        mpi: bool = False,
        site: str | None = None,
    ) -> Path:
        """Write a policy for use outside RAIN. It takes and gives values in physical units.

        A warning is logged unless the policy has passed `verify`.

        Args:
            path: The file to write. The default is in the run's folder.
            format: `"fortran"`, `"coupler"`, `"torch_export"`, `"torchscript"` or `"onnx"`. A
                coupler is in C if the path ends in `.h`. The default is the format that the path's
                suffix implies, or else Fortran.
            seed: Whose policy to write. The default is the first seed's.
            checkpoint: `"last"`, or `"best"` for the policy at its best evaluation.
            module: The name of the Fortran module. The default is `rain_policy`.
            formula: Whether to write what `distil` fitted, in place of the network.
            mpi: Whether a coupler takes an MPI communicator.
            site: The site to export for, if the sites have defaults of their own. Without it, such
                a policy gives the changes to add to them.

        Returns:
            The path of the file.

        Example:
            >>> run.export("policy.onnx", format="onnx")
        """
        file = _path_or_none(path)
        kind = exporting.format_implied_by(file) if format is None else str(format).lower()
        request = exporting.Request(kind, file, seed, checkpoint, module, formula, mpi, site)
        exported = exporting.export(self._reopened(), request)
        if exported.warning:
            logger.warning("Warning: %s", exported.warning)
        return exported.path
