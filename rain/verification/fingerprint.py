"""A problem's fingerprint: what it declares, and how its model answers to several actions."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rain.config.run import Config
from rain.problems.examination import forget_programs
from rain.rollouts.model import Model
from rain.rollouts.rollout import FIRST_SPARE_EPISODE, play
from rain.support.arrays import Array
from rain.support.files import digest, source_digest

_TOLERANCE = 1e-5  # relative; another processor rounds differently
ANSWERS = 5  # episodes that a fingerprint takes
_MOST_VALUES = 500
_SAMPLES = 24  # steps of each episode, denser at its start


@dataclass(frozen=True)
class Identity:
    """Plain values. A model that does not repeat from a seed has no `answers`."""

    observations: list[str]
    actions: list[str]
    bounds: list[list[float]]  # low, high and default
    target: list[float] | None
    episode_steps: int
    options: dict[str, Any]
    answers: list[list[float]] | None
    source: str | None  # a digest of the user's file, which stands in for absent answers
    points: int | None = None
    hindcast_steps: int | None = None
    coupling: dict[str, Any] | None = None  # a program's, which an exported coupler follows
    continuing: bool = False
    #: Where the answers are of the first steps only, a digest of what later ones would show.
    remainder: str | None = None
    from_trial: bool = False  # whether the answers are those of a program's first trial

    @property
    def repeatable(self) -> bool:
        """Whether a seed and the actions decide an episode."""
        return self.answers is not None

    def changes_since(self, old: "Identity") -> list[str]:
        """Say how this problem differs from an earlier one. It is the same if there is nothing."""
        checks = {
            f"episodes have {self.episode_steps:,} steps, not {old.episode_steps:,}": (
                self.episode_steps == old.episode_steps
            ),
            f"env_options are {self.options}, not {old.options}": self.options == old.options,
            "the hindcasts differ": self.hindcast_steps == old.hindcast_steps,
            "'continuing' or 'restart' differs": self.continuing == old.continuing,
            "the points differ": self.points == old.points,
            "the observations differ": self.observations == old.observations,
            "the actions differ": self.actions == old.actions,
            "the bounds or defaults differ": _close(self.bounds, old.bounds),
            "the target differs": _close(self.target, old.target),
            "the calls lead to other decisions": self.coupling == old.coupling,
        }
        changes = [text for text, same in checks.items() if not same]
        if not changes and self.remainder != old.remainder:
            return ["the input files, the weights or the clock differ"]
        if not changes and not _close(self.answers, old.answers):
            return ["the model answers differently to the same actions"]
        if not changes and not self.repeatable and self.source != old.source:
            return ["the file of this random model was edited"]
        return changes


def _close(first: Any, second: Any) -> bool:
    if first is None or second is None or np.shape(first) != np.shape(second):
        return first is second
    a, b = np.atleast_2d(first, second)
    size = abs(np.nan_to_num(b, posinf=0, neginf=0)).mean(-1, keepdims=True)
    return bool(np.isclose(a, b, _TOLERANCE, 1e-3 * _TOLERANCE * size, equal_nan=True).all())


def _answers(model: Model) -> list[list[float]] | None:
    """Play the default twice, a low and a high constant, and actions that keep changing."""
    random, default = np.random.default_rng(0), model.description.default_action
    shares = np.array([0.25, 0.75])[:, None] + random.uniform(-0.2, 0.2, (2, len(default)))

    def act(_: Array) -> Array:
        changing = random.uniform(size=len(default))
        others = model.low + np.vstack([shares, changing]) * (model.high - model.low)
        return model.everywhere(np.vstack([default, default, others]))

    with np.errstate(all="ignore"):
        # Far from the episodes that are scored or examined, of which a random model keeps copies.
        played = play(model, act, 2 * FIRST_SPARE_EPISODE)
        states = played.observations.reshape(*played.observations.shape[:2], -1)
        if not all(np.array_equal(x[:, 0], x[:, 1], True) for x in (states, played.rewards)):
            return None
        steps = np.geomspace(1, len(played.rewards), _SAMPLES).round().astype(int)
        mixture = random.uniform(0.5, 1.5, states.shape[-1])  # so that their order counts too
        series = played.rewards.cumsum(0)[steps - 1], abs(states[steps] * mixture).mean(-1)
    return np.concatenate([each[:, 1:].T for each in series]).tolist()


def _trial_answers(model: Model) -> list[list[float]] | None:
    """Return the same two series, from a trial that a costly model has had already."""
    assert model.trial_answers is not None
    if not model.repeats_trials:
        return None
    rewards, sizes = model.trial_answers.T
    steps = np.geomspace(1, len(rewards), _SAMPLES).round().astype(int) - 1
    return [rewards.cumsum()[steps].tolist(), sizes[steps].tolist()]


def _summary(target: Array) -> list[float]:
    """Return a target's values, or for a long one, sums to which every value adds its own share."""
    if len(target) <= _MOST_VALUES:
        return target.tolist()
    random = np.random.default_rng(0)
    return [
        float((np.nan_to_num(part, nan=0.123) * random.normal(size=len(part))).sum())
        for part in np.array_split(target, _MOST_VALUES)
    ]


def _remainder(model: Model) -> str | None:
    about = model.description
    if model.inputs_digest is None or about.error_weights is None:
        return None
    rewarded = about.error_weights[..., : sum(field.size for field in about.rewarded)]
    weights = [f"{each:.4g}" for each in _summary(rewarded.ravel())]
    clock = about.dates.clock if about.dates else None
    dates = clock and (clock.dates.name, clock.start_seconds, clock.step_seconds)
    return digest(model.inputs_digest, weights, dates)


_KNOWN: ContextVar[dict[str, Identity] | None] = ContextVar("identities", default=None)


@contextmanager
def problems_unchanging() -> Iterator[None]:
    """A context, such as one command, in which each problem's fingerprint is taken only once."""
    if _KNOWN.get() is not None:
        yield
        return
    forget_programs()
    before = _KNOWN.set({})
    try:
        yield
    finally:
        _KNOWN.reset(before)


def identity_of(config: Config, like: Identity | None = None) -> Identity:
    """Return the fingerprint of the problem that a config poses now, taken as `like` was."""
    from_trial = like is None or like.from_trial or like.coupling is None
    if (known := _KNOWN.get()) is None:
        return _taken(config, from_trial)
    problem = config.env, id(getattr(config.env, "value", None)), config.model_options
    key = repr((problem, from_trial))
    if key not in known:
        known[key] = _taken(config, from_trial)
    return known[key]


def _taken(config: Config, from_trial: bool) -> Identity:
    with config.make_model(ANSWERS) as model:
        from_trial = from_trial and model.trial_answers is not None
        described = model.description
        rewarded = sum(field.size for field in described.rewarded)  # a watch can be added later
        target = described.target
        if target is not None and described.watched:
            target = target[..., :rewarded]
        return Identity(
            observations=[variable.name for variable in described.observations],
            actions=[variable.name for variable in described.actions],
            bounds=np.array([model.low, model.high, described.default_action]).T.tolist(),
            target=None if target is None else _summary(target.ravel()),
            episode_steps=int(described.episode_steps),
            options=dict(config.env_options),
            answers=_trial_answers(model) if from_trial else _answers(model),
            from_trial=from_trial,
            points=described.point_count if described.points else None,
            hindcast_steps=described.hindcast_steps,
            coupling=asdict(described.coupling) if described.coupling else None,
            continuing=described.continuing,
            remainder=_remainder(model),
            source=source_digest([model.source]) if model.source else None,
        )
