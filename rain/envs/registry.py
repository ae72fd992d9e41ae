"""The ids of the built-in environments, and the reading of any name that a user gives as `env`.

A model's module is only named here, and is imported when the model is made.
"""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium

from rain.support import user_code
from rain.support.errors import RainError, unknown_name_error


@dataclass(frozen=True)
class Entry:
    """How to make a built-in environment, and what the paper says of it.

    Attributes:
        factory: "module:callable" under `rain.models`. It takes the number of copies, and its
            keyword-only arguments are the user's `env_options`.
        steps: The default length of training, which is the paper's for the paper's environments.
        threshold: The return at which the paper counts the task as learnt.
        options: Arguments for the factory that make this version of the environment.
        view: The module of `rain.envs.rendering` that draws it.
        takes_observations: Whether a user's `observations` can replace its target.
        notice: What a user should be told before training on it.
        twin: The module of `rain.verification.twins` that can run the true system, if one can.
    """

    factory: str
    steps: int
    threshold: float | None
    options: Mapping[str, Any] = field(default_factory=dict)
    view: str = "generic"
    takes_observations: bool = False
    notice: str = ""
    twin: str = ""


def _scbc(version: int, threshold: float) -> Entry:
    """Return a version of the simple climate bias correction task."""
    return Entry(
        "scbc:BiasCorrection",
        steps=60_000,
        threshold=threshold,
        options={"version": version},
        view="scbc",
    )


def _rce(threshold: float, notice: str = "", **options: bool) -> Entry:
    """Return a version of the column in radiative-convective equilibrium."""
    return Entry(
        "rce:RadiativeConvective",
        steps=10_000,
        threshold=threshold,
        options=options,
        view="rce",
        takes_observations=True,
        notice=notice,
    )


_IDLE_EMISSIVITY = (
    "The emissivity action has no effect in this environment, as in the paper; "
    "RadiativeConvectiveModel-v1 has the working emissivity."
)

BUILT_IN = {
    "SimpleClimateBiasCorrection-v0": _scbc(version=0, threshold=-0.25),
    "SimpleClimateBiasCorrection-v1": _scbc(version=1, threshold=-2.718),
    "SimpleClimateBiasCorrection-v2": _scbc(version=2, threshold=-162.718),
    "RadiativeConvectiveModel-v0": _rce(
        threshold=-43_900, notice=_IDLE_EMISSIVITY, working_emissivity=False
    ),
    "RadiativeConvectiveModel-v1": _rce(threshold=-43_900, working_emissivity=True),
    "RadiativeConvectiveModel17-v0": _rce(
        threshold=-43_700,
        notice=_IDLE_EMISSIVITY,
        working_emissivity=False,
        lapse_rate_by_level=True,
    ),
    "EnergyBalanceModel-v0": Entry("ebm:make", steps=20_000, threshold=-10_000),
    "Lorenz96-v0": Entry("lorenz96:make", steps=20_000, threshold=None, twin="lorenz96"),
    "IceAlbedo-v0": Entry("ice_albedo:make", steps=20_000, threshold=None, twin="ice_albedo"),
    "NoisySlabs-v0": Entry("slabs:make", steps=7200, threshold=None),
}


def register_with_gymnasium() -> None:
    """Make the built-in ids available to `gymnasium.make`."""
    for env_id in BUILT_IN.keys() - gymnasium.registry.keys():
        gymnasium.register(env_id, "rain.envs.gym_env:GymEnv", kwargs={"env": env_id})


def resolve(given: Any, folder: Path = Path()) -> str:
    """Return the name under which a config holds an environment.

    Args:
        given: An id in any case, "module:id", "file.py:name", or an object from Python.
        folder: The folder that a file's path is relative to.
    """
    if isinstance(given, list | tuple | dict):
        raise RainError(
            "'env' is one problem. To train one policy on several, join them with "
            "rain.across_sites({'a': problem, 'b': other})."
        )
    if reference := user_code.resolve(given, folder, "problem"):
        return reference
    env = str(given)
    # As in Gymnasium, "module:id" imports the module, which registers the id.
    module, _, name = env.removeprefix("rain:").rpartition(":")
    if module:
        try:
            importlib.import_module(module)
        except Exception as error:
            cause = user_code.describe_failure(error)
            raise RainError(f"Cannot import '{module}' for {env}: {cause}.") from error
    ids = {env_id.lower(): env_id for env_id in gymnasium.registry}  # by their lower-case forms
    if name.lower() not in ids:
        raise unknown_name_error("environment", name, ids.values())
    env_id = ids[name.lower()]
    return f"{module}:{env_id}" if module else env_id


def require_takes_observations(env: str) -> None:
    """Raise unless the environment's target can be replaced."""
    accepting = [name for name, entry in BUILT_IN.items() if entry.takes_observations]
    if env not in accepting:
        raise RainError(
            f"'observations' sets the target of {', '.join(accepting)}, not of {env}. Remove it."
        )
