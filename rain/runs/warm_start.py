"""`start_from`: begin training at another run's policies."""

import logging
import shlex
from typing import TYPE_CHECKING, Any

import numpy as np

from rain.config.network_choice import NetworkChoice
from rain.config.run import Config
from rain.rollouts.description import Description
from rain.runs.evaluation_config import require_same_variables
from rain.runs.folder import RunFolder
from rain.support.errors import RainError

if TYPE_CHECKING:
    from rain.algorithms.common.lightning_module import Algorithm

logger = logging.getLogger(__name__)

_NETWORK = (
    "actor_critic_layer_size",
    "hidden_layers",
    "activation",
    "layer_norm",
    "stacked_observations",
)


def _shape_of(choice: NetworkChoice | None) -> Any:
    """Return what two choices must share, for one to take the other's weights."""
    return choice and (bool(choice.module), choice.physical_units, choice.sizes, choice.memory)


def require_fitting(source: RunFolder, config: Config, description: Description) -> None:
    """Raise unless a run's policies could be this config's."""
    differing = []
    for key in _NETWORK:
        value = getattr(source.config.algorithm, key)
        if value != getattr(config.algorithm, key):
            differing.append(f"--algorithm.{key} {value}")
    choice = source.config.algorithm.model_dump()["actor"]
    if _shape_of(source.config.algorithm.actor) != _shape_of(config.algorithm.actor):
        differing.append(f"--algorithm.actor {shlex.quote(str(choice))}")
    if differing:
        raise RainError(
            f"{source.path} has another network. To start from it, add {' '.join(differing)}."
        )
    require_same_variables(source, description)
    if not source.history.active.any():
        raise RainError(f"Every seed of {source.path} failed. Start from another run.")


def _source_positions(source: RunFolder, seeds: list[int]) -> list[int]:
    """For each seed, choose the same seed of a run, or else deal out its seeds in turn."""
    alive = np.flatnonzero(source.history.active).tolist()
    position_of = {source.history.seeds[position]: position for position in alive}
    return [position_of.get(seed, alive[number % len(alive)]) for number, seed in enumerate(seeds)]


def start_from(folder: str, algorithm: "Algorithm") -> None:
    """Give each of an algorithm's seeds a policy from the run in a folder."""
    source = RunFolder(folder)
    description = algorithm.env.model.description
    require_fitting(source, algorithm.config, description)
    rows = _source_positions(source, algorithm.history.seeds)
    policies = source.policies().select(rows)
    collector = algorithm.collector
    if policies.actions != description.actions:
        logger.warning(
            "The bounds are not those of %s, so its actions are stretched to fit.", folder
        )
    saved = (source.load_training() or {})["state"]
    actor = algorithm.module_networks.get("actor")
    if actor and not actor.calling.units:  # a change of scale cannot be folded into its weights
        collector.take_scales(
            collector.scales | {"centre": policies.centre, "spread": policies.spread}
        )
    scaling = collector.centre, collector.spread
    same_algorithm = source.config.algorithm.label == algorithm.settings.label
    tensors = algorithm.state.tensors
    fitting = {
        key
        for key in saved.keys() & tensors.keys()
        if saved[key].shape[1:] == tensors[key].shape[1:]
    }
    sources = {}
    if same_algorithm and np.array_equal(scaling, (policies.centre, policies.spread)):
        # Its critics and its noise still apply, and untrained ones would undo the policy.
        sources = {key: key for key in fitting if key.partition("/")[0] in algorithm.links}
    if actor:
        keys = {"actor", *algorithm.buffer_keys("actor").values()}
        if not keys <= fitting:
            raise RainError(
                f"The actor of {folder} has other shapes. Give the same module and algorithm."
            )
        sources |= {key: key for key in keys}
        if "target_actor" in tensors:
            sources["target_actor"] = "actor"
    for key, old_key in sources.items():
        algorithm.state.write(key, saved[old_key][rows])
    for name, value in {} if actor else policies.rescaled(*scaling).weights.items():
        algorithm.write_weights("actor", name, value)
