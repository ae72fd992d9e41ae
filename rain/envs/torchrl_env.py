"""Offer RAIN's models as TorchRL environments, with the copies as the batch."""

from collections.abc import Callable

import numpy as np
import torch
from tensordict import TensorDict, TensorDictBase
from torchrl.data import Bounded, Categorical, Composite, TensorSpec, Unbounded
from torchrl.envs import EnvBase

from rain.envs.film import Film
from rain.rollouts.description import Variable, bounds
from rain.rollouts.model import Model
from rain.support.arrays import Array
from rain.support.errors import RainError


def _mask(tensordict: TensorDictBase | None, key: str) -> Array | None:
    """Return the copies that TorchRL's "_reset" or "_step" key selects, or None for all."""
    if tensordict is None:
        return None
    mask = tensordict.get(key, None)
    return None if mask is None else mask.reshape(-1).cpu().numpy()


class ClimateEnv(EnvBase):
    """An `EnvBase` of batch size `[model.copies]`, with specs in physical units.

    Args:
        model: The copies that it steps.
        device: Where its tensors are.
        remake: Makes the model again, with some number of copies.
        film: Draws the first copy.
    """

    def __init__(
        self,
        model: Model,
        device: torch.device | str = "cpu",
        remake: Callable[..., Model] | None = None,
        film: Film | None = None,
    ) -> None:
        super().__init__(device=device, batch_size=torch.Size([model.copies]))
        self.model = model
        self.remake = remake
        self.film = film
        self._random = np.random.default_rng()
        one_per_copy = torch.Size([model.copies, 1])
        self.observation_spec = Composite(
            observation=self._spec(model.description.observations), shape=self.batch_size
        )
        if points := model.description.axes:
            self.observation_spec["point_rewards"] = Unbounded(
                (model.copies, *points), device=device
            )
        self.action_spec = self._spec(model.description.actions)
        self.reward_spec = Unbounded(one_per_copy, device=device)
        flag = Categorical(2, one_per_copy, dtype=torch.bool, device=device)
        self.done_spec = Composite(
            {name: flag.clone() for name in ("done", "terminated", "truncated")},
            shape=self.batch_size,
        )

    def _spec(self, variables: tuple[Variable, ...]) -> TensorSpec:
        """Return the spec of some variables, with the axes (copy, [point,] variable)."""
        shape = torch.Size([self.model.copies, *self.model.description.axes, len(variables)])
        low, high = (self._tensor(limit).expand(shape).clone() for limit in bounds(variables))
        if not (high - low).isfinite().all():
            return Unbounded(shape, device=self.device)
        return Bounded(low, high, shape, device=self.device)

    def _tensor(self, array: Array) -> torch.Tensor:
        """Return a copy of an array on the environment's device, with numbers as float32."""
        dtype = bool if array.dtype == bool else np.float32
        copied = array.astype(dtype, order="C")
        return torch.from_numpy(copied).to(self.device)

    def _pack(self, **arrays: Array) -> TensorDict:
        """Return arrays as a TensorDict, adding the points' rewards if the model has points."""
        if self.film:
            self.film.note(self.model)
        tensors = {}
        for key, array in arrays.items():
            # TorchRL gives rewards and flags a last axis of length 1.
            tensors[key] = self._tensor(array[:, None] if array.ndim == 1 else array)
        if self.model.description.points:
            has_stepped = (self.model.elapsed > 0)[:, None]
            point_rewards = np.where(has_stepped, self.model.point_rewards, 0)
            tensors["point_rewards"] = self._tensor(point_rewards)
        return TensorDict(tensors, self.batch_size, device=self.device)

    def _reset(self, tensordict: TensorDictBase | None = None, **kwargs: object) -> TensorDict:
        seeds = self._random.integers(2**31, size=self.model.copies).tolist()
        return self._pack(observation=self.model.reset(_mask(tensordict, "_reset"), seeds))

    def _step(self, tensordict: TensorDictBase) -> TensorDict:
        action = tensordict["action"].detach().cpu().numpy()
        observation, reward, terminated, truncated = self.model.step(
            action, _mask(tensordict, "_step")
        )
        self.model.require_finite(reward)
        return self._pack(
            observation=observation,
            reward=reward,
            done=terminated | truncated,
            terminated=terminated,
            truncated=truncated,
        )

    def _set_seed(self, seed: int | None) -> None:
        self._random = np.random.default_rng(seed)

    def render(self) -> Array | None:
        """Return a picture of the first copy's episode so far, or show it under "human"."""
        if self.film is None:
            raise RainError("To draw it, make it with rain.make_env(..., render_mode='rgb_array').")
        if not self.film.has_begun:
            self.reset()
        return self.film.render()

    def close(self, *, raise_if_closed: bool = True) -> None:
        if self.film:
            self.film.close()
        self.model.close()
        super().close(raise_if_closed=raise_if_closed)
