"""The protocol between a problem and whatever steps its model."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Set
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from rain.coordinates.clock import SeasonalClock
from rain.rollouts.model import Coupling, Restart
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

    #: Whether its failure was only that it had no more steps to give.
    ended_well = False

    @abstractmethod
    def begin(self, start: Start) -> None:
        """After any spin-up, get ready for the first observation."""

    @abstractmethod
    def set_parameters(self, action: Array) -> None:
        """Hold an action from the next step on."""

    @abstractmethod
    def observed(self) -> Array:
        """Return what the policy sees now, once the step is over."""

    @abstractmethod
    def scored(self) -> Array:
        """Return what is scored now, once the step is over."""

    @abstractmethod
    def spin_up(self, action: Array, steps: int) -> Iterator[None]:
        """Take steps that nothing is scored on. It pauses wherever the model may be busy."""

    @abstractmethod
    def total_over(self, steps: int) -> Generator[None, None, Array]:
        """Take some steps, pausing likewise, and return the sum of what was scored after each."""

    @property
    def seconds(self) -> float:
        """The time that a costly model took, even if this session only played its recording."""
        return 0.0

    @property
    def went_on(self) -> bool:
        """Whether the model tried to take more steps than it was asked for."""
        return False

    def carry_on(self) -> None:  # noqa: B027
        """After a whole episode, get ready for another that goes on from it."""

    @property
    def restart(self) -> Restart | None:
        """What would open a session at the start of this episode, if the model keeps such files."""
        return None

    def copy(self) -> Self:
        """Return an independent session in the same state, if the simulator `can_copy`."""
        raise NotImplementedError

    def close(self) -> None:  # noqa: B027
        """Release whatever it holds."""


class Simulator(ABC):
    """Opens sessions of one model, and knows the shapes of what they take and give."""

    #: Whether each session is so costly that RAIN should count its episodes, and record them.
    is_costly: bool = False
    #: Whether a session may `begin` again after it has stepped.
    can_begin_again: bool = False
    #: Whether the model may have a length of its own, and stop there.
    may_stop_itself: bool = False
    #: How to make the model repeat from a seed.
    seeding_advice: str

    layout: Layout
    takes_seed: bool
    source: Path | None  # the user's file that holds the physics

    @abstractmethod
    def open(self, seed: int, start: Start, steps: int) -> Session:
        """Return a new session, which will be asked for `steps` model steps."""

    @abstractmethod
    def idle_advice(self, path: str) -> str:
        """Say why a parameter might have no effect."""

    @abstractmethod
    def describe_failure(self, step: int, steps: int, action: str, error: str) -> str:
        """Say that a decision failed under the defaults, in a run of `steps` model steps."""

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
        """Return a simulator that leaves out whatever a finished session had no need of."""
        return self

    def inputs_digest(self) -> str:
        """Return what changes with the files that the model is given, if it `is_costly`."""
        raise NotImplementedError

    def for_trials(self) -> Self:
        """Return one whose sessions may be cut short or fail, as a matter of course."""
        return self

    def recording(self, first_trial: str, ignores_seed: bool, repeats: bool) -> Self:
        """Return one that reuses the sessions of any model whose first trial had this digest."""
        return self

    def keep_recordings(self) -> None:  # noqa: B027
        """Give the current run the recordings that were made before it had a folder."""

    def close(self) -> None:  # noqa: B027
        """Release what it holds for a first session. It can still open others."""

    def remembering(self, seeds: Set[int]) -> Self:
        """Return one whose sessions with each of these seeds start alike, if it `can_copy`."""
        raise NotImplementedError
