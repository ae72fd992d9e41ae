"""Write a policy for use outside RAIN. Each module has `write(policy, about, path)`."""

import json
from dataclasses import asdict
from typing import Any

from rain.policies.policy import Policy

FORMAT = 1
#: The file suffixes of each format, the usual one first. A format's module here has its name.
SUFFIXES = {
    "fortran": (".f90",),
    "coupler": (".f90", ".h", ".hpp"),
    "torchscript": (".pt",),
    "onnx": (".onnx",),
}


def metadata(policy: Policy, about: dict[str, Any]) -> str:
    """Return JSON with the names, units and order of a policy's inputs and outputs."""
    inputs = [{"name": v.name, "units": v.units} for v in policy.observations]
    outputs = [asdict(variable) for variable in policy.actions]
    return json.dumps({"format": FORMAT, **about, "inputs": inputs, "outputs": outputs})
