"""Write a policy for use outside RAIN. Each module has `write(policy, about, path)`."""

import json
from dataclasses import asdict
from typing import Any

from rain.policies.policy import Policy

FORMAT = 1
#: The usual file suffix of each format, which is also the name of its module here.
SUFFIXES = {"fortran": ".f90", "torchscript": ".pt", "onnx": ".onnx"}


def metadata(policy: Policy, about: dict[str, Any]) -> str:
    """Return JSON with the names, units and order of a policy's inputs and outputs."""
    inputs = [{"name": v.name, "units": v.units} for v in policy.observations]
    outputs = [asdict(variable) for variable in policy.actions]
    return json.dumps({"format": FORMAT, **about, "inputs": inputs, "outputs": outputs})
