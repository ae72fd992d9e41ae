"""A policy as an ONNX graph."""

from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from rain.models.model import bounds
from rain.policies.exporters import metadata
from rain.policies.policy import Policy
from rain.support.arrays import Array

OPSET = 17
IR_VERSION = 8  # the oldest that has this opset, so that old runtimes load the file


def write(policy: Policy, about: dict[str, Any], path: Path) -> None:
    """Write a float32 graph from "observation" to "action", described under the key "rain"."""
    low, high = bounds(policy.actions)
    steps: list[tuple[str, Array | None]] = [("Sub", policy.centre), ("Div", policy.spread)]
    for weight, bias in policy.layers:
        steps += [("MatMul", weight), ("Add", bias), ("Relu", None)]
    steps[-1:] = [("Tanh", None), ("Mul", (high - low) / 2), ("Add", (high + low) / 2)]
    names = ["observation", *(f"x{index}" for index in range(1, len(steps))), "action"]
    nodes, constants = [], []
    for index, (operation, operand) in enumerate(steps):
        inputs = [names[index]]
        if operand is not None:
            inputs.append(f"constant{index}")
            constants.append(numpy_helper.from_array(operand.astype(np.float32), inputs[1]))
        nodes.append(helper.make_node(operation, inputs, [names[index + 1]]))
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
