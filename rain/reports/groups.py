"""Find run folders, and group those that can be compared."""

import logging
import math
import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from rain.runs.folder import CONFIG, RunFolder
from rain.runs.stored_fingerprint import stored_problem
from rain.runs.stored_skill import gain_of
from rain.runs.workspace import short_name
from rain.study.experiments import EXPERIMENTS, MARKER, MARKER_FORMAT, Experiment
from rain.study.scoring import Measures, measure, ranking
from rain.support.errors import RainError
from rain.support.files import read_record
from rain.verification.gain import Gain
from rain.verification.statistics import interquartile_mean

logger = logging.getLogger(__name__)


@dataclass
class Group:
    """Runs on one problem, by label, best first."""

    title: str
    experiment: Experiment | None  # the paper's experiment that the runs repeat, if any
    scale: dict[str, Any] = field(default_factory=dict)  # that experiment's trials, steps and space
    runs: dict[str, RunFolder] = field(default_factory=dict)
    ideal: "Group | None" = None  # the same experiment, with hyperparameters tuned at full length
    slug: str = ""  # the start of its files' names

    @property
    def leader(self) -> str:
        """The label of the run with the highest interquartile mean."""
        return next(iter(self.runs))

    @property
    def first(self) -> RunFolder:
        """The run with the highest interquartile mean."""
        return self.runs[self.leader]

    @cached_property
    def gains(self) -> dict[str, Gain]:
        """What each run gains over its best constant, by label."""
        return {label: gain_of(run) for label, run in self.runs.items()}

    @property
    def threshold(self) -> float | None:
        """The return that the paper's score measures against."""
        return self.experiment.threshold if self.experiment else self.first.config.threshold

    def _ideal_return(self, label: str) -> float | None:
        """Return an algorithm's last training return in the ideal experiment, if it has one."""
        run = self.ideal.runs.get(label) if self.ideal else None
        if run is None or run.history.failures:
            return None
        return run.history.last_training_returns.mean()

    def measures(self) -> dict[str, Measures | None]:
        """Return the paper's measures, by label: the ranked runs in order, then the others."""
        measured: dict[str, Measures | None] = {}
        for label, run in self.runs.items():
            if self.threshold is None or run.history.failures:
                measured[label] = None
            else:
                steps, returns = run.history.training_curves()
                measured[label] = measure(steps, returns, self.threshold, self._ideal_return(label))
        ranked = {label: measured[label] for label in ranking(measured)}
        return ranked | measured


def find_runs(folders: Iterable[Path]) -> list[RunFolder]:
    """Return the runs in or below some folders, warning of any that has no checkpoint yet."""
    paths: dict[Path, None] = {}
    for folder in folders:
        if not folder.is_dir():
            raise RainError(f"There is no folder {folder}. Check the path.")
        paths |= dict.fromkeys(path.parent.resolve() for path in sorted(folder.rglob(CONFIG)))
    for path in list(paths):
        if not any(path.glob("*.ckpt")):
            logger.warning("Skipping %s, which has no checkpoint.", path)
            del paths[path]
    if not paths:
        raise RainError(
            "Those folders hold no runs. Give folders that rain.fit or rain.benchmark wrote."
        )
    return [RunFolder(path) for path in paths]


def _same_problem(first: RunFolder, second: RunFolder) -> bool:
    """Return whether two runs were evaluated on the same problem, and so can be compared."""
    if first.config.eval_episodes != second.config.eval_episodes:
        return False
    first_fingerprint = stored_problem(first.path)
    second_fingerprint = stored_problem(second.path)
    if first_fingerprint and second_fingerprint:
        return not first_fingerprint.changes_since(second_fingerprint)
    # A run of release 0.1 has no fingerprint.
    return first.config.env == second.config.env and math.isclose(
        first.baselines.default_return, second.baselines.default_return, rel_tol=1e-5
    )


def _home_and_new_group(run: RunFolder) -> tuple[Path | None, Group]:
    """Return the folder of the run's experiment, if it is part of one, and an empty group."""
    home = run.path.parent.parent
    scale = read_record(home / MARKER, MARKER_FORMAT) if (home / MARKER).exists() else {}
    if experiment := EXPERIMENTS.get(scale.get("id", "")):
        return home, Group(experiment.id, experiment, scale)
    config = run.config
    changes = [f"{key} {value}" for key, value in config.env_options.items()]
    if config.observations:
        changes.append("your observations")
    title = short_name(config.env)
    if changes:
        title += f" with {', '.join(changes)}"
    return None, Group(title, None)


def _labelled(runs: list[RunFolder]) -> dict[str, RunFolder]:
    """Name runs by algorithm, adding the folder where that alone would not tell them apart."""
    counts = Counter(run.config.algorithm.label for run in runs)
    common = os.path.commonpath([run.path.parent for run in runs])
    ordered = sorted(runs, key=lambda run: -interquartile_mean(run.history.final_returns))
    labels = {}
    for run in ordered:
        name = run.config.algorithm.label
        where = f" ({run.path.relative_to(common)})" if counts[name] > 1 else ""
        labels[name + where] = run
    return labels


def group_runs(runs: Iterable[RunFolder]) -> list[Group]:
    """Group runs by the paper's experiment, if any, and by problem."""
    found: list[tuple[Path | None, Group, list[RunFolder]]] = []
    for run in runs:
        home, new_group = _home_and_new_group(run)
        for other_home, _, members in found:
            if other_home == home and _same_problem(members[0], run):
                members.append(run)
                break
        else:
            found.append((home, new_group, [run]))
    first_in_home = {home: group for home, group, _ in reversed(found)}
    titles: Counter[str] = Counter()
    for home, group, members in found:
        group.runs = _labelled(members)
        if group.experiment and home:
            group.ideal = first_in_home.get(home.with_name(group.experiment.ideal))
        titles[group.title] += 1
        if titles[group.title] > 1:
            group.title += f" ({titles[group.title]})"
        group.slug = re.sub(r"[^A-Za-z0-9]+", "-", group.title).strip("-") or "model"
    return [group for _, group, _ in found]
