"""Write a policy in a form that runs without RAIN.

Each format has a module of the same name, with a function `write(policy, about, path)`. `about`
holds facts on where the policy came from, which the file records.
"""

import json
from dataclasses import asdict
from typing import Any

from rain.policies.policy import Policy

FORMAT = 1
#: The file suffixes of each format, with the usual one first.
SUFFIXES = {
    "fortran": (".f90",),
    "coupler": (".f90", ".h", ".hpp"),
    "torchscript": (".pt",),
    "onnx": (".onnx",),
    "torch_export": (".pt2",),
}


def metadata(policy: Policy, about: dict[str, Any]) -> str:
    """Return JSON with the names, units and order of a policy's inputs and outputs."""
    inputs = [{"name": variable.name, "units": variable.units} for variable in policy.observations]
    outputs = [asdict(variable) for variable in policy.actions]
    if policy.memory_size:
        about = about | {"memory_size": policy.memory_size}
    return json.dumps({"format": FORMAT, **about, "inputs": inputs, "outputs": outputs})
