"""Store a policy as a model that `mlflow.pyfunc.load_model` can load.

Each stored model names this module as its loader, and MLflow calls `_load_pyfunc` in it. So neither
may ever be moved or renamed.
"""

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
    plain_values = converted(pack_policy(policy), np.ndarray, np.ndarray.tolist)
    write_record(folder / _DATA, FORMAT, plain_values)
    flavour = {
        "loader_module": __name__,
        "data": _DATA,
        "python_version": platform.python_version(),
    }
    write_text(folder / "MLmodel", json.dumps({"flavors": {"python_function": flavour}}, indent=2))


class _Model:
    """A policy with the `predict` method that MLflow calls."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy

    def predict(self, model_input: Any, params: Any = None) -> Array:
        """Map observations to actions. A table's columns go by name if it has all the names."""
        names = [variable.name for variable in self.policy.observations]
        columns = getattr(model_input, "columns", ())
        if set(names) <= set(columns):
            model_input = model_input[names]
        return self.policy(model_input)


def _load_pyfunc(path: str) -> _Model:
    return _Model(unpack_policy(read_record(Path(path), FORMAT)))
