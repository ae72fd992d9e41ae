"""Sample each seed's batches from a TorchRL replay buffer.

RAIN's own buffer still keeps the transitions, and the priorities are kept beside it. A checkpoint
holds those, and the TorchRL buffers are filled again from them.
"""

import logging
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from tensordict import TensorDict
from torchrl.data import (
    LazyTensorStorage,
    PrioritizedReplayBuffer,
    PrioritizedSampler,
    ReplayBuffer,
)

from rain.config.hyperparameters import PRIORITISED
from rain.simulators.python.randomness import PrivateRandomState
from rain.support import user_code
from rain.support.arrays import Array
from rain.support.errors import RainError

if TYPE_CHECKING:
    from rain.algorithms.common.off_policy import OffPolicyAlgorithm


_VECTOR = 64  # a multiple of the floats that any processor takes at once


def _prioritised(size: int) -> ReplayBuffer:
    """Return a buffer with the exponents of Schaul et al. (2016)."""
    return PrioritizedReplayBuffer(alpha=0.6, beta=0.4, storage=LazyTensorStorage(size))


class TorchRLReplay:
    """One of TorchRL's buffers for each seed of an algorithm."""

    def __init__(self, algorithm: "OffPolicyAlgorithm[Any]") -> None:
        self._algorithm = algorithm
        settings = algorithm.settings
        self._make = _prioritised
        if settings.replay_buffer != PRIORITISED:
            self._make = user_code.load(settings.replay_buffer, "algorithm.replay_buffer", "buffer")
        logging.getLogger("torchrl").setLevel(logging.WARNING)  # it announces each new storage
        self._size = settings.buffer_size  # whatever the run's length, so that it can be extended
        self.buffers = self._new_buffers()
        self._is_prioritised = isinstance(self.buffers[0].sampler, PrioritizedSampler)
        if self._is_prioritised:
            shape = algorithm.memory["replay"].shape[:2]
            algorithm.memory["priorities"] = np.zeros(shape, np.float32)
            algorithm.memory["highest_priority"] = np.ones(shape[1], np.float32)
            algorithm.state.add("priority_weight", settings.batch_size, value=1.0)
            algorithm.state.add("td_error", settings.batch_size)

    def _new_buffers(self) -> list[ReplayBuffer]:
        with user_code.reporting_failure("Calling algorithm.replay_buffer with a size"):
            buffers = [self._make(self._size) for _ in self._algorithm.history.seeds]
        if not isinstance(buffers[0], ReplayBuffer) or buffers[0].storage.max_size != self._size:
            raise RainError(
                "algorithm.replay_buffer must be a function that takes a size, and returns a "
                "TorchRL ReplayBuffer whose storage has that size. buffer_size sets it."
            )
        return buffers

    def _extend(self, position: int, rows: Array) -> Any:
        return self.buffers[position].extend(self._algorithm.transitions(torch.tensor(rows)))

    def _prioritise(self, position: int, places: Any, priorities: Array) -> None:
        memory = self._algorithm.memory
        places = np.asarray(places).ravel()
        memory["priorities"][places, position] = priorities
        # A sample may have been drawn twice, and both must be told the same.
        # Torch rounds a power otherwise in a vector's last few places, so none is left over.
        places = np.resize(places, len(places) + -len(places) % _VECTOR)
        kept = torch.from_numpy(memory["priorities"][places, position])
        self.buffers[position].update_priority(torch.from_numpy(places), kept)
        highest = memory["highest_priority"]
        highest[position] = max(highest[position], kept.max().item())

    def store(self, transitions: Array) -> None:
        """Add (seed, point, field) transitions, each with the highest priority so far."""
        for position, rows in enumerate(transitions):
            places = self._extend(position, rows)
            if self._is_prioritised:
                highest = self._algorithm.memory["highest_priority"][position]
                self._prioritise(position, places, highest)

    def refill(self) -> None:
        """Make the buffers again from RAIN's own."""
        memory = self._algorithm.memory
        count = self._algorithm.history.steps * self._algorithm.points
        stored = min(count, self._size)
        self.buffers = self._new_buffers()
        for position in range(len(self.buffers)) if count else ():
            self._extend(position, memory["replay"][:stored, position])
            if count > self._size and count % self._size:  # go round to where the next one goes
                self._extend(position, memory["replay"][: count % self._size, position])
            if self._is_prioritised:
                self._prioritise(position, range(stored), memory["priorities"][:stored, position])

    def _rows(self, batch: TensorDict) -> torch.Tensor:
        outcome = [batch["next", key] for key in ("reward", "terminated", "done", "observation")]
        return torch.cat([batch["observation"], batch["action"], *outcome], -1)

    @contextmanager
    def sampled(self, turn: int) -> Iterator[None]:
        """Fill the state's "batch" for a `with` block, and then take the new priorities from it."""
        algorithm = self._algorithm
        tensors = algorithm.state.tensors
        places = {}
        for position in np.flatnonzero(algorithm.history.active).tolist():
            seed = zlib.crc32(f"{algorithm.history.seeds[position]} {turn}".encode())
            with PrivateRandomState(seed, ("numpy", "torch")):
                batch, details = self.buffers[position].sample(algorithm.settings.batch_size, True)
            tensors["batch"][position] = self._rows(batch)
            if self._is_prioritised:
                tensors["priority_weight"][position] = details["priority_weight"]
                places[position] = details["index"]
        yield
        for position, own in places.items():
            errors = algorithm.state.read("td_error")[position]
            if np.isfinite(errors).all():
                self._prioritise(position, own, errors)
            elif np.isfinite(algorithm.state.read("critic")[position]).all():
                raise RainError(
                    "Prioritised replay needs each sample's error. In critic_loss, set "
                    "batch['td_error'] to their sizes."
                )
