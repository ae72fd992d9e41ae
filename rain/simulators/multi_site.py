"""Run the models of several sites side by side, as the points of one local model."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np

from rain.coordinates.fields import Coordinate, field_slices
from rain.rollouts.description import Coupling
from rain.rollouts.model import Restart
from rain.simulators.layout import Layout
from rain.simulators.simulator import Session, Simulator, Start
from rain.support.arrays import Array
from rain.support.errors import RainError, SessionError
from rain.support.files import digest
from rain.support.interleaving import in_turn

CHANGE = "_change"  # ends the name of an action that is added to each site's own default


def stacked(values: Sequence[Array]) -> Array:
    """Join each site's vector, or its vector for each point, into (point, value)."""
    if all(each.ndim == 1 for each in values):
        return np.array(values)
    return np.concatenate([np.atleast_2d(each) for each in values])


def points_of(layouts: Sequence[Layout]) -> list[slice]:
    """Return the slice that each site's points take up among the points of all the sites."""
    counts = [layout.leading[0] if layout.leading else 1 for layout in layouts]
    edges = accumulate(counts, initial=0)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _signature(layout: Layout) -> object:
    """Return the parts of a layout that must be the same at every site."""
    kinds = layout.observed, layout.scored, layout.parameters
    return [
        [(field.name, field.units, field.size, field.statistic) for field in kind] for kind in kinds
    ]


def _as_changes(layouts: Sequence[Layout]) -> Layout:
    """Return a layout whose actions are the changes from its defaults that every site allows."""
    room = np.array([each.limits - each.defaults for each in layouts])
    limits = np.array([room[:, 0].max(0), room[:, 1].min(0), room[0, 2]])
    first = layouts[0]
    for field, at in field_slices(first.parameters):
        if (limits[0, at] >= limits[1, at]).any():
            raise RainError(
                f"One site has {field.name!r} at its low bound and another at its high bound, so "
                "no change suits both. Widen the bounds."
            )
    parameters = tuple(replace(field, name=field.name + CHANGE) for field in first.parameters)
    return replace(first, parameters=parameters, limits=limits)


def joined_layout(layouts: Mapping[str, Layout], held_out: Set[str], as_changes: bool) -> Layout:
    """Return one layout whose points are those of all the sites. Raise if the sites differ.

    With `as_changes`, its actions are changes to each site's own defaults.
    """
    first = next(iter(layouts.values()))
    for name, layout in layouts.items():
        has_other_limits = not (as_changes or np.array_equal(layout.limits, first.limits))
        if _signature(layout) != _signature(first) or has_other_limits:
            raise RainError(
                f"The site {name!r} differs from the first in what is observed, scored or set. One "
                "policy acts at all, so these need the same names, units and sizes."
            )
    if as_changes:
        first = _as_changes([each for name, each in layouts.items() if name not in held_out])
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
    acts_by_changes: bool = False

    @property
    def _first(self) -> Simulator:
        return next(iter(self.sites.values()))

    def __post_init__(self) -> None:
        for name in ("is_costly", "may_stop_itself", "seeding_advice", "takes_seed", "source"):
            object.__setattr__(self, name, getattr(self._first, name))
        executables = {file for each in self.sites.values() for file in each.executables}
        object.__setattr__(self, "executables", sorted(executables))

    def _map_sites(self, changed: Callable[[Simulator], Simulator]) -> Self:
        return replace(self, sites={name: changed(each) for name, each in self.sites.items()})

    def open(self, seed: int, start: Start, steps: int) -> Session:
        sessions = {}
        for number, (name, simulator) in enumerate(self.sites.items()):
            site_start = start
            if start.restart:
                site_start = replace(start, restart=_restart_of_site(start.restart, number))
            sessions[name] = simulator.open(seed, site_start, steps)
        layouts = [each.layout for each in self.sites.values()]
        return _MultiSiteSession(sessions, layouts, self.acts_by_changes)

    def idle_advice(self, path: str) -> str:
        return self._first.idle_advice(path.removesuffix(CHANGE) if self.acts_by_changes else path)

    def describe_failure(self, step: int, steps: int, action: str, error: str) -> str:
        return self._first.describe_failure(step, steps, action, error)

    def coupling(self, substeps: int, spin_up: int) -> Coupling | None:
        return self._first.coupling(substeps, spin_up)

    def inputs_digest(self) -> str:
        return digest(*(each.inputs_digest() for each in self.sites.values()))

    def after_trial(self, session: Session) -> Self:
        assert isinstance(session, _MultiSiteSession)
        sites = {name: each.after_trial(session.of_site[name]) for name, each in self.sites.items()}
        return replace(self, sites=sites)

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

    def __init__(
        self, sessions: Mapping[str, Session], layouts: Sequence[Layout], acts_by_changes: bool
    ) -> None:
        self.of_site = sessions
        self._acts_by_changes = acts_by_changes
        #: What picks each site's action out of all the points'.
        self._places = [
            points if layout.leading else points.start
            for points, layout in zip(points_of(layouts), layouts, strict=True)
        ]
        counts = [layout.leading[0] if layout.leading else 1 for layout in layouts]
        limits = np.repeat([layout.limits for layout in layouts], counts, axis=0)
        self._low, self._high, self._defaults = limits.swapaxes(0, 1)

    def _at_site(self, name: str, error: SessionError) -> SessionError:
        """Return a session's failure with its site's name."""
        self.ended_well = self.of_site[name].ended_well
        return SessionError(f"at the site {name!r}, {error}")

    def _from_each(self, read: Callable[[Session], Any]) -> list[Any]:
        found = []
        for name, session in self.of_site.items():
            try:
                found.append(read(session))
            except SessionError as error:
                raise self._at_site(name, error) from None
        return found

    def _split_action(self, action: Array) -> list[Array]:
        if self._acts_by_changes:  # a held-out site may allow less than the others
            action = np.clip(self._defaults + action, self._low, self._high)
        return [action[place] for place in self._places]

    def _naming_site(self, name: str, steps: Any) -> Generator[None, None, Any]:
        try:
            return (yield from steps)
        except SessionError as error:
            raise self._at_site(name, error) from None

    def _interleave(self, work: Sequence[Any]) -> Generator[None, None, list[Any]]:
        """Take turns at each site's generator, and return their results."""
        pairs = zip(self.of_site, work, strict=True)
        return in_turn(self._naming_site(name, steps) for name, steps in pairs)

    def begin(self, start: Start) -> None:
        self._from_each(lambda session: session.begin(start))

    def set_parameters(self, action: Array) -> None:
        for session, own in zip(self.of_site.values(), self._split_action(action), strict=True):
            session.set_parameters(own)

    def spin_up(self, action: Array, steps: int) -> Iterator[None]:
        pairs = zip(self.of_site.values(), self._split_action(action), strict=True)
        yield from self._interleave([session.spin_up(own, steps) for session, own in pairs])

    def total_over(self, steps: int) -> Generator[None, None, Array]:
        work = [session.total_over(steps) for session in self.of_site.values()]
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
        restarts = [session.restart for session in self.of_site.values() if session.restart]
        files = {
            f"{number}/{name}": contents
            for number, restart in enumerate(restarts)
            for name, contents in restart.files.items()
        }
        return Restart(restarts[0].step, files) if restarts else None

    @property
    def seconds(self) -> float:
        return max(session.seconds for session in self.of_site.values())

    @property
    def took_extra_steps(self) -> bool:
        return any(session.took_extra_steps for session in self.of_site.values())

    def close(self) -> None:
        for session in self.of_site.values():
            session.close()
