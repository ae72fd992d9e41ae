"""How a problem's episode is laid out in model steps."""

from dataclasses import dataclass

from rain.coordinates.clock import Clock, SeasonalClock


@dataclass(frozen=True)
class Timeframe:
    """The steps of an episode, and the clock that dates them if there is one."""

    clock: Clock | SeasonalClock | None
    spin_up: int  # model steps before the episode starts
    substeps: int  # model steps for each decision of the policy
    decisions: int  # in one episode
    is_hindcast: bool = False  # whether episodes start from states of the target
    is_cyclic: bool = False  # whether a hindcast's target wraps round from its end to its start

    @property
    def episode(self) -> tuple[int, int]:
        """The model steps taken when an episode starts, and when it ends."""
        return self.spin_up, self.spin_up + self.substeps * self.decisions
