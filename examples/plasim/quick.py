"""The same problem for a first look: one winter, with no balance to keep and no warmer seas."""

from dataclasses import replace

from validation import problem as whole_years


def _without_imbalance(by_name):
    return {name: value for name, value in by_name.items() if name != "imbalance"}


problem = replace(
    whole_years,
    episode_steps=120,  # December to February
    restart=None,
    score=whole_years.score[1:],
    target=_without_imbalance(whole_years.target),
    weights=_without_imbalance(whole_years.weights),
    keep={},
    scenarios={},
)
