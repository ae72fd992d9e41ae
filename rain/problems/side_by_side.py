"""Set a run of the model beside its observations, in sums that a page can be drawn from."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rain.coordinates.fields import field_slices
from rain.problems.episode import Episode
from rain.problems.task import Task
from rain.rollouts.comparisons import HELD_OUT, TRAINED, Comparison
from rain.scoring.sums import RunningMean


class Series(NamedTuple):
    """Says what a series of means over space is of."""

    quantity: str
    part: str
    site: str = ""


class SideBySide:
    """Takes in each step of an episode that reports its comparisons.

    The model counts only where and when there are observations. Each pair of arrays has the
    model's first.

    Attributes:
        means: By part, the (2, *state) means over time.
        ranges: By quantity and part, the (2, 2) least and greatest values.
        series: The middle of each period in decisions, and the two weighted means over space.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        shape = task.layout.shape(task.layout.scored)
        parts = [part for part in (TRAINED, HELD_OUT) if part in task.reported]
        self.means = {part: RunningMean.of_shape((2, *shape)) for part in parts}
        self.ranges: dict[Series, np.ndarray] = {}
        self.series: dict[Series, list[tuple[float, float, float]]] = defaultdict(list)
        self._weights = task.reported_weights * np.ones(shape)

    def __call__(self, episode: Episode) -> None:
        for part, comparison in episode.reported:
            if part in self.means:
                self._add(part, comparison, episode.steps)

    def _add(self, part: str, comparison: Comparison, step: int) -> None:
        both = np.array([comparison.state, comparison.target])
        is_compared = ~np.isnan(both).any(0)
        both[:, ~is_compared] = np.nan
        self.means[part].add(both[None], comparison.decisions)
        start, end = comparison.spans[-1] if comparison.spans else (step - 1, step)
        sites = {site.name: site.points for site in self._task.sites} or {"": slice(None)}
        for field, at in field_slices(self._task.layout.scored):
            values = both[..., at][:, is_compared[..., at]]
            if not values.size:
                continue
            whole = Series(field.name, part)
            values = np.hstack([values, self.ranges.get(whole, values[:, :0])])
            self.ranges[whole] = np.column_stack([values.min(1), values.max(1)])
            for name, points in sites.items():
                weights = (self._weights * is_compared)[points][..., at]
                if weights.any():
                    own = np.nan_to_num(both[:, points][..., at])
                    model, target = (weights * own).reshape(2, -1).sum(1) / weights.sum()
                    self.series[whole._replace(site=name)].append(
                        ((start + end) / 2, model, target)
                    )
