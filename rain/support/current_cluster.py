"""Keep track of the cluster, if any, over which a command spreads the copies of its model.

Only the interface is here, so that code which runs a model need not import Ray.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

from rain.support.cores import core_count


class Remote(Protocol):
    """A handle on an object that lives on another node."""

    def ask(self, method: str, *arguments: Any) -> None:
        """Start a call, and return at once. A method that is a generator runs to its end."""

    def answer(self) -> Any:
        """Wait for the calls so far, and return the last one's result, or raise their error."""

    def close(self) -> None:
        """Call the object's own `close`, and free its place."""


class Cluster(Protocol):
    """A set of nodes that see the same files as this one, with `cores` cores in all."""

    cores: int

    def place(self, make: Callable[[], Any]) -> Remote:
        """Make an object on the node that has most room."""


_CLUSTER: ContextVar[Cluster | None] = ContextVar("cluster", default=None)


@contextmanager
def spread_over(cluster: Cluster) -> Iterator[None]:
    """Within this context, new copies of a model run on the cluster."""
    token = _CLUSTER.set(cluster)
    try:
        yield
    finally:
        _CLUSTER.reset(token)


def current_cluster() -> Cluster | None:
    """Return the cluster, or None if everything runs here."""
    return _CLUSTER.get()


def copies_at_once() -> int:
    """Return how many programs are worth running together. More would only take more memory."""
    cluster = current_cluster()
    cores = cluster.cores if cluster else core_count()
    return max(cores, 2)
