"""Run the models of several sites side by side, as the points of one local model."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise, zip_longest
from typing import Any, Self

import numpy as np

from rain.coordinates.fields import Coordinate
from rain.rollouts.description import Coupling
from rain.rollouts.model import Restart
from rain.simulators.layout import Layout
from rain.simulators.simulator import Session, Simulator, Start
from rain.support.arrays import Array
from rain.support.errors import RainError, SessionError
from rain.support.files import digest


def stacked(values: Sequence[Array]) -> Array:
    """Join each site's vector, or its vector for each point, into (point, value)."""
    return np.concatenate([np.atleast_2d(each) for each in values])


def points_of(layouts: Sequence[Layout]) -> list[slice]:
    """Return the slice that each site's points take up among the points of all the sites."""
    counts = [layout.leading[0] if layout.leading else 1 for layout in layouts]
    edges = accumulate(counts, initial=0)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _signature(layout: Layout) -> object:
    """Return the parts of a layout that must be the same at every site."""
    kinds = layout.observed, layout.scored, layout.parameters
    fields = [[(field.name, field.units, field.size) for field in kind] for kind in kinds]
    return fields, layout.limits.tolist()


def joined_layout(layouts: Mapping[str, Layout]) -> Layout:
    """Return one layout whose points are those of all the sites. Raise if the sites differ."""
    first = next(iter(layouts.values()))
    for name, layout in layouts.items():
        if _signature(layout) != _signature(first):
            raise RainError(
                f"The site {name!r} differs from the first in what is observed, scored or set. One "
                "policy acts at all, so these need the same names, units, sizes and bounds."
            )
    count = points_of(list(layouts.values()))[-1].stop
    axis = Coordinate.numbered("point", count)
    if count == len(layouts):
        axis = replace(axis, name="site", names=tuple(layouts))
    return replace(
        first,
        point_axes=(axis,),
        first_observed=stacked([each.first_observed for each in layouts.values()]),
        first_scored=stacked([each.first_scored for each in layouts.values()]),
    )


def _restart_of_site(restart: Restart, number: int) -> Restart:
    """Pick one site's files out of a joint restart, in which their names begin "number/"."""
    prefix = f"{number}/"
    files = {
        name.removeprefix(prefix): contents
        for name, contents in restart.files.items()
        if name.startswith(prefix)
    }
    return Restart(restart.step, files)


@dataclass(frozen=True, eq=False)
class MultiSiteSimulator(Simulator):
    """Passes each request on to the simulators of several sites, which are all of one kind."""

    sites: Mapping[str, Simulator]
    layout: Layout

    @property
    def _first(self) -> Simulator:
        return next(iter(self.sites.values()))

    def __post_init__(self) -> None:
        for name in ("is_costly", "may_stop_itself", "seeding_advice", "takes_seed", "source"):
            object.__setattr__(self, name, getattr(self._first, name))

    def _map_sites(self, changed: Callable[[Simulator], Simulator]) -> Self:
        return replace(self, sites={name: changed(each) for name, each in self.sites.items()})

    def open(self, seed: int, start: Start, steps: int) -> Session:
        sessions = {}
        for number, (name, simulator) in enumerate(self.sites.items()):
            site_start = start
            if start.restart:
                site_start = replace(start, restart=_restart_of_site(start.restart, number))
            sessions[name] = simulator.open(seed, site_start, steps)
        return _MultiSiteSession(sessions, [each.layout for each in self.sites.values()])

    def idle_advice(self, path: str) -> str:
        return self._first.idle_advice(path)

    def describe_failure(self, step: int, steps: int, action: str, error: str) -> str:
        return self._first.describe_failure(step, steps, action, error)

    def coupling(self, substeps: int, spin_up: int) -> Coupling | None:
        return self._first.coupling(substeps, spin_up)

    def inputs_digest(self) -> str:
        return digest(*(each.inputs_digest() for each in self.sites.values()))

    def for_trials(self) -> Self:
        return self._map_sites(lambda each: each.for_trials())

    def recording(self, first_trial: str, ignores_seed: bool, repeats: bool) -> Self:
        return self._map_sites(lambda each: each.recording(first_trial, ignores_seed, repeats))

    def keep_recordings(self) -> None:
        for each in self.sites.values():
            each.keep_recordings()

    def close(self) -> None:
        for each in self.sites.values():
            each.close()


class _MultiSiteSession(Session):
    """Steps one session for each site, and stacks their values as (point, value)."""

    def __init__(self, sessions: Mapping[str, Session], layouts: Sequence[Layout]) -> None:
        self._sessions = sessions
        self._layouts = layouts
        self._points = points_of(layouts)

    @contextmanager
    def _naming_site(self, name: str) -> Iterator[None]:
        """Within this context, add the site's name to any failure of its session."""
        try:
            yield
        except SessionError as error:
            self.ended_well = self._sessions[name].ended_well
            raise SessionError(f"at the site {name!r}, {error}") from None

    def _from_each(self, read: Callable[[Session], Any]) -> list[Any]:
        found = []
        for name, session in self._sessions.items():
            with self._naming_site(name):
                found.append(read(session))
        return found

    def _split_action(self, action: Array) -> list[Array]:
        pairs = zip(self._points, self._layouts, strict=True)
        return [action[at].reshape(layout.default_action.shape) for at, layout in pairs]

    def _interleave(self, work: Sequence[Any]) -> Generator[None, None, list[Any]]:
        """Take turns at each site's generator, and return their results."""
        results = {}

        def at_site(name: str, steps: Any) -> Iterator[None]:
            with self._naming_site(name):
                results[name] = yield from steps

        for _ in zip_longest(*map(at_site, self._sessions, work)):
            yield
        return [results[name] for name in self._sessions]

    def begin(self, start: Start) -> None:
        self._from_each(lambda session: session.begin(start))

    def set_parameters(self, action: Array) -> None:
        for session, own in zip(self._sessions.values(), self._split_action(action), strict=True):
            session.set_parameters(own)

    def spin_up(self, action: Array, steps: int) -> Iterator[None]:
        pairs = zip(self._sessions.values(), self._split_action(action), strict=True)
        yield from self._interleave([session.spin_up(own, steps) for session, own in pairs])

    def total_over(self, steps: int) -> Generator[None, None, Array]:
        work = [session.total_over(steps) for session in self._sessions.values()]
        totals = yield from self._interleave(work)
        return stacked(totals)

    def observed(self) -> Array:
        return stacked(self._from_each(lambda session: session.observed()))

    def scored(self) -> Array:
        return stacked(self._from_each(lambda session: session.scored()))

    def carry_on(self) -> None:
        self._from_each(lambda session: session.carry_on())

    @property
    def restart(self) -> Restart | None:
        restarts = [session.restart for session in self._sessions.values() if session.restart]
        files = {
            f"{number}/{name}": contents
            for number, restart in enumerate(restarts)
            for name, contents in restart.files.items()
        }
        return Restart(restarts[0].step, files) if restarts else None

    @property
    def seconds(self) -> float:
        return max(session.seconds for session in self._sessions.values())

    @property
    def took_extra_steps(self) -> bool:
        return any(session.took_extra_steps for session in self._sessions.values())

    def close(self) -> None:
        for session in self._sessions.values():
            session.close()
