"""Score and rank algorithms as the paper does.

The paper takes three measures from the training returns of many seeds: how soon their mean crosses
a threshold, how much the seeds vary after that, and how far the mean at the crossing lies below
the ideal experiment's final return (the delta).
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rain.support.arrays import Array

# A zero variance or delta makes its term 50,000, and so very nearly does one that is zero but for
# rounding. A sound score is about 1.
_LARGEST_SOUND_TERM = 50


def _variance_term(variance: float) -> float:
    return 0.05 / (1e6 * variance + 1e-6)


def _delta_term(delta: float) -> float:
    return 0.05 / (100 * abs(delta) + 1e-6)


def paper_score(episode: int, variance: float, delta: float) -> float:
    """Combine the three measures into the paper's score, of which the highest wins.

    The score is 0.9 / (1 + 0.001 episode) + 0.05 / (1e6 variance + 1e-6)
    + 0.05 / (100 abs(delta) + 1e-6), where `episode` is the crossing's index, from 0.
    """
    speed = 1 / (1 + 0.001 * episode)
    return 0.9 * speed + _variance_term(variance) + _delta_term(delta)


@dataclass(frozen=True)
class Measures:
    """The paper's measures of one algorithm in one experiment.

    Attributes:
        episode: The index, from 0, of the first episode whose mean return reaches the threshold.
        steps: The steps to the end of that episode. The paper's count is one episode lower.
        mean_at_threshold: The mean return of that episode.
        variance: The variance of the mean over the seeds, averaged from that episode on.
        delta: The ideal experiment's last mean return, less `mean_at_threshold`.
        degenerate: Why the score means nothing and must not be ranked, or None if it is sound.
        has_ideal: Whether the ideal experiment was run. If not, `delta` uses this run's own end.
    """

    episode: int
    steps: int
    mean_at_threshold: float
    variance: float
    delta: float
    degenerate: str | None
    has_ideal: bool

    @property
    def score(self) -> float:
        """The paper's score."""
        return paper_score(self.episode, self.variance, self.delta)


def _why_degenerate(seeds: int, episodes_after: int, variance: float, delta: float) -> str | None:
    """Return why a score means nothing, or None if it is sound."""
    if seeds == 1:
        return "one seed"
    if episodes_after == 0:
        return "crosses at the end"
    if _variance_term(variance) > _LARGEST_SOUND_TERM:
        return "no variance"
    if _delta_term(delta) > _LARGEST_SOUND_TERM:
        return "no delta"
    return None


def measure(
    steps: Array, returns: Array, threshold: float, ideal_final: float | None = None
) -> Measures | None:
    """Take the paper's measures from a run's training returns.

    Args:
        steps: The step at which each episode ends, with shape (episode,).
        returns: The training returns, with shape (seed, episode).
        threshold: The mean return that counts as having learnt the task.
        ideal_final: The ideal experiment's last mean return. The default is this run's own.

    Returns:
        The measures, or None if the mean never reaches the threshold or a seed failed.
    """
    seeds, episodes = returns.shape
    mean = returns.mean(0)
    crossings = np.flatnonzero(mean >= threshold)
    if not len(crossings) or np.isnan(returns).any():
        return None
    first = int(crossings[0])
    variance = float(returns[:, first:].var(0).mean() / seeds)
    final = mean[-1] if ideal_final is None else ideal_final
    delta = float(final - mean[first])
    return Measures(
        episode=first,
        steps=int(steps[first]),
        mean_at_threshold=float(mean[first]),
        variance=variance,
        delta=delta,
        degenerate=_why_degenerate(seeds, episodes - 1 - first, variance, delta),
        has_ideal=ideal_final is not None,
    )


def ranking(measures: Mapping[str, Measures | None]) -> list[str]:
    """Return the names whose scores are sound, with the highest first."""
    scores = {}
    for name, measured in measures.items():
        if measured and not measured.degenerate:
            scores[name] = measured.score
    return sorted(scores, key=lambda name: -scores[name])


def frequencies(rankings: Iterable[Sequence[str]], top: int) -> list[tuple[int, str, int]]:
    """Count how often each algorithm is among the first `top` of some rankings.

    Returns:
        Rows of (rank, algorithm, count), with the most frequent first. Equal counts share a rank.
    """
    counts: Counter[str] = Counter()
    for names in rankings:
        counts.update(names[:top])
    rows = []
    for name, count in counts.items():
        rank = 1 + sum(other > count for other in counts.values())
        rows.append((rank, name, count))
    return sorted(rows)
