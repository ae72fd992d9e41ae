"""A policy as a model that `mlflow.pyfunc` loads. Stored models name this module: never move it."""

import json
import platform
from pathlib import Path
from typing import Any

import numpy as np

from rain.policies.packing import pack_policy, unpack_policy
from rain.policies.policy import Policy
from rain.support.arrays import Array, converted
from rain.support.files import read_record, write_record, write_text

FORMAT = 1
_DATA = "policy.json"


def write_model(policy: Policy, folder: Path) -> None:
    """Write the model's folder. MLflow's own writer takes seconds, and pickles."""
    write_record(
        folder / _DATA, FORMAT, converted(pack_policy(policy), np.ndarray, np.ndarray.tolist)
    )
    flavour = {
        "loader_module": __name__,
        "data": _DATA,
        "python_version": platform.python_version(),
    }
    write_text(folder / "MLmodel", json.dumps({"flavors": {"python_function": flavour}}, indent=2))


class _Model:
    def __init__(self, policy: Policy) -> None:
        self.policy = policy

    def predict(self, model_input: Any, params: Any = None) -> Array:
        """Map observations to actions. A table's columns go by name if it has all the names."""
        names = [variable.name for variable in self.policy.observations]
        named = set(names) <= set(getattr(model_input, "columns", ()))
        return self.policy(model_input[names] if named else model_input)


def _load_pyfunc(path: str) -> _Model:
    return _Model(unpack_policy(read_record(Path(path), FORMAT)))
