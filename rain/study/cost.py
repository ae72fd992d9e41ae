"""Estimate a study's cost from its arithmetic and two quick timings of this machine."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from rain.config.run import Config
from rain.envs.factory import make_model
from rain.rollouts.model import Description
from rain.study.jobs import Job
from rain.support.cli import duration
from rain.support.cores import core_count, one_blas_thread
from rain.sweeps.space import Space, search_space

PAPER_TRIALS_AT_ONCE = 32
_SAMPLES = 200
# Rough figures from profiles: an update's time over that of its matrix products, and the
# seconds that a job spends outside its steps.
_BEYOND_PRODUCTS = 1.5
_SECONDS_PER_QUANTILE = 1.2e-8
_SECONDS_PER_JOB = 0.3


@cache
def _seconds_per_multiplication() -> float:
    left, right = np.ones((128, 64), np.float32), np.ones((64, 64), np.float32)
    times = []
    with one_blas_thread():
        for _ in range(200):
            start = time.perf_counter()
            left @ right
            times.append(time.perf_counter() - start)
    return min(times) / (128 * 64 * 64)


@cache
def _environment(env: str, copies: int) -> tuple[Description, float]:
    """Return a model's description, and the seconds that a step of all its copies takes."""
    model, times = make_model(env, copies), []
    model.reset()
    for _ in range(20):
        start = time.perf_counter()
        model.step(model.action)
        times.append(time.perf_counter() - start)
    return model.description, min(times)


def multiplications_per_step(config: Config, about: Description) -> float:
    """Return the multiply-adds in one seed's updates. A backward pass costs two forward ones."""
    settings, algorithm = config.algorithm.model_dump(), config.algorithm
    width, inputs = algorithm.actor_critic_layer_size, len(about.observations)
    hidden = (algorithm.hidden_layers - 1) * width
    actor = width * (inputs + hidden + len(about.actions))
    critics = algorithm.critic_count * (actor + width * settings.get("n_quantiles", 1))
    if "num_steps" in settings:
        return 3 * settings.get("update_epochs", 1) * (actor + critics)
    each_sample = actor + 4 * critics + (3 * actor + 2 * critics) / settings["policy_frequency"]
    return settings.get("updates_per_step", 1) * settings.get("batch_size", 1) * each_sample


def run_seconds(config: Config) -> float:
    """Return the time that a run takes on one core."""
    about, step = _environment(config.env, len(config.seeds))
    settings = config.algorithm.model_dump()
    update = (
        multiplications_per_step(config, about) * _seconds_per_multiplication() * _BEYOND_PRODUCTS
    )
    quantiles = math.prod(
        settings.get(key, 0) for key in ("n_quantiles", "n_critics", "batch_size")
    )
    update += quantiles * _SECONDS_PER_QUANTILE
    updates = len(config.seeds) * max(0, config.steps - settings.get("learning_starts", 0))
    evaluated = (2 + config.steps // config.eval_interval) * about.episode_steps
    bookkeeping = 3 * _environment("SimpleClimateBiasCorrection-v0", 1)[1]
    return _SECONDS_PER_JOB + (config.steps + evaluated) * (step + bookkeeping) + updates * update


def _samples(space: Space) -> list[Config]:
    random = np.random.default_rng(0)

    def draw(name: str) -> object:
        dimension = space.dimensions[name]
        if isinstance(dimension, list):
            return dimension[random.integers(len(dimension))]
        if isinstance(getattr(space.config.algorithm, name), int):
            return round(random.uniform(dimension.low, dimension.high))
        return dimension.low  # floats cost the same at any value

    return [
        space.config_for({name: draw(name) for name in space.dimensions}) for _ in range(_SAMPLES)
    ]


@dataclass(frozen=True)
class Cost:
    """Seconds of one core."""

    tuning: float
    final: float


def job_cost(job: Job) -> Cost:
    """Average over the search space, with no pruning: the search's choices are not yet known."""
    if job.sweep is None:
        return Cost(0.0, run_seconds(job.final))
    trials = _samples(search_space(job.sweep))
    finals = [job.final.model_copy(update={"algorithm": trial.algorithm}) for trial in trials]
    trial_seconds, final_seconds = (np.mean([*map(run_seconds, each)]) for each in (trials, finals))
    return Cost(float(job.sweep.tune.trials * trial_seconds), float(final_seconds))


def totals(costs: Sequence[Cost], time_budget: float | None) -> list[tuple[str, str]]:
    """Return the total, and the waits on this machine and on a cluster of the paper's size."""
    tuning, finals = sum(cost.tuning for cost in costs), [cost.final for cost in costs]

    def wait(workers: int) -> str:
        searching = min(tuning / workers, time_budget or math.inf)
        return duration(searching + max(sum(finals) / workers, *finals))

    cores = core_count()
    return [
        ("On one core", duration(tuning + sum(finals))),
        (f"On this machine's {cores} core{'s' * (cores > 1)}", wait(cores)),
        (
            f"On the paper's cluster ({PAPER_TRIALS_AT_ONCE} at once, at this core's speed)",
            wait(PAPER_TRIALS_AT_ONCE),
        ),
    ]
