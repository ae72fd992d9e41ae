"""What a problem says of time."""

from dataclasses import dataclass

from rain.coordinates.clock import Clock, SeasonalClock


@dataclass(frozen=True)
class Timeframe:
    """The steps of an episode, and the clock that dates them if there is one."""

    clock: Clock | SeasonalClock | None
    spin_up: int
    substeps: int
    decisions: int
    is_hindcast: bool = False
    is_cyclic: bool = False

    @property
    def episode(self) -> tuple[int, int]:
        """The model steps taken when an episode starts, and when it ends."""
        return self.spin_up, self.spin_up + self.substeps * self.decisions
