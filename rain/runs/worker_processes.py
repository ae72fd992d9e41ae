"""The worker processes of a run: some share out slow physics, and one finds the baselines.

They start before torch is imported, so they are ready when training is. A worker makes the model
anew, and so is used only if it finds the same fingerprint. None of this changes a result.
"""

import logging
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from rain.baselines.constant import Baselines, baselines_for, has_baselines
from rain.baselines.fingerprint import Fingerprint, cached_fingerprints, fingerprint_of
from rain.config.loading import load_config
from rain.config.run import Config
from rain.config.shipped import Auto
from rain.runs.options import QUIET, Options
from rain.scoring.memory import copies_with_room
from rain.scoring.plans import Plan
from rain.simulators.program.run_storage import Trust, storing_in_run
from rain.support.cores import CoreShare, memory_available
from rain.support.current_cluster import current_cluster
from rain.support.errors import RainError
from rain.support.user_code import LIVE
from rain.support.workers import Worker

logger = logging.getLogger(__name__)

SLOW_STEP = 3e-4  # s that a worker must save in a step, to be worth asking
SLOW_WORK = 3.0  # s that it must save in all, to be worth starting
SLOW_SEARCH = 20.0  # s; a worker must also try the model for itself, in about ten episodes
_SEARCH_EPISODES = 100  # that finding the best constant takes, roughly
_WORKER_BYTES = 1e9
_TIMED_COPIES = 4
_TIMED_STEPS = 5


def _fingerprint(_: Any, settings: dict[str, Any]) -> Fingerprint:
    return fingerprint_of(load_config(settings))


@cached_fingerprints()
def _baselines(_: Any, settings: dict[str, Any], folder: Path) -> tuple[Fingerprint, Baselines]:
    with storing_in_run(folder, Trust.VOUCHED):
        config = load_config(settings)
        return fingerprint_of(config), baselines_for(config)


def _cores(options: Options) -> int:
    share = CoreShare()
    cores = share.threads()
    share.release()
    return min(cores, options.threads or cores, 1 + int(memory_available() / _WORKER_BYTES))


def _step_seconds(config: Config) -> float:
    """Return the time that one copy takes over a step."""
    with config.make_model(_TIMED_COPIES) as model, np.errstate(all="ignore"):
        if model.episode_seconds:
            return model.episode_seconds / model.episode_steps
        action = model.broadcast_action(model.description.default_action)
        times = []
        model.reset(seeds=[0] * model.copies)
        for _ in range(min(_TIMED_STEPS, model.episode_steps)):
            began = time.perf_counter()
            model.step(action)
            times.append(time.perf_counter() - began)
    return min(times) / _TIMED_COPIES


def _can_be_made_elsewhere(config: Config) -> bool:
    """Return whether a model has a name and repeats itself, so that a worker's can be checked."""
    if os.name != "posix" or config.env.startswith(LIVE) or current_cluster():
        return False
    with config.make_model() as model:  # a large one's sums would fill each process
        about = model.description
        has_room = model.allowance or copies_with_room(about, Plan(1, about.episode_steps)) > 2
    return bool(has_room) and fingerprint_of(config).repeatable


def _settings(config: Config) -> dict[str, Any]:
    # A worker needs only the problem, and a user's own algorithm may have no name to load by.
    return config.as_dict() | {"algorithm": "dpg"}


def _have_same_model(workers: Sequence[Worker], fingerprint: Fingerprint) -> bool:
    """Wait for workers that were asked for their fingerprints, and compare those."""
    with suppress(RainError):
        if not any(each.answer().changes_since(fingerprint) for each in workers):
            return True
    logger.info("The physics stays on one core: a new process does not make the same model.")
    return False


@contextmanager
def search_workers(config: Config) -> Iterator[list[Worker]]:
    """Yield a worker for each spare core, if a Python model is slow enough to repay them."""
    workers = []
    if _can_be_made_elsewhere(config) and not fingerprint_of(config).coupling:
        steps = (config.episode_budget or _SEARCH_EPISODES) * fingerprint_of(config).episode_steps
        if steps * _step_seconds(config) > SLOW_SEARCH:
            workers = [Worker() for _ in range(_cores(QUIET) - 1)]
    try:
        for worker in workers:
            worker.ask(_fingerprint, _settings(config))
        yield workers if _have_same_model(workers, fingerprint_of(config)) else []
    finally:
        for worker in workers:
            worker.close()


class RunWorkers:
    """A context that holds the workers. With a quick model, or one core, there are none."""

    def __init__(self, config: Config, options: Options, folder: Path) -> None:
        self.config = config
        self._physics: list[Worker] = []
        self._searcher: Worker | None = None
        cores = _cores(options)
        if cores < 2 or isinstance(config.algorithm, Auto) or not _can_be_made_elsewhere(config):
            return
        self._fingerprint = fingerprint_of(config)
        step_seconds = _step_seconds(config)
        settings = _settings(config)
        search_seconds = _SEARCH_EPISODES * self._fingerprint.episode_steps * step_seconds
        if search_seconds > SLOW_WORK and not has_baselines(config):
            logger.info("Finding the best constant action meanwhile. This is done once.")
            self._searcher = Worker()
            self._searcher.ask(_baselines, settings, folder)
        seconds_saved = step_seconds * (len(config.seeds) // 2)
        is_worth_sharing = seconds_saved > max(SLOW_STEP, SLOW_WORK / config.steps)
        if is_worth_sharing and not self._fingerprint.coupling:  # programs already run side by side
            for _ in range(min(cores, len(config.seeds)) - 1):
                self._physics.append(Worker())
                self._physics[-1].ask(_fingerprint, settings)

    def for_physics(self) -> list[Worker]:
        """Wait for the workers that will step the model. Call it once."""
        if self._physics and _have_same_model(self._physics, self._fingerprint):
            return self._physics
        return []

    def baselines(self) -> Baselines:
        """Wait for the baselines, or else find them."""
        if self._searcher:
            with suppress(RainError):
                fingerprint, found = self._searcher.answer()
                if not fingerprint.changes_since(self._fingerprint):
                    return found
        return baselines_for(self.config)

    def __enter__(self) -> "RunWorkers":
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self._physics:
            worker.close()
        if self._searcher:
            self._searcher.close()
