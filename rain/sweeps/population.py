"""Population-based training (Jaderberg et al. 2017), in which each stage of a member is a trial.

After each generation, the worst quarter go on from checkpoints of the best quarter, with those
members' settings changed a little. All follows from the finished trials, so it resumes from them.
"""

import math
import shutil
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from rain.runs import launch, workspace
from rain.runs.folder import CONFIG
from rain.sweeps.space import OPTION, Dimension, Space
from rain.sweeps.sweep import Sweep, Trial

BEST_RUN = "best"
_SHARE_REPLACED = 0.25
_LARGEST_CHANGE = 0.2  # as a share of a range, on its own scale


class Stage(NamedTuple):
    """A trial to run. In the first generation it has no parent, and no values yet."""

    member: int
    generation: int
    parent: Trial | None = None
    values: dict[str, Any] | None = None


def _changed(value: Any, dimension: Dimension, is_whole: bool, random: np.random.Generator) -> Any:
    if isinstance(dimension, list):
        place = dimension.index(value) + int(random.integers(-1, 2))
        return dimension[min(max(place, 0), len(dimension) - 1)]
    low, high = dimension.low, dimension.high
    share = random.uniform(-_LARGEST_CHANGE, _LARGEST_CHANGE)
    value = value * (high / low) ** share if dimension.log else value + share * (high - low)
    if step := dimension.step or int(is_whole):
        value = round(low + step * round((value - low) / step), 12)
    value = min(max(value, low), high)
    return round(value) if is_whole else value


def explored(values: dict[str, Any], space: Space, random: np.random.Generator) -> dict[str, Any]:
    """Return some values near these. Those that a checkpoint depends on stay as they are."""
    fixed = type(space.config.algorithm).fixed_settings
    return values | {
        name: _changed(values[name], dimension, space.is_whole_number(name), random)
        for name, dimension in space.dimensions.items()
        if name not in fixed and not name.startswith(OPTION)
    }


def next_stage(sweep: Sweep, running: Container[int]) -> Stage | None:
    """Return a trial that can begin, or None if all must wait for some `running` members."""
    size = sweep.config.tune.trials
    generation = len(sweep.trials) // size
    done = {trial.member for trial in sweep.trials[generation * size :]}
    member = next((x for x in range(size) if x not in done and x not in running), None)
    if member is None or not sweep.remaining:
        return None
    if generation == 0:
        return Stage(member, generation)

    before = sweep.trials[(generation - 1) * size : generation * size]
    alive = [trial for trial in before if not trial.error]
    ranked = sorted(alive, key=lambda trial: (-(trial.objective or 0.0), trial.member))
    count = math.ceil(_SHARE_REPLACED * size)
    for trial in ranked[: max(size - count, 1)]:
        if trial.member == member:
            return Stage(member, generation, trial, trial.values)
    random = np.random.default_rng([sweep.config.tune.sampler_seed, generation, member])
    parent = ranked[random.integers(min(count, len(ranked)))]
    return Stage(member, generation, parent, explored(parent.values, sweep.space, random))


def discard_old_checkpoints(sweep: Sweep) -> None:
    """Delete the checkpoints that no trial can still go on from."""
    size = sweep.config.tune.trials
    for member in range(size):
        sweep.checkpoint_of(member, len(sweep.trials) // size - 2).unlink(missing_ok=True)


def write_best_run(sweep: Sweep) -> None:
    """Make the best member a run's folder, since no one set of values would train it again."""
    folder = sweep.path / BEST_RUN
    best = sweep.best
    if best is None or folder.exists() or sweep.remaining:
        return
    config = sweep.space.config_for(best.values)
    folder.mkdir()
    workspace.store_config(
        folder, CONFIG, config.model_copy(update={"eval_interval": sweep.generation_steps})
    )
    shutil.copy(sweep.checkpoint_of(best.member, best.generation), folder / "last.ckpt")
    launch.resume(folder, {})
