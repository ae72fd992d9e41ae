"""Show the state's weights as a module's parameters, sharing their memory."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn


class NetworkParameters(nn.Module):
    """One network's tensors, each with a leading seed axis."""

    def __init__(self, parameters: Mapping[str, nn.Parameter]) -> None:
        super().__init__()
        for name, parameter in parameters.items():
            self.register_parameter(name, parameter)


@torch.no_grad()
def relink(parameters: Mapping[str, Tensor], views: Mapping[str, Tensor]) -> None:
    """Copy any parameter that has been given other memory into the state, and share memory again.

    `module.to`, `load_state_dict(assign=True)` and `vector_to_parameters` all give other memory.
    """
    for name, view in views.items():
        parameter = parameters[name]
        if parameter.data_ptr() != view.data_ptr():
            parameter.data = view.copy_(parameter)
