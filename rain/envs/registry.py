"""Environment ids, and how to make each one's model. Imports no physics until asked."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium

from rain.models.model import Model
from rain.support.errors import RainError, unknown


@dataclass(frozen=True)
class Entry:
    """A built-in environment."""

    factory: str  # "module:callable" under rain.models, taking the number of copies
    steps: int  # the paper's training budget
    threshold: float  # the return at which the paper counts the task as learnt
    options: Mapping[str, Any] = field(default_factory=dict)
    view: str = "generic"  # the module of rain.envs.rendering that draws it
    takes_observations: bool = False
    notice: str = ""


def _scbc(version: int, threshold: float) -> Entry:
    return Entry("scbc:BiasCorrection", 60_000, threshold, {"version": version}, "scbc")


def _rce(threshold: float, notice: str = "", **options: bool) -> Entry:
    return Entry("rce:RadiativeConvective", 10_000, threshold, options, "rce", True, notice)


_IDLE = (
    "The emissivity action has no effect in this environment, as in the paper; "
    "RadiativeConvectiveModel-v1 has the working emissivity."
)

BUILT_IN = {
    "SimpleClimateBiasCorrection-v0": _scbc(0, -0.25),
    "SimpleClimateBiasCorrection-v1": _scbc(1, -2.718),
    "SimpleClimateBiasCorrection-v2": _scbc(2, -162.718),
    "RadiativeConvectiveModel-v0": _rce(-43_900, _IDLE, working_emissivity=False),
    "RadiativeConvectiveModel-v1": _rce(-43_900, working_emissivity=True),
    "RadiativeConvectiveModel17-v0": _rce(
        -43_700, _IDLE, working_emissivity=False, lapse_rate_by_level=True
    ),
    "EnergyBalanceModel-v0": Entry("ebm:make", 20_000, -10_000),
}


def register_with_gymnasium() -> None:
    """Make the built-in ids available to `gymnasium.make`."""
    for env_id in BUILT_IN.keys() - gymnasium.registry.keys():
        gymnasium.register(env_id, "rain.envs.gym_env:GymEnv", kwargs={"env": env_id})


def user_model(env: str) -> tuple[Path, str] | None:
    """Split "file.py:name" into its parts. Return None for any other kind of id."""
    file, _, name = env.rpartition(":")
    return (Path(file), name) if file.endswith(".py") else None


def resolve(env: str, folder: Path = Path()) -> str:
    """Return the exact id for what a user typed. A model's file is relative to `folder`."""
    if env.endswith(".py"):
        raise RainError(f"Name the problem inside the file as well, like '{env}:problem'.")
    if parts := user_model(env):
        return f"{(folder / parts[0].expanduser()).resolve()}:{parts[1]}"
    module, _, name = env.removeprefix("rain:").rpartition(":")
    if module:
        try:
            importlib.import_module(module)
        except (ImportError, TypeError) as error:
            raise RainError(f"Cannot import '{module}' for {env}: {error}.") from error
    known = {known.lower(): known for known in gymnasium.registry}
    if name.lower() not in known:
        raise unknown("environment", name, known.values())
    return f"{module}:{known[name.lower()]}" if module else known[name.lower()]


def require_takes_observations(env: str) -> None:
    """Raise unless the environment's target can be replaced."""
    accepting = [name for name, entry in BUILT_IN.items() if entry.takes_observations]
    if env not in accepting:
        raise RainError(
            f"'observations' sets the target of {', '.join(accepting)}, not of {env}. Remove it."
        )


def make_model(
    env: str,
    copies: int = 1,
    observations: str | Path | None = None,
    latitude_band: tuple[float, float] | None = None,
    allow_idle_parameters: bool = False,
) -> Model:
    """Make `copies` of a built-in model, a user's "file.py:name", or a Gymnasium environment."""
    env = resolve(env)
    target = {}
    if observations is not None:
        from rain.models.column import LEVELS_HPA
        from rain.observations import load_target

        require_takes_observations(env)
        target["target"] = load_target([Path(observations)], LEVELS_HPA, latitude_band)
    if entry := BUILT_IN.get(env):
        module, name = entry.factory.split(":")
        factory = getattr(importlib.import_module(f"rain.models.{module}"), name)
        return factory(copies, **entry.options, **target)
    if parts := user_model(env):
        from rain.models.climlab_model import ClimlabModel
        from rain.models.problem import load_problem

        return ClimlabModel(copies, load_problem(*parts), allow_idle_parameters)
    from rain.envs.gym_model import GymModel

    return GymModel(copies, env)
