"""Models as native, batched TorchRL environments."""

import numpy as np
import torch
from tensordict import TensorDict, TensorDictBase
from torchrl.data import Bounded, Categorical, Composite, TensorSpec, Unbounded
from torchrl.envs import EnvBase

from rain.rollouts.model import Model, Variable, bounds
from rain.support.arrays import Array


def _mask(tensordict: TensorDictBase | None, key: str) -> Array | None:
    mask = None if tensordict is None else tensordict.get(key, None)
    return None if mask is None else mask.reshape(-1).cpu().numpy()


class ClimateEnv(EnvBase):
    """An `EnvBase` of batch size `[model.copies]`, with specs in physical units."""

    def __init__(self, model: Model, device: torch.device | str = "cpu") -> None:
        super().__init__(device=device, batch_size=torch.Size([model.copies]))
        self.model = model
        self._random = np.random.default_rng()
        scalar = torch.Size([model.copies, 1])
        self.observation_spec = Composite(
            observation=self._spec(model.description.observations), shape=self.batch_size
        )
        if points := model.description.axes:
            self.observation_spec["point_rewards"] = Unbounded(
                (model.copies, *points), device=device
            )
        self.action_spec = self._spec(model.description.actions)
        self.reward_spec = Unbounded(scalar, device=device)
        flag = Categorical(2, scalar, dtype=torch.bool, device=device)
        self.done_spec = Composite(
            {name: flag.clone() for name in ("done", "terminated", "truncated")},
            shape=self.batch_size,
        )

    def _spec(self, variables: tuple[Variable, ...]) -> TensorSpec:
        shape = torch.Size([self.model.copies, *self.model.description.axes, len(variables)])
        low, high = (self._tensor(limit).expand(shape).clone() for limit in bounds(variables))
        if not (high - low).isfinite().all():
            return Unbounded(shape, device=self.device)
        return Bounded(low, high, shape, device=self.device)

    def _tensor(self, array: Array) -> torch.Tensor:
        copied = array.astype(bool if array.dtype == bool else np.float32, order="C")
        return torch.from_numpy(copied).to(self.device)

    def _pack(self, **arrays: Array) -> TensorDict:
        tensors = {key: self._tensor(a[:, None] if a.ndim == 1 else a) for key, a in arrays.items()}
        if self.model.description.points:
            stepped = (self.model.elapsed > 0)[:, None]
            tensors["point_rewards"] = self._tensor(np.where(stepped, self.model.point_rewards, 0))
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

    def close(self, *, raise_if_closed: bool = True) -> None:
        self.model.close()
        super().close(raise_if_closed=raise_if_closed)
