"""A problem's fingerprint, which shows whether it has changed since a run was trained on it.

The fingerprint holds what the problem declares, such as its bounds and its target, and a sample of
how its model answers to several actions. So an edit to a comment is no change, but one to the
physics is. It also has digests of the problem's code and files, which may change in ways that the
sample does not show. The whole fingerprint is the key of the cache of baselines.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rain.baselines.definition import definition_of
from rain.baselines.seen_observations import samples_by_site
from rain.config.run import Config
from rain.problems.examination import forget_programs
from rain.rollouts.model import Model
from rain.rollouts.rollout import FIRST_SPARE_EPISODE, play
from rain.support.arrays import Array
from rain.support.files import digest, source_digest

_TOLERANCE = 1e-5  # relative; another processor rounds differently
_EPISODES_PLAYED = 5  # side by side, to take a fingerprint
_MOST_VALUES = 500  # of a target that are kept as they are
_SAMPLES = 24  # steps of each episode, denser at its start
_MISSING = 0.123  # an arbitrary value that stands for NaN in a sum


@dataclass(frozen=True)
class Fingerprint:
    """A problem's fingerprint, in values that JSON can hold.

    `answers` has series of rewards and states, under several actions. It is None for a model that
    does not repeat itself from a seed.
    """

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
    #: Where that trial is brief, the same series from a whole episode of default physics.
    control: list[list[float]] | None = None
    definition: str | None = None  # a digest of the code, the data and the files
    programs: str | None = None  # a digest of what a program's command really starts
    with_held_out_sites: bool = True  # as releases before 0.4 trained
    observed: list[list[float]] | None = None  # samples by which the target can be recognised
    #: Each site's own defaults, if the actions are changes to them. A run's record has these.
    site_defaults: dict[str, list[float]] | None = None

    @property
    def repeatable(self) -> bool:
        """Whether a seed and the actions decide an episode."""
        return self.answers is not None

    def _differs_later(self, old: "Fingerprint") -> bool:
        """Return whether a whole episode differs, for some reason other than rounding."""
        if self.control is None or old.control is None:
            return False
        # On another processor, the last digits differ at once, and chaos makes the rest differ.
        is_real = self.answers == old.answers or self.programs != old.programs
        return is_real and not _close(self.control, old.control)

    def changes_since(self, old: "Fingerprint") -> list[str]:
        """Return a phrase for each difference from an earlier problem, if there are any."""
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
            "the program is coupled differently": self.coupling == old.coupling,
        }
        changes = [text for text, same in checks.items() if not same]
        if changes:
            return changes
        if self.remainder != old.remainder:
            return ["the input files, the weights or the clock differ"]
        if not _close(self.answers, old.answers) or self._differs_later(old):
            return ["the model or its reward answers differently to the same actions"]
        if not self.repeatable and self.source != old.source:
            return ["the file of this random model was edited"]
        return []


def _close(new: Any, old: Any) -> bool:
    """Return whether two nested lists, either of which may be None, differ only by rounding."""
    if new is None or old is None or np.shape(new) != np.shape(old):
        return new is old
    new_rows, old_rows = np.atleast_2d(new, old)
    row_sizes = abs(np.nan_to_num(old_rows, posinf=0, neginf=0)).mean(-1, keepdims=True)
    near_zero = 1e-3 * _TOLERANCE * row_sizes
    return bool(np.isclose(new_rows, old_rows, _TOLERANCE, near_zero, equal_nan=True).all())


def _sampled_steps(length: int) -> Array:
    """Return the steps of an episode, counted from 1, at which its answers are kept."""
    return np.geomspace(1, length, _SAMPLES).round().astype(int)


def _answers(model: Model, length: int) -> list[list[float]] | None:
    """Play the default twice, a low and a high constant, and actions that keep changing.

    Args:
        model: The model, with a copy for each.
        length: The steps that the episode is expected to last.

    Returns:
        For each episode but the first, its running sum of rewards; then for each, the size of its
        observations. None if the default's two episodes differ.
    """
    random = np.random.default_rng(0)
    default = model.description.default_action
    low_and_high = np.array([0.25, 0.75])[:, None] + random.uniform(-0.2, 0.2, (2, len(default)))
    steps = _sampled_steps(length)
    are_alike = []  # the default's two observations, at each step
    sampled = {}

    def act(_: Array) -> Array:
        changing = random.uniform(size=len(default))
        others = model.low + np.vstack([low_and_high, changing]) * (model.high - model.low)
        return model.broadcast_action(np.vstack([default, default, others]))

    def note_observation(*_: Array) -> None:
        observation = model.observation.reshape(model.copies, -1)
        are_alike.append(np.array_equal(observation[0], observation[1], equal_nan=True))
        if len(are_alike) in steps:
            sampled[len(are_alike)] = observation.copy()

    with np.errstate(all="ignore"):
        # Far from the episodes that are scored or examined, of which a random model keeps copies.
        played = play(model, act, 2 * FIRST_SPARE_EPISODE, (), note_observation)
        for series in (played.observations, played.rewards):
            are_alike.append(np.array_equal(series[:, 0], series[:, 1], equal_nan=True))
        if not all(are_alike):
            return None
        if len(played.rewards) != length:
            return _answers(model, len(played.rewards))
        # With a mixture, the order of the observations counts too.
        mixture = random.uniform(0.5, 1.5, model.observation[0].size)
        returns_so_far = played.rewards.cumsum(0)[steps - 1]
        sizes = np.array([abs(sampled[step] * mixture).mean(-1) for step in steps])
    return np.concatenate([returns_so_far[:, 1:].T, sizes[:, 1:].T]).tolist()


def _trial_answers(model: Model, answers: Array | None) -> list[list[float]] | None:
    """Return the same two series as `_answers`, from a trial run that a program has had."""
    if answers is None or not model.repeats_trials:
        return None
    rewards, sizes = answers.T
    steps = _sampled_steps(len(rewards)) - 1
    return [rewards.cumsum()[steps].tolist(), sizes[steps].tolist()]


def _condensed(target: Array) -> list[float]:
    """Return a short target's values, or randomly weighted sums of the parts of a long one."""
    if len(target) <= _MOST_VALUES:
        return target.tolist()
    random = np.random.default_rng(0)
    return [
        float((np.nan_to_num(part, nan=_MISSING) * random.normal(size=len(part))).sum())
        for part in np.array_split(target, _MOST_VALUES)
    ]


def _digest_of_remainder(model: Model) -> str | None:
    """Return a digest of what a short trial cannot show: the input files, weights and clock."""
    about = model.description
    if model.inputs_digest is None or about.error_weights is None:
        return None
    rewarded_size = sum(field.size for field in about.rewarded)
    rewarded = about.error_weights[..., :rewarded_size]
    weights = [f"{each:.4g}" for each in _condensed(rewarded.ravel())]
    dates = None
    if about.dates:
        clock = about.dates.clock
        dates = clock.dates.name, clock.start_seconds, clock.step_seconds
    return digest(model.inputs_digest, weights, dates)


_KNOWN: ContextVar[dict[str, Fingerprint] | None] = ContextVar("fingerprints", default=None)


@contextmanager
def cached_fingerprints() -> Iterator[None]:
    """Assume that no problem changes within this context, and take each fingerprint only once."""
    if _KNOWN.get() is not None:
        yield
        return
    forget_programs()
    before = _KNOWN.set({})
    try:
        yield
    finally:
        _KNOWN.reset(before)


def fingerprint_of(config: Config, like: Fingerprint | None = None) -> Fingerprint:
    """Return the fingerprint of the problem that a config poses now.

    Args:
        config: The config that poses the problem.
        like: An earlier fingerprint to compare with. The new one is taken by the same method.
    """
    from_trial = like is None or like.from_trial or like.coupling is None
    if like and like.with_held_out_sites:
        config = config.with_held_out_sites()
    known = _KNOWN.get()
    if known is None:
        return _take_fingerprint(config, from_trial)
    problem = config.env, id(getattr(config.env, "value", None)), config.model_options
    key = repr((problem, from_trial))
    if key not in known:
        known[key] = _take_fingerprint(config, from_trial)
    return known[key]


def _take_fingerprint(config: Config, from_trial: bool) -> Fingerprint:
    with config.make_model(_EPISODES_PLAYED) as model:
        from_trial = from_trial and model.trial_answers is not None
        about = model.description
        target = about.target
        if target is not None and about.watched:
            # Watched fields are left out, so that one can be added after training.
            rewarded_size = sum(field.size for field in about.rewarded)
            target = target[..., :rewarded_size]
        return Fingerprint(
            observations=[variable.name for variable in about.observations],
            actions=[variable.name for variable in about.actions],
            bounds=np.array([model.low, model.high, about.default_action]).T.tolist(),
            target=None if target is None else _condensed(target.ravel()),
            episode_steps=int(about.episode_steps),
            options=dict(config.env_options),
            answers=_trial_answers(model, model.trial_answers)
            if from_trial
            else _answers(model, model.episode_steps),
            from_trial=from_trial,
            points=about.point_count if about.points else None,
            hindcast_steps=about.hindcast_steps,
            coupling=asdict(about.coupling) if about.coupling else None,
            continuing=about.continuing,
            remainder=_digest_of_remainder(model),
            source=source_digest([model.source]) if model.source else None,
            control=_trial_answers(model, model.control_answers),
            definition=definition_of(config),
            programs=model.programs_digest,
            with_held_out_sites=config.model_options["held_out_sites"],
            observed=[each for samples in samples_by_site(about) for each in samples],
        )
