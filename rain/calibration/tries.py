"""What is kept of each controller that a search has played, and what a search ends with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from rain.rollouts.comparisons import TRAINED
from rain.rollouts.description import Description
from rain.scoring.accumulator import Score
from rain.scoring.blocks import WEATHER
from rain.scoring.metrics import Metric, metrics_of, time_mean_of
from rain.scoring.plans import Plan
from rain.scoring.residuals import Rows
from rain.support.arrays import Array

_WORTH_A_STEP = 1e-6  # the least predicted gain that is tried, as a share of the cost,
_WORTH_IN_WEATHER = 0.02  # and as a share of the weather's square
_ROUNDING = 1e-20  # the share of the slopes' square below which a cost is nothing


@dataclass(frozen=True)
class Try:
    """One point of a family, and how its controller did.

    Attributes:
        point: The point.
        cost: What the search lowers. It is infinite if the run failed.
        replicate_costs: The cost under each replicate of the weather, if there were several.
        failure: Why the run failed, or "".
        rows: The weighted errors against the trained observations, if they were kept.
        time_mean: The model's mean state, if the run was measured in full.
        metrics: The errors and statistics of each quantity, likewise.
        kept: The value of each figure that the problem keeps.
        kept_are_real: Whether each of those means anything in this run.
    """

    point: Array
    cost: float
    replicate_costs: Array
    failure: str = ""
    rows: Rows | None = None
    time_mean: Array | None = None
    metrics: Sequence[Metric] = ()
    kept: Array = field(default_factory=lambda: np.zeros(0))
    kept_are_real: Array = field(default_factory=lambda: np.zeros(0, bool))

    @classmethod
    def of(cls, point: Array, score: Score, about: Description) -> "Try":
        """Return what a search needs of a score."""
        trained = score.residuals.get(TRAINED)
        cost = score.of_rewards or score.residuals[TRAINED].cost
        if score.failure or not np.isfinite(cost.mean):
            return cls(point, np.inf, np.zeros(0), score.failure or "nothing was scored")
        left_out = cost.left_out.get(WEATHER, np.zeros(0))
        return cls(
            point=point,
            cost=cost.mean,
            replicate_costs=cost.mean + (len(left_out) - 1) * (cost.mean - left_out),
            rows=trained.rows if trained else None,
            time_mean=time_mean_of(score) if score.state_sums else None,
            metrics=metrics_of(score, about) if score.state_sums else (),
            kept=score.kept,
            kept_are_real=score.kept_are_real,
        )

    @property
    def residuals(self) -> Array:
        """The weighted errors as one vector, whose squared length is the cost."""
        assert self.rows is not None
        return self.rows.errors.ravel()

    def as_record(self) -> dict[str, Any]:
        """Return the arrays and plain values from which `from_record` makes this again."""
        own = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "rows"}
        return own | (vars(self.rows) if self.rows else {})

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Try":
        """Return the try that `as_record` described."""
        own = dict(record)
        of_rows = {each.name: own.pop(each.name) for each in fields(Rows) if each.name in own}
        own["metrics"] = [Metric(*each) for each in own["metrics"]]
        return cls(**own, rows=Rows(**of_rows) if of_rows else None)


def slopes_from(tries: Sequence[Try], values: Sequence[Array]) -> Array:
    """Return how a vector of values changes with each number, as (value, number).

    The slopes are fitted by least squares, and are zero for a number that did not vary.
    """
    points = np.array([each.point for each in tries])
    inverse = np.linalg.pinv(points - points.mean(0), rtol=1e-9)
    return (inverse @ (np.array(values) - values[0])).T


@dataclass
class Fit:
    """Where a search has got to.

    Attributes:
        best: The best try.
        slopes: The change in its residuals with each number, if the method measures that.
        probed: The tries from which the slopes were measured.
        roughness: The size of the weather that two tries do not share, once that is known. It is
            0 for a smooth model, and large for a chaotic one.
        is_linear: Whether the model has answered exactly as the slopes predicted.
        cut_short: Whether the budget ended the search.
        cost_left: How much lower the cost of the very best point may be. Penalties do not count.
        untried_step: A last, short step from the best try, which the slopes advise.
        plan: That of the search, on which the slopes were measured.
    """

    best: Try
    slopes: Array | None = None
    probed: list[Try] = field(default_factory=list)
    roughness: float | None = None
    is_linear: bool = False
    cut_short: bool = False
    cost_left: float = 0.0
    untried_step: Array | float = 0.0
    plan: Plan | None = None

    @property
    def point(self) -> Array:
        """The best point."""
        return self.best.point + self.untried_step

    @property
    def kept_slopes(self) -> Array:
        """The change in each kept figure with each number."""
        return slopes_from(self.probed, [each.kept for each in self.probed])

    def kept_at_point(self, check: Try | None) -> Array:
        """Return the kept figures at the best point, which a later `check` may have played."""
        if not np.any(self.untried_step):
            return self.best.kept
        if check and not check.failure:
            return check.kept
        return self.best.kept + self.kept_slopes @ (self.point - self.best.point)

    @property
    def slope_noise(self) -> Array:
        """What unshared weather is expected to add to the slopes' matrix of products."""
        points = np.array([each.point for each in self.probed])
        centred = points - points.mean(0)
        return (self.roughness or 0.0) ** 2 * np.linalg.pinv(centred.T @ centred, rtol=1e-12)

    @property
    def least_gain(self) -> float:
        """The least fall in the squared errors that is worth a run."""
        assert self.slopes is not None
        by_weather = _WORTH_IN_WEATHER * (self.roughness or 0.0) ** 2
        by_rounding = _ROUNDING * float(np.sum(self.slopes**2))
        return _WORTH_A_STEP * float(np.sum(self.best.residuals**2)) + by_weather + by_rounding
