"""The operations with which a `Network` runs on torch tensors."""

import torch

from rain.policies.network import Operations

TORCH = Operations(
    relu=torch.relu,
    sigmoid=torch.sigmoid,
    tanh=torch.tanh,
    sqrt=torch.sqrt,
    mean=lambda x: x.mean(-1, keepdim=True),
)
