"""Find run folders, and group those that can be compared."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rain.runs.folder import CONFIG, Run
from rain.runs.workspace import short_name
from rain.study.experiments import EXPERIMENTS, MARKER, MARKER_FORMAT, Experiment
from rain.study.scoring import Measures, measure, ranking
from rain.support.errors import RainError
from rain.support.files import read_record, source_digest
from rain.verification.statistics import interquartile_mean

logger = logging.getLogger(__name__)


@dataclass
class Group:
    """Runs on one problem, by label, best first."""

    title: str
    experiment: Experiment | None
    scale: dict[str, Any] = field(default_factory=dict)  # how the experiment was run
    runs: dict[str, Run] = field(default_factory=dict)
    ideal: "Group | None" = None
    slug: str = ""  # names its files

    @property
    def first(self) -> Run:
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


def find_runs(folders: Iterable[Path]) -> list[Run]:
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
    return [Run(path) for path in paths]


def _place(run: Run) -> tuple[object, Group]:
    """Return a key that comparable runs share, and an empty group for them."""
    home = run.path.parent.parent
    scale = read_record(home / MARKER, MARKER_FORMAT) if (home / MARKER).exists() else {}
    if known := EXPERIMENTS.get(scale.get("id", "")):
        return home, Group(known.id, known, scale)
    config = run.config
    target = config.observations and source_digest([Path(config.observations)])
    title = short_name(config.env) + (" with your observations" if target else "")
    return (config.env, target, config.eval_episodes), Group(title, None)


def _labelled(runs: list[Run]) -> dict[str, Run]:
    """Name runs by algorithm, adding the folder where that alone would not tell them apart."""
    counts = Counter(run.config.algorithm.name for run in runs)
    common = os.path.commonpath([run.path.parent for run in runs])
    ordered = sorted(runs, key=lambda run: -interquartile_mean(run.history.final_returns))
    labels = {}
    for run in ordered:
        name = run.config.algorithm.name
        where = f" ({run.path.relative_to(common)})" if counts[name] > 1 else ""
        labels[name.upper() + where] = run
    return labels


def group_runs(runs: Iterable[Run]) -> list[Group]:
    """Group runs by the paper's experiment, or else by environment and target."""
    groups: dict[object, Group] = {}
    members: dict[object, list[Run]] = {}
    for run in runs:
        key, group = _place(run)
        groups.setdefault(key, group)
        members.setdefault(key, []).append(run)
    seen: Counter[str] = Counter()
    for key, group in groups.items():
        group.runs = _labelled(members[key])
        if group.experiment and isinstance(key, Path):
            group.ideal = groups.get(key.with_name(group.experiment.ideal))
        seen[group.title] += 1
        group.title += f" ({seen[group.title]})" if seen[group.title] > 1 else ""
        group.slug = re.sub(r"[^A-Za-z0-9]+", "-", group.title).strip("-") or "model"
    return list(groups.values())
