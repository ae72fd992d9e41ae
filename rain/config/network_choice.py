"""Say which network an actor or a critic is, if it is not the usual one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import PositiveInt, model_serializer, model_validator

from rain.config.settings import Reference, Settings
from rain.support import user_code
from rain.support.errors import RainError

#: The networks that a config can choose.
ROLES = ("actor", "critic")


class NetworkChoice(Settings):
    """A network. In a config, a module alone may stand for the whole of this.

    Attributes:
        module: A user's `nn.Module`, or what makes one from its numbers of inputs and outputs.
        weights: A file with the `state_dict` that it starts from.
        physical_units: Whether it takes observations and gives parameters in their own units.
        sizes: The units in each hidden layer of RAIN's own network.
        memory: The kind of recurrent layer that RAIN's own network begins with.
    """

    module: Reference | None = None
    weights: str | None = None
    physical_units: bool = False
    sizes: tuple[PositiveInt, ...] | None = None
    memory: Literal["gru", "lstm"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_a_module(cls, given: Any) -> Any:
        return given if isinstance(given, Mapping | cls) else {"module": given}

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> "NetworkChoice":
        if self.module and (self.sizes is not None or self.memory):
            raise ValueError("'sizes' and 'memory' are for RAIN's network. Give them, or 'module'.")
        if not self.module and (self.weights or self.physical_units):
            raise ValueError(
                "weights alone do not say what the network is. Name its class too, as "
                "algorithm={'actor': MyNet}, or give start_from the network itself."
            )
        return self

    @property
    def is_trained(self) -> bool:
        """Whether it comes with weights of its own."""
        return bool(self.weights) or hasattr(getattr(self.module, "value", None), "_parameters")

    @model_serializer(mode="wrap")
    def _as_given(self, serialise: Any) -> Any:
        given = {key: x for key, x in serialise(self).items() if x is not None and x is not False}
        return given["module"] if given.keys() == {"module"} else given


def resolved_code(given: Any, folder: Path, key: str, example: str) -> str:
    """Return the exact reference to a user's object, or raise if what is given is none."""
    if reference := user_code.resolve(given, folder, example):
        return reference
    raise RainError(f"algorithm.{key}: {given!r:.60} names no code. Write it as file.py:{example}.")


def resolved_choice(given: Any, folder: Path, key: str) -> Any:
    """Return what was given for a network, with its files' paths made absolute from `folder`."""
    if given is None or isinstance(given, NetworkChoice):
        return given
    choice = dict(given) if isinstance(given, Mapping) else {"module": given}
    if choice.get("module") is not None:
        choice["module"] = resolved_code(choice["module"], folder, key, "MyNet")
    if choice.get("weights") is not None:
        choice["weights"] = str((folder / Path(str(choice["weights"])).expanduser()).resolve())
    return choice


def supervised_choice(start: Any, actor: Any) -> dict[str, Any]:
    """Return the actor that `start_from` stands for, if that is a network or a file of weights."""
    choice = dict(actor) if isinstance(actor, Mapping) else {"module": actor}
    choice["module" if hasattr(start, "state_dict") else "weights"] = start
    return {"physical_units": True} | {key: x for key, x in choice.items() if x is not None}


def merged_choice(earlier: Any, override: Any) -> Any:
    """Return an override of a network, with what it leaves unsaid of the same module."""
    if not (isinstance(earlier, dict) and isinstance(override, dict) and earlier.get("module")):
        return override
    is_same = override.get("module") == earlier["module"]
    is_addition = not override.keys() & {"module", "sizes", "memory"}
    is_passed_again = earlier["module"].startswith(user_code.LIVE) and "module" in override
    return earlier | override if is_same or is_addition or is_passed_again else override
