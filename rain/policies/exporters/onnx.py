"""A policy as an ONNX graph."""

from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from rain.policies.exporters import metadata
from rain.policies.exporters.tape import Symbol, steps_of
from rain.policies.policy import Policy

OPSET = 17
IR_VERSION = 8  # the oldest that has this opset, so that old runtimes load the file
_OPERATIONS = {
    **{
        name: name.title()
        for name in ("add", "sub", "mul", "div", "relu", "sigmoid", "tanh", "sqrt")
    },
    "matmul": "MatMul",
    "mean": "ReduceMean",
}


def write(policy: Policy, about: dict[str, Any], path: Path) -> None:
    """Write a float32 graph from "observation" to "action", described under the key "rain"."""
    arrays, nodes = policy.constants, []
    steps = steps_of(policy)
    for step in steps:
        inputs = []
        for operand in step.operands:
            inputs.append(operand.name if isinstance(operand, Symbol) else f"{step.result}_number")
            if not isinstance(operand, Symbol):
                arrays[inputs[-1]] = np.array(operand)
        result = "action" if step is steps[-1] else step.result
        options: Any = {"axes": [-1]} if step.operation == "mean" else {}
        nodes.append(helper.make_node(_OPERATIONS[step.operation], inputs, [result], **options))
    constants = [numpy_helper.from_array(a.astype(np.float32), name) for name, a in arrays.items()]
    ends = (
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", len(variables)])]
        for name, variables in (("observation", policy.observations), ("action", policy.actions))
    )
    graph = helper.make_graph(nodes, "policy", next(ends), next(ends), constants)
    opsets = [helper.make_opsetid("", OPSET)]
    model = helper.make_model(
        graph, opset_imports=opsets, ir_version=IR_VERSION, producer_name="RAIN"
    )
    helper.set_model_props(model, {"rain": metadata(policy, about)})
    onnx.checker.check_model(model)
    path.write_bytes(model.SerializeToString())
