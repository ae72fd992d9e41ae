"""Spread the copies of one run's model over a Ray cluster. Learning stays in this process."""

import sys
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rain.support.current_cluster import spread_over
from rain.support.errors import RainError, SessionError
from rain.support.user_code import describe_failure
from rain.sweeps.cluster import ray_session, restore_home


class _Host:
    """A Ray actor, which holds one object at a time."""

    def __init__(self, import_paths: list[str]) -> None:
        restore_home()
        sys.path.extend(path for path in import_paths if path not in sys.path)  # a user's modules
        self._held: Any = None

    def call(self, method: str, *arguments: Any) -> tuple[Any, RainError | None]:
        """Return the result, or else the error. Ray would wrap one that was raised."""
        try:
            if method == "make":
                self._held = None
                self._held = arguments[0]()
                return None, None
            result = getattr(self._held, method)(*arguments)
            while isinstance(result, Generator):
                try:
                    next(result)
                except StopIteration as end:
                    result = end.value
        except RainError as error:
            return None, error
        except Exception as error:
            return None, SessionError(describe_failure(error))
        return result, None


class _Placed:
    """An object in a `_Host`."""

    def __init__(self, cluster: "RayCluster", node: str, host: Any) -> None:
        self._cluster = cluster
        self._node = node
        self._host = host
        self._is_lost = False
        self._is_closed = False
        self._asked: list[Any] = []

    def ask(self, method: str, *arguments: Any) -> None:
        self._asked.append(self._host.call.remote(method, *arguments))

    def answer(self) -> Any:
        import ray

        asked = self._asked
        self._asked = []
        try:
            outcomes = ray.get(asked)
        except ray.exceptions.RayError as error:
            self._is_lost = True
            reason = str(error).strip().splitlines()[-1]
            raise SessionError(f"its worker on the cluster was lost: {reason}") from None
        for _, failure in outcomes:
            if failure:
                raise failure
        return outcomes[-1][0]

    def close(self) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        with suppress(RainError):
            self.ask("close")
            self.answer()
        self._cluster.release(self._node, None if self._is_lost else self._host)


class RayCluster:
    """All of a command's copies must run at once, so they reserve no CPUs, and share any."""

    def __init__(self) -> None:
        self.cores = int(sum(self._cores_of_nodes().values()))
        self._load: Counter[str] = Counter()
        self._idle: dict[str, list[Any]] = {}

    @staticmethod
    def _cores_of_nodes() -> dict[str, float]:
        import ray

        alive = (node for node in ray.nodes() if node["Alive"])
        cores = {node["NodeID"]: node["Resources"].get("CPU", 0) for node in alive}
        return {node: count for node, count in cores.items() if count}

    def _new_host(self, node: str) -> Any:
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        strategy = NodeAffinitySchedulingStrategy(node, soft=False)
        return ray.remote(_Host).options(num_cpus=0, scheduling_strategy=strategy).remote(sys.path)

    def place(self, make: Callable[[], Any]) -> _Placed:
        """Make an object on the node that has most room."""
        cores = self._cores_of_nodes()
        node = min(cores, key=lambda each: (self._load[each] + 1) / cores[each])
        self._load[node] += 1
        idle = self._idle.setdefault(node, [])
        placed = _Placed(self, node, idle.pop() if idle else self._new_host(node))
        placed.ask("make", make)
        return placed

    def release(self, node: str, host: Any) -> None:
        """Take back a place, and any host that can be used again."""
        self._load[node] -= 1
        if host is not None:
            self._idle[node].append(host)


@contextmanager
def on_cluster(address: str | None) -> Iterator[None]:
    """A context in which a model's copies run on the Ray cluster at an address, if one is given."""
    if address is None:
        yield
        return
    with ray_session(address), spread_over(RayCluster()):
        yield
