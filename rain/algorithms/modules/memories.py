"""Carry a recurrent actor's memory through play, and through the rollout that it learns from.

The memory is treated as more of the observation, so the critic sees it too.
"""

import numpy as np
import torch
from torch import Tensor

from rain.algorithms.common.random_streams import Streams
from rain.engine.state import SeedState, Values
from rain.support.arrays import Array


class Memories:
    """Keeps the memory before and after each step of a rollout.

    Attributes:
        stored: Those, as (row, seed, before or after, value). The rows run over steps, then points.
        length: The steps through which a gradient goes back.
    """

    def __init__(self, state: SeedState, steps: int, points: int, size: int, length: int) -> None:
        self._state = state
        self._steps = steps
        self._points = points
        self.length = min(length, steps)
        self.stored = np.zeros((steps * points, state.seeds, 2, size), np.float32)
        state.add("memory", points, size)
        state.add("next_memory", points, size)
        state.add("memories", steps * points, 2, size)

    def note_step(self, rows: slice, done: Array) -> None:
        """Keep a step's memories, and go on with the new one unless its episode has ended."""
        after = self._state.read("next_memory")
        self.stored[rows] = np.stack([self._state.read("memory"), after], -2).swapaxes(0, 1)
        self._state.write("memory", np.where(done > 0, 0.0, after))

    def inputs(self, s: Values, observation: Tensor, when: int) -> Tensor:
        """Return a rollout's observations with the memory before (0) or after (1) each step."""
        return torch.cat([observation, s["memories"][:, when]], -1)

    def minibatch_rows(self, minibatches: int) -> int:
        """Return the rows in a minibatch, which holds whole sequences."""
        return max(len(self.stored) // (minibatches * self.length), 1) * self.length

    def orders(self, streams: Streams, epochs: int, minibatches: int) -> Array:
        """Return (epoch, seed, row) places in the rollout. A minibatch is (step, sequence)."""
        sequences = self.minibatch_rows(minibatches) // self.length
        uniform = streams.uniform(epochs, 2 * minibatches * sequences, purpose="order")
        when, where = np.moveaxis(uniform.reshape(epochs, -1, 2, minibatches, 1, sequences), 2, 0)
        # A sequence that would hang over an end is moved in, so that the ends are learnt from too.
        first = (when * (self._steps + self.length)).astype(int) - self.length
        steps = first.clip(0, self._steps - self.length) + np.arange(self.length)[:, None]
        rows = steps * self._points + (where * self._points).astype(int)
        return rows.reshape(epochs, self._state.seeds, -1)
