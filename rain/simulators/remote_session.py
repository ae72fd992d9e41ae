"""Run a session of a Python model on whichever node of a cluster has room for it."""

from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any

import numpy as np

from rain.simulators.simulator import Session, Start
from rain.support.arrays import Array
from rain.support.cores import one_blas_thread
from rain.support.current_cluster import Cluster


class _SessionHost:
    """Holds the real session on the remote node, under the NumPy settings that RAIN uses."""

    def __init__(self, open_session: Callable[[], Session]) -> None:
        self._session = open_session()

    def call(
        self, method: str, action: Array | None, *arguments: Any
    ) -> Generator[None, None, Any]:
        """Set the parameters if there is a new `action`, and then call one of the methods."""
        session = self._session
        with np.errstate(all="ignore"), one_blas_thread():
            if action is not None:
                session.set_parameters(action)
            result = getattr(session, method)(*arguments)
            if isinstance(result, Generator):
                result = yield from result
            return result

    def close(self) -> None:
        self._session.close()


class RemoteSession(Session):
    """A stand-in that forwards each method to a session on another node."""

    def __init__(self, cluster: Cluster, open_session: Callable[[], Session]) -> None:
        self._remote = cluster.place(partial(_SessionHost, open_session))
        self._unsent_action: Array | None = None  # goes with the next request, to save a trip

    def _ask(self, method: str, *arguments: Any) -> None:
        self._remote.ask("call", method, self._unsent_action, *arguments)
        self._unsent_action = None

    def _call(self, method: str, *arguments: Any) -> Any:
        self._ask(method, *arguments)
        return self._remote.answer()

    def begin(self, start: Start) -> None:
        self._call("begin", start)

    def set_parameters(self, action: Array) -> None:
        self._unsent_action = action.copy()

    def spin_up(self, action: Array, steps: int) -> Iterator[None]:
        self._ask("spin_up", action, steps)
        yield
        self._remote.answer()

    def total_over(self, steps: int) -> Generator[None, None, Array]:
        self._ask("total_over", steps)
        yield
        return self._remote.answer()

    def observed(self) -> Array:
        return self._call("observed")

    def scored(self) -> Array:
        return self._call("scored")

    def carry_on(self) -> None:
        self._call("carry_on")

    def close(self) -> None:
        self._remote.close()
