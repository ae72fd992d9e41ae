"""Take over the modules that a user has given straight to a TorchRL loss."""

import copy
from functools import partial
from operator import attrgetter
from typing import Any

from torch import Tensor, nn

from rain.algorithms.common.networks import Template
from rain.algorithms.modules.network import is_differentiated


def is_own(module: nn.Module) -> bool:
    """Return whether a module is a user's own, and not RAIN's wrapping of a network."""
    return not any(isinstance(part, Template) for part in module.modules())


def own_module(loss: Any, attribute: str) -> nn.Module | None:
    """Return the module whose weights a loss keeps in an attribute, if it is a user's own."""
    module = getattr(loss, attribute.removeprefix("target_").removesuffix("_params"), None)
    return module if isinstance(module, nn.Module) and is_own(module) else None


def tensor_name(key: str | tuple[str, ...], is_own_module: bool) -> str:
    """Return the name in a network of the tensor that a loss keeps under a key."""
    path = (key,) if isinstance(key, str) else key
    return ".".join(path) if is_own_module else Template.tensor_name(path[-1])


def members_of(loss: Any, attribute: str) -> list[nn.Module]:
    """Return a real module for each member of an ensemble that a loss holds."""
    weights = getattr(loss, attribute)
    members = []
    for own in weights.unbind(0) if weights.batch_size else [weights]:
        member = copy.deepcopy(own_module(loss, attribute))
        assert member is not None
        for key, tensor in own.items(include_nested=True, leaves_only=True):
            attrgetter(tensor_name(key, True))(member).data = tensor.detach().clone()
        members.append(member)
    return members


def _set_mode(root: nn.Module, names: list[str], is_allowed: bool, part: nn.Module, _: Any) -> None:
    tensors: dict[str, Tensor] = {name: attrgetter(name)(root) for name in names}
    part.training = is_allowed and is_differentiated(tensors)


def train_only_when_differentiated(module: nn.Module) -> None:
    """Give a loss's own module the modes that `ModuleNetwork.output` would."""
    names = [name for name, _ in module.named_parameters()]
    for part in module.modules():
        if not any(getattr(x, "func", None) is _set_mode for x in part._forward_pre_hooks.values()):
            part.register_forward_pre_hook(partial(_set_mode, module, names, part.training))
