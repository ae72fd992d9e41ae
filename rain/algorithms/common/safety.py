"""Learn from the runs that failed which actions to stay away from."""

from dataclasses import dataclass

import numpy as np

from rain.support.arrays import Array

_SIDES = np.array([[-1.0], [1.0]])  # so that "further out" is "greater" at both ends of a range


@dataclass
class Safety:
    """How far out each parameter has gone, as (2, parameter) distances from the middle.

    Attributes:
        survived: The furthest in any run that finished.
        failed: The nearest beyond that, in any run that failed.
    """

    survived: Array
    failed: Array

    @classmethod
    def around(cls, action: Array) -> "Safety":
        """Return what is known when only one action, from -1 to 1, has been tried."""
        return cls(_SIDES * action, np.full((2, len(action)), np.inf))

    def note_success(self, least: Array, most: Array) -> None:
        """Take in the range of the actions in a run that finished."""
        self.survived = np.maximum(self.survived, _SIDES * [least, most])
        self.failed = np.where(self.failed > self.survived, self.failed, np.inf)

    def note_failure(self, least: Array, most: Array) -> None:
        """Take in the range of the actions in a run that failed."""
        reached = _SIDES * [least, most]
        self.failed = np.where(
            reached > self.survived, np.minimum(self.failed, reached), self.failed
        )

    @property
    def range(self) -> Array:
        """The least and the most of each parameter to try: half way to where it has failed."""
        return _SIDES * np.minimum((self.survived + self.failed) / 2, 1.0)
