"""Play the controllers that a search asks for, side by side and within a budget."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from rain.calibration.family import Family
from rain.calibration.tries import Try
from rain.rollouts.model import Model
from rain.scoring.accumulator import is_scored_by_errors, score
from rain.scoring.kept import Limits, kept_figures
from rain.scoring.memory import copies_with_room
from rain.scoring.plans import Plan
from rain.support.arrays import Array
from rain.support.current_cluster import copies_at_once
from rain.support.files import digest
from rain.support.store import Store
from rain.support.workers import Worker

_MOST_CHEAP_COPIES = 64  # at once; more would only take more memory
_NO_LIMIT = 10**9  # tries

MakeModel = Callable[[int], Model]  # takes a number of copies


@dataclass(frozen=True)
class _Request:
    """What a process needs in order to play some points."""

    make: MakeModel
    key: str  # of the model
    family: Family
    plan: Plan
    in_full: bool
    keeps_rows: bool


def _play(models: dict[Any, Model], request: _Request, points: Array) -> list[Try]:
    """Play some points, here or in a worker. `models` keeps those that can be used again."""
    name = request.key, len(points)
    if name not in models:
        models[name] = request.make(len(points))
    model = models[name]
    about = model.description
    rule = request.family.rule(points)
    scores = score(
        model,
        rule,
        request.plan,
        in_full=request.in_full,
        keeps_rows=request.keeps_rows,
        kept=kept_figures(about) if is_scored_by_errors(about, request.plan) else (),
    )
    if model.allowance:  # a program must not wait, holding its memory, while others run
        models.pop(name).close()
    return [Try.of(point, each, about) for point, each in zip(points, scores, strict=True)]


@dataclass
class Ledger:
    """What the searches of one calibration have spent and found.

    Attributes:
        episodes: The episodes of the model so far, with any that were read from the store.
        costs: The episodes so far at each try, and that try's cost.
        failures: Why each try that failed did.
        first: The first try.
        kept_shift: What the weather of the latest tries adds to the first one's kept figures.
        on_spending: Is called after each batch of tries.
    """

    episodes: float = 0.0
    costs: list[tuple[float, float]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    first: Try | None = None
    kept_shift: Array | float = 0.0
    on_spending: Callable[[], object] = lambda: None


class Evaluator:
    """Measures points of a family on one plan. A run that fails is a try with an infinite cost.

    Args:
        make: Returns a model with some number of copies. With `workers`, it must be picklable.
        family: The controllers.
        plan: How each is played.
        budget: The most episodes to spend, or None for no limit.
        is_repeatable: Whether a seed and the actions decide a run.
        in_full: Whether to measure statistics and held-out errors too, which choose nothing.
        store: Where to keep each try, so that a search that is begun again plays none twice.
        key: What the model is known by there.
        workers: Other processes that take a share of the copies.
    """

    def __init__(
        self,
        make: MakeModel,
        family: Family,
        plan: Plan,
        budget: float | None = None,
        *,
        is_repeatable: bool = True,
        in_full: bool = False,
        store: Store | None = None,
        key: str = "",
        workers: Sequence[Worker] = (),
    ) -> None:
        self._make = make
        self.family = family
        self.plan = plan
        self._limit = math.inf if budget is None else budget
        self.is_repeatable = is_repeatable
        self._in_full = in_full
        self._store = store
        self._model_key = key
        self._workers = workers
        self._models: dict[Any, Model] = {}
        #: Whether to keep each try's errors, even if they are not its cost.
        self.keeps_rows = False
        self.ledger = Ledger()
        with make(1) as self.model:
            self.about = self.model.description

    def under(self, plan: Plan, budget: float = math.inf) -> Self:
        """Return an evaluator of another plan, which may spend some of what this one has left."""
        other = copy.copy(self)
        other.plan = plan
        other._limit = min(self._limit, self.ledger.episodes + budget)
        return other

    def of_model(self, make: MakeModel, key: str) -> Self:
        """Return an evaluator of the problem in another climate, or with its held-out sites."""
        other = copy.copy(self)
        other._make = make
        other._model_key = key
        return other

    @property
    def has_residuals(self) -> bool:
        """Whether the cost is a sum of squared errors."""
        return is_scored_by_errors(self.about, self.plan)

    @property
    def limits(self) -> Limits | None:
        """The ranges of what the problem keeps, as the search's first try has set them."""
        first = self.ledger.first
        if first is None or not first.kept_are_real.any():
            return None
        figures = kept_figures(self.about)
        references = (first.kept + self.ledger.kept_shift)[None]
        return Limits.of(self.about, figures, references, first.kept_are_real, first.cost)

    @property
    def episodes_left(self) -> float:
        """What is left of the budget, which is infinite if there is none."""
        return self._limit - self.ledger.episodes

    @property
    def episodes_a_try(self) -> float:
        """What one point costs."""
        return self.plan.episodes(self.about)

    @property
    def tries_left(self) -> int:
        """How many more points may be measured."""
        tries = self.episodes_left / self.episodes_a_try
        return math.floor(min(tries, _NO_LIMIT) + 1e-9)

    @property
    def has_budget(self) -> bool:
        """Whether there is any limit."""
        return math.isfinite(self._limit)

    def _key(self, point: Array) -> str:
        return digest(self._model_key, self.plan, point.tolist())

    def _play_batch(self, points: Array) -> list[Try]:
        own, *others = np.array_split(points, min(1 + len(self._workers), len(points)))
        busy = self._workers[: len(others)]
        keeps_rows = self.keeps_rows or self._in_full or self.has_residuals
        what = self.family, self.plan, self._in_full, keeps_rows and self.about.target is not None
        request = _Request(self._make, self._model_key, *what)
        for worker, share in zip(busy, others, strict=True):
            worker.ask(_play, request, share)
        found = _play(self._models, request, own)
        return found + [each for worker in busy for each in worker.answer()]

    def _stored(self, point: Array) -> Try | None:
        record = self._store.get(self._key(point)) if self._store else None
        return None if record is None else Try.from_record(record)

    def _charge(self, tries: Sequence[Try]) -> None:
        for each in tries:
            self.ledger.episodes += self.episodes_a_try
            self.ledger.costs.append((self.ledger.episodes, each.cost))
            if each.failure:
                self.ledger.failures.append(each.failure)
        self.ledger.first = self.ledger.first or tries[0]
        self.ledger.on_spending()

    def measure(self, points: Array) -> list[Try]:
        """Return a try for each of some (point, number) points."""
        at_once = _MOST_CHEAP_COPIES
        if self.model.allowance or self._workers:
            at_once = copies_at_once()
        if not self.model.allowance:
            at_once = min(at_once, copies_with_room(self.about, self.plan))
        tries: list[Try] = []
        for first in range(0, len(points), at_once):
            batch = points[first : first + at_once]
            found = [self._stored(point) for point in batch]
            missing = [index for index, each in enumerate(found) if each is None]
            played = self._play_batch(batch[missing]) if missing else []
            for index, new in zip(missing, played, strict=True):
                found[index] = new
                if self._store and not new.failure:  # a crash may have been the machine's
                    self._store.put(self._key(new.point), new.as_record())
            measured = [each for each in found if each]
            self._charge(measured)
            tries += measured
        return tries

    def measure_one(self, point: Array) -> Try:
        """Return the try of one point."""
        return self.measure(point[None])[0]

    def close(self) -> None:
        """Release the models. They are made again if more is measured."""
        while self._models:
            self._models.popitem()[1].close()
