"""Rank the algorithms as the paper does, or by final return, and again with the seeds resampled."""

from collections.abc import Iterator

import numpy as np
from stored import Study

from rain.study.experiments import PAPER
from rain.study.scoring import measure, ranking
from rain.verification.statistics import interquartile_mean

#: Each experiment's algorithms, best first.
Rankings = dict[str, list[str]]

#: The top three of Nath et al. (arXiv 2408.16118). For v2-optim-L they print DDPG twice, and TQC
#: is taken from their scores.
PAPERS_TOP_THREE: Rankings = {
    "v0-optim-L": ["TD3", "TQC", "DPG"],
    "v0-optim-L-60k": ["DDPG", "TD3", "TQC"],
    "v0-homo-64L": ["DPG", "DDPG", "TQC"],
    "v0-homo-64L-60k": ["TQC", "DDPG", "DPG"],
    "v1-optim-L": ["TQC", "DDPG", "TD3"],
    "v1-optim-L-60k": ["TD3", "DDPG", "TQC"],
    "v1-homo-64L": ["DDPG", "TD3", "TQC"],
    "v1-homo-64L-60k": ["DDPG", "TD3", "TQC"],
    "v2-optim-L": ["TD3", "DDPG", "TQC"],
    "v2-optim-L-60k": ["TD3", "SAC", "DDPG"],
    "v2-homo-64L": ["TD3", "DDPG", "TQC"],
    "v2-homo-64L-60k": ["TD3", "SAC", "DDPG"],
    "rce-v0-optim-L": ["DPG", "DDPG", "TQC"],
    "rce-v0-optim-L-10k": ["DPG", "PPO", "TQC"],
    "rce-v0-homo-64L": ["TRPO", "PPO", "DPG"],
    "rce-v0-homo-64L-10k": ["TRPO", "PPO", "DPG"],
}


def with_ideals(study: Study) -> Study:
    """Return the experiments that can be scored, since their ideal experiment is there too."""
    return {name: results for name, results in study.items() if PAPER[name].ideal in study}


def by_score(study: Study) -> Rankings:
    """Rank by the paper's score, with each delta taken from the matching ideal experiment."""
    found = {}
    for name, results in study.items():
        experiment = PAPER[name]
        measures = {}
        for label, result in results.items():
            ideal_final = study[experiment.ideal][label].training[:, -1].mean()
            if np.isnan(ideal_final):  # a seed failed there, so do as RAIN's report does
                ideal_final = None
            measures[label] = measure(
                result.steps, result.training, experiment.threshold, ideal_final
            )
        found[name] = ranking(measures)
    return found


def by_return(study: Study) -> Rankings:
    """Rank by the interquartile mean of the final noise-free returns."""
    found = {}
    for name, results in study.items():
        means = {label: interquartile_mean(result.final) for label, result in results.items()}
        found[name] = sorted(means, key=lambda label: -means[label])
    return found


def resampled(study: Study, count: int) -> Iterator[Study]:
    """Yield studies whose seeds are drawn with replacement.

    A seed gives the same noise in every run, so one draw serves for all of them.
    """
    random = np.random.default_rng(0)
    (seeds,) = {len(result.final) for results in study.values() for result in results.values()}
    for _ in range(count):
        places = random.integers(seeds, size=seeds)
        yield {
            name: {label: result.of_seeds(places) for label, result in results.items()}
            for name, results in study.items()
        }
