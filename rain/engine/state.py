"""Everything that the seeds of a run hold, as named tensors with a leading seed axis."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from rain.support.errors import RainError

Values = Mapping[str, Tensor]
#: Takes one seed's tensors by name, and returns new values for those that it changes.
StepFunction = Callable[[Values], Values]


class SeedState:
    """The tensors of all seeds. They change only in place, so compiled code can keep addresses."""

    def __init__(self, seeds: int, device: torch.device) -> None:
        self.seeds = seeds
        self.device = device
        self.tensors: dict[str, Tensor] = {}
        self._host_views: dict[str, NDArray[np.float32]] = {}

    def add(
        self, name: str, *shape: int, value: ArrayLike = 0.0, dtype: torch.dtype = torch.float32
    ) -> None:
        """Create a tensor. `shape` is that of one seed."""
        if name in self.tensors:
            raise RainError(
                f"The state already has {name!r}, which may be the name of a setting. "
                "Use another name."
            )
        self.tensors[name] = torch.empty((self.seeds, *shape), dtype=dtype, device=self.device)
        if self.device.type == "cpu":
            self._host_views[name] = self.tensors[name].numpy()
        self.write(name, value)

    def write(self, name: str, value: ArrayLike) -> None:
        """Overwrite a tensor from the host, with broadcasting."""
        if self._host_views:
            self._host_views[name][...] = value
        else:
            tensor = self.tensors[name]
            tensor.copy_(torch.tensor(np.array(value), dtype=tensor.dtype))

    def read(self, name: str) -> NDArray[np.float32]:
        """Return a tensor's values on the host. They may change at the next step: copy to keep."""
        return self._host_views[name] if self._host_views else self.tensors[name].cpu().numpy()

    def of_seed(self, index: int) -> dict[str, Tensor]:
        """Return views of one seed's tensors."""
        return {name: tensor[index] for name, tensor in self.tensors.items()}
