"""The interface between a problem and the code that runs its model.

A `Simulator` stands for a model, and opens a `Session` for each run of that model. The methods that
take model steps are generators. They yield wherever the model may be busy, so that one thread can
keep several programs running at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Sequence, Set
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from rain.coordinates.clock import SeasonalClock
from rain.rollouts.description import Coupling
from rain.rollouts.model import Restart
from rain.simulators.layout import Layout
from rain.support.arrays import Array


@dataclass(frozen=True)
class Start:
    """Where an episode begins. With no `state`, that is where the model itself begins."""

    step: int = 0  # model steps since the model's time zero
    state: Array | None = None  # the scored values there, with NaN for any that are unknown
    restart: Restart | None = None  # the model's own files, to go on from
    continues: bool = False  # whether an earlier episode ended there; `step` omits the spin-up


class Session(ABC):
    """One run of a model. Any method may raise once the model has failed."""

    #: Whether the session failed only because the model had reached its own end.
    ended_well = False

    @abstractmethod
    def begin(self, start: Start) -> None:
        """After any spin-up, get ready for the first observation."""

    @abstractmethod
    def set_parameters(self, action: Array) -> None:
        """Hold an action from the next step on."""

    @abstractmethod
    def observed(self) -> Array:
        """Return the values that the policy sees, as of the latest step."""

    @abstractmethod
    def scored(self) -> Array:
        """Return the values that are scored, as of the latest step."""

    @abstractmethod
    def spin_up(self, action: Array, steps: int) -> Iterator[None]:
        """Take `steps` unscored steps under `action`, yielding wherever the model is busy."""

    @abstractmethod
    def total_over(self, steps: int) -> Generator[None, None, Array]:
        """Take `steps` steps, and return the sum of the scored values after each of them."""

    @property
    def seconds(self) -> float:
        """The time that a costly model took when it really ran, even if this is a replay."""
        return 0.0

    @property
    def took_extra_steps(self) -> bool:
        """Whether the model tried to take more steps than it was asked for."""
        return False

    def carry_on(self) -> None:  # noqa: B027
        """After a whole episode, get ready for another that goes on from it."""

    @property
    def restart(self) -> Restart | None:
        """The restart files from which this episode began, or None if it began afresh."""
        return None

    def copy(self) -> Self:
        """Return an independent session in the same state, if the simulator `can_copy`."""
        raise NotImplementedError

    def close(self) -> None:  # noqa: B027
        """End the run, and release any process or files that the session holds."""


class Simulator(ABC):
    """Opens sessions of one model, and knows the shapes of what they take and give."""

    #: Whether sessions are so costly that RAIN should ration them, and record them for replay.
    is_costly: bool = False
    #: Whether a session may `begin` again after it has stepped.
    can_begin_again: bool = False
    #: Whether the model may have a length of its own, and stop there.
    may_stop_itself: bool = False
    #: A sentence that tells the user how to make the model repeat from a seed.
    seeding_advice: str
    #: The files of the processes that a run of the model starts.
    executables: Sequence[Path] = ()

    layout: Layout
    takes_seed: bool
    source: Path | None  # the user's file that holds the physics

    @abstractmethod
    def open(self, seed: int, start: Start, steps: int) -> Session:
        """Return a new session, which will be asked for `steps` model steps."""

    @abstractmethod
    def idle_advice(self, path: str) -> str:
        """Return a sentence on why the parameter at `path` might have no effect."""

    @abstractmethod
    def describe_failure(self, step: int, steps: int, action: str, error: str) -> str:
        """Return the message for a run that failed under the default parameters.

        Args:
            step: The decision at which the run failed.
            steps: The model steps that the run was to take.
            action: The default parameters, as text.
            error: The cause, as " (cause)", or "" if it is not known.
        """

    def own_clock(self) -> SeasonalClock | None:
        """Return the time that the model keeps, if RAIN can read it."""
        return None

    def coupling(self, substeps: int, spin_up: int) -> Coupling | None:
        """Return how calls of `rain_step` become decisions, if the model makes such calls."""
        return None

    def can_copy(self) -> bool:
        """Whether a copy of a session steps as its original does."""
        return False

    def after_trial(self, session: Session) -> Self:
        """Return a simulator that skips any work that a finished trial showed to be needless."""
        return self

    def inputs_digest(self) -> str:
        """Return a digest of the model's input files. Only a costly simulator has one."""
        raise NotImplementedError

    def for_trials(self) -> Self:
        """Return a simulator for trials, whose sessions are expected to be cut short or fail."""
        return self

    def recording(self, first_trial: str, ignores_seed: bool, repeats: bool) -> Self:
        """Return a simulator that records its sessions, and replays those already recorded.

        Args:
            first_trial: The digest of the model's first trial. Only recordings that were made under
                the same digest are used.
            ignores_seed: Whether the seed makes no difference, so that all seeds share recordings.
            repeats: Whether two runs with the same seed are the same. If not, none is recorded.
        """
        return self

    def keep_recordings(self) -> None:  # noqa: B027
        """Give the current run the recordings that were made before it had a folder."""

    def close(self) -> None:  # noqa: B027
        """End any run that was started only to find the layout. Sessions can still be opened."""

    def remembering(self, seeds: Set[int]) -> Self:
        """Return a simulator that keeps one initial state for each of `seeds`, and copies it.

        This gives repeatable starts to a random model that takes no seed. It needs `can_copy`.
        """
        raise NotImplementedError
