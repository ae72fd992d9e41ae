"""No float64 tensor reaches the device, because Apple's MPS has no such type."""

import copy

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from rain.algorithms.tqc import TQC
from rain.config.algorithms import algorithm_class
from rain.config.shipped import SHIPPED
from rain.engine.state import SeedState
from tests.helpers import AVG, small
from tests.means.weather import SLABS


class NoFloat64OnMeta(TorchDispatchMode):
    """Make the "meta" device stand in for MPS: no operation on it may involve float64."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        tensors = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor)]
        if any(tensor.is_meta for tensor in tensors):
            assert all(tensor.dtype != torch.float64 for tensor in tensors), operation
        return result


@pytest.mark.parametrize("preserve_response", [False, True])
@pytest.mark.parametrize("name", [*SHIPPED, AVG], ids=lambda name: name[-9:])
def test_no_float64_tensor_is_on_the_device_or_would_be_moved_there(
    name, preserve_response, monkeypatch
):
    # The step functions need no check here: the compiled engine refuses float64 too.
    monkeypatch.setattr(
        "rain.algorithms.common.agent.choose_device", lambda _: torch.device("meta")
    )
    monkeypatch.setattr(SeedState, "read", lambda s, key: np.zeros(s.tensors[key].shape, "float32"))
    problem = {"env": SLABS} if name in ("tmac", "auto") else {}
    settings = {} if name == "auto" else {"initial_action": "default"}
    config = small(name, settings, preserve_response=preserve_response, **problem)
    with NoFloat64OnMeta():
        module = algorithm_class(config.algorithm.name)(config)
        module.to("meta")  # as a Trainer does
    tensors = dict(module.state.tensors)
    for owner in (module, module.loss):
        tensors.update(owner.named_parameters())
        tensors.update(owner.named_buffers())
    assert [key for key, tensor in tensors.items() if tensor.dtype == torch.float64] == []


def test_offsets_keep_every_bit_through_a_state_dict():
    config = small("tqc", preserve_response=True)
    source = TQC(config)
    source.offsets[:] = [[0.1], [1 / 3]]
    weights = copy.deepcopy(source.float().state_dict())
    fresh = TQC(config)
    fresh.load_state_dict(weights)
    assert fresh.offsets.tolist() == [[0.1], [1 / 3]]
    assert "offsets" not in TQC(small("tqc")).state_dict()

    with pytest.raises(RuntimeError, match="offsets has shape"):
        fresh.load_state_dict(weights | {"offsets": torch.zeros(1, 1)})
    del weights["offsets"]
    with pytest.raises(RuntimeError, match=r"Missing key.*offsets"):
        fresh.load_state_dict(weights)
