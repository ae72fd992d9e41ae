"""Write a policy as an ONNX graph."""

import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from rain.policies.exporters import metadata
from rain.policies.exporters.tape import Symbol, tape_of
from rain.policies.network import Network
from rain.policies.policy import Policy
from rain.support.user_code import reporting_failure

OPSET = 17
IR_VERSION = 8  # the oldest that has this opset, so that old runtimes load the file
#: ONNX's name for each operation.
_OPERATORS = {
    "add": "Add",
    "sub": "Sub",
    "mul": "Mul",
    "div": "Div",
    "matmul": "MatMul",
    "relu": "Relu",
    "sigmoid": "Sigmoid",
    "tanh": "Tanh",
    "sqrt": "Sqrt",
    "mean": "ReduceMean",
}


def _batch_of_vectors(name: str, size: int) -> onnx.ValueInfoProto:
    """Return the declaration of the graph's input or output."""
    return helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", size])


def _of_own_network(policy: Policy) -> onnx.ModelProto:
    """Return the model of one of RAIN's networks, which needs neither torch nor a new runtime."""
    steps, arrays = tape_of(policy)
    nodes = []
    for step in steps:
        inputs = []
        for operand in step.operands:
            if isinstance(operand, Symbol):
                inputs.append(operand.name)
            else:  # ONNX has no literal numbers, so each becomes a constant
                name = f"{step.result}_number"
                arrays[name] = np.array(operand)
                inputs.append(name)
        result = "action" if step is steps[-1] else step.result
        options: Any = {"axes": [-1]} if step.operation == "mean" else {}
        nodes.append(helper.make_node(_OPERATORS[step.operation], inputs, [result], **options))
    constants = [
        numpy_helper.from_array(array.astype(np.float32), name) for name, array in arrays.items()
    ]
    graph = helper.make_graph(
        nodes,
        "policy",
        inputs=[_batch_of_vectors("observation", len(policy.observations))],
        outputs=[_batch_of_vectors("action", len(policy.actions))],
        initializer=constants,
    )
    opsets = [helper.make_opsetid("", OPSET)]
    return helper.make_model(
        graph, opset_imports=opsets, ir_version=IR_VERSION, producer_name="RAIN"
    )


def _of_module(policy: Policy) -> onnx.ModelProto:
    import torch

    from rain.policies.exporters.torch_export import program_of

    program = program_of(policy, torch.float32)
    count = 2 if policy.memory_size else 1
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # it warns that torchvision is absent
    with warnings.catch_warnings(action="ignore"), reporting_failure("torch's export to ONNX"):
        converted = torch.onnx.export(
            program,
            input_names=["observation", "memory"][:count],
            output_names=["action", "next_memory"][:count],
            verbose=False,
        )
    assert converted is not None
    return converted.model_proto


def write(policy: Policy, about: dict[str, Any], path: Path) -> None:
    """Write a float32 graph from "observation" to "action", with metadata under the key "rain"."""
    model = _of_own_network(policy) if isinstance(policy.network, Network) else _of_module(policy)
    helper.set_model_props(model, {"rain": metadata(policy, about)})
    onnx.checker.check_model(model)
    path.write_bytes(model.SerializeToString())
