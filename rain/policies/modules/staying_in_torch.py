"""Stop a trace from taking the values of a tensor for constants."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

_LEAVING_TORCH = (Tensor.numpy, Tensor.tolist, Tensor.__array__)


class StayingInTorch(TorchFunctionMode):
    """Refuses to give out a tensor's values."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func in _LEAVING_TORCH:
            raise RuntimeError(f"A trace cannot follow {func.__name__}.")
        return func(*args, **(kwargs or {}))
