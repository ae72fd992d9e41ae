"""Run a program on whichever node of a cluster has room for it."""

from collections.abc import Generator
from functools import partial

from rain.simulators.program.run import Ending, FailurePolicy, Launch, ProgramRun
from rain.support.arrays import Array
from rain.support.current_cluster import Cluster


class RemoteRun:
    """A stand-in that forwards each method to a `ProgramRun` on another node."""

    def __init__(
        self, cluster: Cluster, launch: Launch, masked: Array, failures: FailurePolicy
    ) -> None:
        self._remote = cluster.place(partial(ProgramRun, launch, masked, failures))

    def latest(self) -> Array:
        self._remote.ask("latest")
        return self._remote.answer()

    def total_over(self, action: Array, steps: int) -> Generator[None, None, tuple[Array, Array]]:
        self._remote.ask("total_over", action, steps)
        yield
        return self._remote.answer()

    def finish(self) -> Generator[None, None, Ending]:
        self._remote.ask("finish")
        yield
        return self._remote.answer()

    def close(self) -> None:
        self._remote.close()
