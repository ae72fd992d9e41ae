"""Environment ids. Imports no physics until asked."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium

from rain.support import user_code
from rain.support.errors import RainError, unknown


@dataclass(frozen=True)
class Entry:
    """A built-in environment."""

    factory: str  # "module:callable" under rain.models, taking copies; keyword-only options
    steps: int  # the paper's training budget
    threshold: float | None  # the return at which the paper counts the task as learnt
    options: Mapping[str, Any] = field(default_factory=dict)
    view: str = "generic"  # the module of rain.envs.rendering that draws it
    takes_observations: bool = False
    notice: str = ""
    twin: str = ""  # the module of rain.verification.twins that knows its truth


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
    "Lorenz96-v0": Entry("lorenz96:make", 20_000, None, twin="lorenz96"),
    "IceAlbedo-v0": Entry("ice_albedo:make", 20_000, None, twin="ice_albedo"),
    "NoisySlabs-v0": Entry("slabs:make", 7200, None),
}


def register_with_gymnasium() -> None:
    """Make the built-in ids available to `gymnasium.make`."""
    for env_id in BUILT_IN.keys() - gymnasium.registry.keys():
        gymnasium.register(env_id, "rain.envs.gym_env:GymEnv", kwargs={"env": env_id})


def resolve(given: Any, folder: Path = Path()) -> str:
    """Return the exact id for what a user gave. A model's file is relative to `folder`."""
    if isinstance(given, list | tuple | dict):
        raise RainError(
            "'env' is one problem. To train one policy on several, join them with "
            "rain.across_sites({'a': problem, 'b': other})."
        )
    if reference := user_code.resolve(given, folder, "problem"):
        return reference
    env = str(given)
    module, _, name = env.removeprefix("rain:").rpartition(":")
    if module:
        try:
            importlib.import_module(module)
        except Exception as error:
            cause = user_code.describe_failure(error)
            raise RainError(f"Cannot import '{module}' for {env}: {cause}.") from error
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
