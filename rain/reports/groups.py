"""Find run folders, and group those that can be compared."""

import logging
import math
import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rain.runs.folder import CONFIG, RunFolder
from rain.runs.stored_fingerprint import stored_problem
from rain.runs.workspace import short_name
from rain.study.experiments import EXPERIMENTS, MARKER, MARKER_FORMAT, Experiment
from rain.study.scoring import Measures, measure, ranking
from rain.support.errors import RainError
from rain.support.files import read_record
from rain.verification.statistics import interquartile_mean

logger = logging.getLogger(__name__)


@dataclass
class Group:
    """Runs on one problem, by label, best first."""

    title: str
    experiment: Experiment | None
    scale: dict[str, Any] = field(default_factory=dict)  # how the experiment was run
    runs: dict[str, RunFolder] = field(default_factory=dict)
    ideal: "Group | None" = None
    slug: str = ""  # names its files

    @property
    def first(self) -> RunFolder:
        """The run with the highest interquartile mean."""
        return next(iter(self.runs.values()))

    @property
    def threshold(self) -> float | None:
        """The return that the paper's score measures against."""
        return self.experiment.threshold if self.experiment else self.first.config.threshold

    def measures(self) -> dict[str, Measures | None]:
        """Return the paper's measures, by label: the ranked in order, then the others."""
        found: dict[str, Measures | None] = {}
        for label, run in self.runs.items():
            twin = self.ideal.runs.get(label) if self.ideal else None
            final = (
                None
                if twin is None or twin.history.failures
                else twin.history.last_training_returns.mean()
            )
            usable = self.threshold is not None and not run.history.failures
            found[label] = (
                measure(*run.history.training_curves(), self.threshold or 0, final)
                if usable
                else None
            )
        return {label: found[label] for label in ranking(found)} | found


def find_runs(folders: Iterable[Path]) -> list[RunFolder]:
    """Return the runs in or below the folders. One with no checkpoint yet is skipped, aloud."""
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
    """Go by fingerprints, or for a run without one, by its environment and default return."""
    if first.config.eval_episodes != second.config.eval_episodes:
        return False
    identities = [stored_problem(run.path) for run in (first, second)]
    if identities[0] and identities[1]:
        return not identities[0].changes_since(identities[1])
    returns = (run.baselines.default_return for run in (first, second))
    return first.config.env == second.config.env and math.isclose(*returns, rel_tol=1e-5)


def _place(run: RunFolder) -> tuple[Path | None, Group]:
    """Return the folder of the run's experiment, if it is part of one, and an empty group."""
    home = run.path.parent.parent
    scale = read_record(home / MARKER, MARKER_FORMAT) if (home / MARKER).exists() else {}
    if known := EXPERIMENTS.get(scale.get("id", "")):
        return home, Group(known.id, known, scale)
    config = run.config
    changes = [f"{key} {value}" for key, value in config.env_options.items()]
    changes += ["your observations"] * bool(config.observations)
    return None, Group(short_name(config.env) + f" with {', '.join(changes)}" * bool(changes), None)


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
        home, group = _place(run)
        peers = (each for place, _, each in found if place == home and _same_problem(each[0], run))
        if members := next(peers, None):
            members.append(run)
        else:
            found.append((home, group, [run]))
    by_home = {home: group for home, group, _ in reversed(found)}
    seen: Counter[str] = Counter()
    for home, group, members in found:
        group.runs = _labelled(members)
        if group.experiment and home:
            group.ideal = by_home.get(home.with_name(group.experiment.ideal))
        seen[group.title] += 1
        group.title += f" ({seen[group.title]})" if seen[group.title] > 1 else ""
        group.slug = re.sub(r"[^A-Za-z0-9]+", "-", group.title).strip("-") or "model"
    return [group for _, group, _ in found]
