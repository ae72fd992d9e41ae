"""The paper's three measures, its score, and its frequency tables."""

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
    """Combine the measures; the highest wins. `episode` is the crossing's index, from 0."""
    speed = 1 / (1 + 0.001 * episode)
    return 0.9 * speed + _variance_term(variance) + _delta_term(delta)


@dataclass(frozen=True)
class Measures:
    """`steps` counts to the end of the crossing episode; the paper's count is one episode lower."""

    episode: int
    steps: int
    mean_at_threshold: float
    variance: float
    delta: float
    degenerate: str | None  # why the score means nothing, and must not be ranked
    has_ideal: bool  # if not, `delta` is from the run's own last return

    @property
    def score(self) -> float:
        """The paper's score."""
        return paper_score(self.episode, self.variance, self.delta)


def _why_degenerate(seeds: int, episodes_after: int, variance: float, delta: float) -> str | None:
    reasons = {
        "one seed": seeds == 1,
        "crosses at the end": episodes_after == 0,
        "no variance": _variance_term(variance) > _LARGEST_SOUND_TERM,
        "no delta": _delta_term(delta) > _LARGEST_SOUND_TERM,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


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
    variance = float(returns[:, first:].var(0).mean() / len(returns))
    delta = float((mean[-1] if ideal_final is None else ideal_final) - mean[first])
    return Measures(
        episode=first,
        steps=int(steps[first]),
        mean_at_threshold=float(mean[first]),
        variance=variance,
        delta=delta,
        degenerate=_why_degenerate(len(returns), len(mean) - 1 - first, variance, delta),
        has_ideal=ideal_final is not None,
    )


def ranking(measures: Mapping[str, Measures | None]) -> list[str]:
    """Return the names whose scores are sound, with the highest first."""
    scores = {name: each.score for name, each in measures.items() if each and not each.degenerate}
    return sorted(scores, key=lambda name: -scores[name])


def frequencies(rankings: Iterable[Sequence[str]], top: int) -> list[tuple[int, str, int]]:
    """Return (rank, algorithm, count) of places in the rankings' first `top`. Ties share a rank."""
    counts = Counter(name for names in rankings for name in names[:top])
    ordered = sorted(counts.items(), key=lambda item: (-item[1], item[0]))
    return [(1 + sum(other > n for other in counts.values()), name, n) for name, n in ordered]
