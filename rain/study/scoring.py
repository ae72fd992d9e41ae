"""The paper's three measures, its score, and its frequency tables."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from rain.support.arrays import Array


def paper_score(episode: int, variance: float, delta: float) -> float:
    """Combine the measures; the highest wins. `episode` is the crossing's index, from 0."""
    speed = 1 / (1 + 0.001 * episode)
    return 0.9 * speed + 0.05 / (1e6 * variance + 1e-6) + 0.05 / (100 * abs(delta) + 1e-6)


@dataclass(frozen=True)
class Measures:
    """`steps` counts to the end of the crossing episode; the paper's count is one episode lower."""

    episode: int
    steps: int
    mean_at_threshold: float
    variance: float
    delta: float

    @property
    def score(self) -> float:
        """The paper's score."""
        return paper_score(self.episode, self.variance, self.delta)


def measure(
    steps: Array, returns: Array, threshold: float, ideal_final: float | None = None
) -> Measures | None:
    """Measure (seed, episode) training returns. None means unranked: no crossing, or a failure.

    `ideal_final` is the ideal experiment's last mean return (default: this run's own).
    """
    mean = returns.mean(0)
    crossings = np.flatnonzero(mean >= threshold)
    if not len(crossings) or np.isnan(returns).any():
        return None
    first = int(crossings[0])
    variance = returns[:, first:].var(0).mean() / len(returns)
    final = mean[-1] if ideal_final is None else ideal_final
    return Measures(
        first, int(steps[first]), float(mean[first]), float(variance), float(final - mean[first])
    )


def frequencies(rankings: Iterable[Sequence[str]], top: int) -> list[tuple[int, str, int]]:
    """Return (rank, algorithm, count) of places in the rankings' first `top`. Ties share a rank."""
    counts = Counter(name for ranking in rankings for name in ranking[:top])
    ordered = sorted(counts.items(), key=lambda item: (-item[1], item[0]))
    return [(1 + sum(other > n for other in counts.values()), name, n) for name, n in ordered]
