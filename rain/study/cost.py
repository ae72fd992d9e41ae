"""Estimate how long a study will take, by counting its operations and timing a few of them."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from rain.config.run import Config
from rain.envs.factory import make_model
from rain.rollouts.description import Description
from rain.study.jobs import Job
from rain.support.cli import duration
from rain.support.cores import core_count, one_blas_thread
from rain.sweeps.space import Space, search_space

PAPER_TRIALS_AT_ONCE = 32
_SAMPLED_TRIALS = 200
_CHEAPEST_ENV = "SimpleClimateBiasCorrection-v0"
# These four are rough figures from profiles.
_UPDATE_OVER_PRODUCTS = 1.5  # an update's time over that of its matrix products alone
_SECONDS_PER_QUANTILE = 1.2e-8  # in TQC's loss
_SECONDS_PER_JOB = 0.3  # outside its steps
_BOOKKEEPING_STEPS = 3  # RAIN's own work in a step, counted in steps of the cheapest model


def _least_seconds(call: Callable[[], object], repeats: int) -> float:
    """Return the quickest of several timings, which is the least disturbed by other work."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


@cache
def _seconds_per_multiplication() -> float:
    """Return the time of one multiply-add, within a matrix product of a typical size."""
    batch, width = 128, 64
    inputs = np.ones((batch, width), np.float32)
    weights = np.ones((width, width), np.float32)
    with one_blas_thread():
        seconds = _least_seconds(lambda: inputs @ weights, repeats=200)
    return seconds / (batch * width * width)


@cache
def _time_model(env: str, copies: int) -> tuple[Description, float]:
    """Return a model's description, and the seconds that a step of all its copies takes."""
    model = make_model(env, copies)
    model.reset()
    return model.description, _least_seconds(lambda: model.step(model.action), repeats=20)


def multiplications_per_step(config: Config, about: Description) -> float:
    """Return the multiply-adds that one seed's updates need for each step of the environment.

    A backward pass costs two forward passes, so training a network on a sample costs three.
    """
    algorithm = config.algorithm
    settings = algorithm.model_dump()
    width = algorithm.actor_critic_layer_size
    hidden_inputs = (algorithm.hidden_layers - 1) * width
    actor_pass = width * (len(about.observations) + hidden_inputs + len(about.actions))
    critics_pass = algorithm.critic_count * (actor_pass + width * settings.get("n_quantiles", 1))

    is_on_policy = "num_steps" in settings
    if is_on_policy:
        return 3 * settings.get("update_epochs", 1) * (actor_pass + critics_pass)
    critic_update = actor_pass + 4 * critics_pass  # one pass of each for the target, then training
    actor_update = 3 * actor_pass + 2 * critics_pass
    per_sample = critic_update + actor_update / settings["policy_frequency"]
    return settings.get("updates_per_step", 1) * settings.get("batch_size", 1) * per_sample


def _update_seconds(config: Config, about: Description) -> float:
    """Return the time that one seed's updates take for each step of the environment."""
    settings = config.algorithm.model_dump()
    product_seconds = multiplications_per_step(config, about) * _seconds_per_multiplication()
    quantiles = math.prod(  # none, except in TQC
        settings.get(key, 0) for key in ("n_quantiles", "n_critics", "batch_size")
    )
    return product_seconds * _UPDATE_OVER_PRODUCTS + quantiles * _SECONDS_PER_QUANTILE


def run_seconds(config: Config) -> float:
    """Estimate the seconds that a run takes on one core."""
    about, model_step_seconds = _time_model(config.env, len(config.seeds))
    _, cheapest_step_seconds = _time_model(_CHEAPEST_ENV, 1)
    step_seconds = model_step_seconds + _BOOKKEEPING_STEPS * cheapest_step_seconds
    evaluations = 2 + config.steps // config.eval_interval  # with those at the start and the end
    steps = config.steps + evaluations * about.episode_steps
    learning_starts = getattr(config.algorithm, "learning_starts", 0)
    updates = len(config.seeds) * max(0, config.steps - learning_starts)
    return _SECONDS_PER_JOB + steps * step_seconds + updates * _update_seconds(config, about)


def _sample_trials(space: Space) -> list[Config]:
    """Return the configs of trials drawn evenly from a search space."""
    random = np.random.default_rng(0)

    def draw(name: str) -> object:
        dimension = space.dimensions[name]
        if isinstance(dimension, list):
            return dimension[random.integers(len(dimension))]
        if isinstance(getattr(space.config.algorithm, name), int):
            return round(random.uniform(dimension.low, dimension.high))
        return dimension.low  # floats cost the same at any value

    trials = []
    for _ in range(_SAMPLED_TRIALS):
        values = {name: draw(name) for name in space.dimensions}
        trials.append(space.config_for(values))
    return trials


@dataclass(frozen=True)
class Cost:
    """The seconds that a job's sweep and its final run would each take on one core."""

    tuning: float
    final: float


def job_cost(job: Job) -> Cost:
    """Estimate a job's cost.

    What the sweep will choose is not yet known, so this is an average over its search space, with
    no trial pruned.
    """
    if job.sweep is None:
        return Cost(0.0, run_seconds(job.final))
    trials = _sample_trials(search_space(job.sweep))
    finals = [job.final.model_copy(update={"algorithm": trial.algorithm}) for trial in trials]
    trial_seconds = np.mean([run_seconds(trial) for trial in trials])
    final_seconds = np.mean([run_seconds(final) for final in finals])
    return Cost(float(job.sweep.tune.trials * trial_seconds), float(final_seconds))


def totals(costs: Sequence[Cost], time_budget: float | None) -> list[tuple[str, str]]:
    """Return (label, duration) rows for one core, this machine and the paper's cluster."""
    tuning = sum(cost.tuning for cost in costs)
    finals = [cost.final for cost in costs]

    def wall_time(workers: int) -> str:
        searching = min(tuning / workers, time_budget or math.inf)
        training = max(sum(finals) / workers, *finals)  # workers cannot share one run
        return duration(searching + training)

    cores = core_count()
    noun = "cores" if cores > 1 else "core"
    return [
        ("On one core", duration(tuning + sum(finals))),
        (f"On this machine's {cores} {noun}", wall_time(cores)),
        (
            f"On the paper's cluster ({PAPER_TRIALS_AT_ONCE} at once, at this core's speed)",
            wall_time(PAPER_TRIALS_AT_ONCE),
        ),
    ]
