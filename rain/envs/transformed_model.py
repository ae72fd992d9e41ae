"""Train on a RAIN environment under TorchRL's transforms, and keep all that is known of it.

What the transforms do is found by giving them made-up steps, so that the model need not run.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from torchrl.envs import FrameSkipTransform

from rain.envs.from_torchrl import step_limit
from rain.envs.seen_through import SeenThrough, stacked_description
from rain.envs.torchrl_env import ClimateEnv
from rain.envs.transform_stack import Outcome, TransformStack
from rain.rollouts.description import Description, Variable, bounds
from rain.rollouts.model import Model
from rain.simulators.python.randomness import PrivateRandomState
from rain.support.arrays import Array
from rain.support.errors import RainError

_MADE_UP_STEPS = 100


def why_not_kept(env: Any) -> str | None:
    """Return why RAIN's knowledge of an environment is lost: "" if it is not.

    It is None for an environment that is not RAIN's.
    """
    base = getattr(env, "base_env", env)
    if not isinstance(base, ClimateEnv) or base.remake is None or env.batch_size.numel() != 1:
        return None
    if any(isinstance(part, FrameSkipTransform) for part in env.modules()):
        return "FrameSkipTransform steps the model itself; a Problem's substeps do the same"
    if env.action_keys != ["action"] or env.action_spec.shape != base.action_spec.shape:
        return "a transform gives it other actions"
    return "" if env.action_spec.dtype.is_floating_point else None


def _made_up(stack: TransformStack, about: Description) -> tuple[list[Outcome], list[Outcome]]:
    """Return some typical steps, and what the transforms make of them."""
    random = np.random.default_rng(0)
    noise = random.standard_normal((_MADE_UP_STEPS + 1, *about.axes, len(about.observations)))
    first, *later = about.observation_centre + about.observation_spread * noise
    rewards = -about.reward_spread * random.exponential(size=_MADE_UP_STEPS)
    stack.reset(first)
    given, made = [], []
    for observation, reward in zip(later, rewards, strict=True):
        stack.action(
            np.broadcast_to(np.mean(stack.action_bounds, 0), stack.base.model.action[0].shape)
        )
        given.append(Outcome(observation, reward, np.full(about.point_count, reward), False, False))
        made.append(stack.step(given[-1]))
    return given, made


def _with_observations(about: Description, given: Array, seen: Array) -> Description:
    """Return a description of what is `seen` for some (step, ..., input) observations."""
    if np.array_equal(given, seen):
        return about
    if about.coupling:  # an exported coupler could not do the same
        about = replace(about, coupling=replace(about.coupling, inputs=[]))
    width = given.shape[-1]
    frames, rest = divmod(seen.shape[-1], width)
    if frames and not rest:
        about = stacked_description(about, frames)
        latest = [given[len(given) - frames + n] for n in range(frames)]
        if np.allclose(np.concatenate(latest, -1), seen[-1], rtol=1e-6, atol=0):
            return about
        variables = tuple(Variable(each.name, "1") for each in about.observations)
    else:
        variables = tuple(Variable(f"observation[{n}]", "1") for n in range(seen.shape[-1]))
        about = replace(about, masked_inputs=None)
    rows = seen.reshape(-1, seen.shape[-1])
    return replace(
        about,
        observations=variables,
        observation_centre=rows.mean(0),
        observation_spread=np.where(rows.std(0) > 0, rows.std(0), 1.0),
        fields={kind: x for kind, x in about.fields.items() if kind != "observations"},
    )


def _described(stack: TransformStack, about: Description) -> Description:
    given, made = _made_up(stack, about)
    observations = (np.array([each.observation for each in steps]) for steps in (given, made))
    new = _with_observations(about, *observations)
    before, after = (np.array([each.point_rewards for each in steps]) for steps in (given, made))
    if not np.array_equal(before, after):
        if about.means:
            raise RainError(
                "A time mean is learnt from the model's state, so a transform of the reward could "
                "not act. Remove it, or give algorithm.reward_scale."
            )
        spread = about.reward_spread * (after.std() / before.std() or 1.0)
        new = replace(new, has_own_reward=True, reward_spread=spread)
    (low, high), (old_low, old_high) = stack.action_bounds, bounds(about.actions)
    if not np.allclose([low, high], [old_low, old_high], rtol=1e-6, atol=0):
        if about.coupling:
            new = replace(new, coupling=replace(about.coupling, inputs=[]))
        share = (about.default_action - old_low) / (old_high - old_low)
        ends = zip(about.actions, low.tolist(), high.tolist(), strict=True)
        actions = tuple(Variable(each.name, "1", least, most) for each, least, most in ends)
        new = replace(new, actions=actions, default_action=low + share * (high - low), beliefs=())
    steps = min(step_limit(stack.env) or about.episode_steps, about.episode_steps)
    return replace(new, episode_steps=steps)


class TransformedModel(SeenThrough):
    """The model of a RAIN environment, each of whose copies has its own transforms.

    Args:
        copies: The number of copies.
        make: A function that returns the transformed environment.
        spare: One that it has returned.
        held_out_sites: Whether to run any sites that are held out.
    """

    _OWN: ClassVar = SeenThrough._OWN | {"low", "high", "action", "point_rewards"}

    def __init__(
        self, copies: int, make: Callable[[], Any], spare: Any, held_out_sites: bool
    ) -> None:
        probed = TransformStack(spare)
        assert probed.base.remake
        model: Model = probed.base.remake(copies, held_out_sites=held_out_sites)
        if model.description.axes != probed.base.model.description.axes:
            raise RainError(
                "Sites that are held out cannot be under a transform. Remove one of them."
            )
        self._stacks = [TransformStack(make()) for _ in range(copies)]
        for stack in (probed, *self._stacks):
            stack.base.model.close()  # only its description is needed
        with PrivateRandomState(0):
            super().__init__(model, _described(probed, model.description))
        if self.description.episode_steps < model.episode_steps:
            model.set_episode_steps(self.description.episode_steps)
        self.low, self.high = bounds(self.description.actions)
        self.action = np.broadcast_to(self.description.default_action, model.action.shape).copy()
        self.point_rewards = model.point_rewards
        self._randomness = [PrivateRandomState(0) for _ in range(copies)]

    @property
    def control_rewards(self) -> Array:
        """The model's own, if the rewards still are."""
        if self.description.has_own_reward != self._model.description.has_own_reward:
            return np.zeros(self.episode_steps)
        return self._model.control_rewards[: self.episode_steps]

    def _begun(self, copies: Array, seeds: Sequence[int] | None) -> Array:
        first = []
        for copy in np.flatnonzero(copies).tolist():
            self._randomness[copy] = PrivateRandomState(seeds[copy] if seeds else 0)
            with self._randomness[copy]:
                first.append(self._stacks[copy].reset(self._model.observation[copy]))
        return np.array(first).reshape(-1, *self.observation.shape[1:])

    def step(self, action: Array, which: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """As `Model.step`."""
        moving = range(self.copies) if which is None else np.flatnonzero(which).tolist()
        self.action = np.clip(action, self.low, self.high)
        taken = self._model.action.copy()
        for copy in moving:
            with self._randomness[copy]:
                taken[copy] = self._stacks[copy].action(self.action[copy])
        given, reward, terminated, truncated = self._model.step(taken, which)
        self.observation = self.observation.copy()
        self.point_rewards = self._model.point_rewards.copy()
        outcomes = reward.copy(), self.point_rewards, terminated, truncated.copy()
        for copy in moving:
            with self._randomness[copy]:
                made = self._stacks[copy].step(Outcome(given[copy], *(x[copy] for x in outcomes)))
            for array, value in zip((self.observation, *outcomes), made, strict=True):
                array[copy] = value
        return self.observation, outcomes[0], outcomes[2], outcomes[3]
