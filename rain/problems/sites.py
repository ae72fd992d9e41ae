"""How a user joins several sites or years, each a problem of its own, into one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from rain.problems.problem import Problem, SiteList
from rain.support.errors import RainError, unknown

_SHARED = ("episode_steps", "substeps", "spin_up", "continues", "reward", "scenarios")


def _require_alike(name: str, problem: Problem, first: Problem) -> None:
    if problem.sites or problem.hindcast:
        raise RainError(f"The site {name!r} has hindcasts or sites of its own, which it cannot.")
    if problem.target is None:
        raise RainError(f"The site {name!r} has no 'target'. Give each one its own.")
    different = [key for key in _SHARED if getattr(problem, key) != getattr(first, key)]
    scales = [[each.scale for each in one.variables.scored] for one in (problem, first)]
    if type(problem) is not type(first) or scales[0] != scales[1]:
        different.append("kind, or its 'score'")
    if different:
        raise RainError(
            f"The site {name!r} differs from the first in its {different[0]}. Sites may differ in "
            "their model, files, options, target, weights, clock and hold_out."
        )


def across_sites(problems: Mapping[str, Problem], hold_out: Sequence[str] = ()) -> Problem:
    """Return one problem, in which the same policy acts at several sites or in several years.

    Each episode runs all of them side by side. They become the points of a local problem, so the
    policy sees one site at a time, and is exported as it would be for that site alone.

    Args:
        problems: A `Problem` or a `Program` for each, by name, with its own files and target.
        hold_out: The names of those that earn no reward. Skill is measured on them apart.

    Returns:
        A problem, to give as `env`.

    Example:
        >>> def winter(year):
        ...     return rain.Program(..., inputs={"met.txt": f"met_{year}.txt"}, target=f"{year}.nc")
        >>> rain.across_sites({str(y): winter(y) for y in range(2001, 2006)}, hold_out=["2005"])
    """
    is_named = isinstance(problems, Mapping) and all(
        isinstance(each, Problem) for each in problems.values()
    )
    if not is_named or len(problems) < 2:
        raise RainError(
            "rain.across_sites takes two or more problems by name, as {'a': problem, 'b': other}."
        )
    named = {str(name): problem for name, problem in problems.items()}
    held_out = {str(name) for name in ([hold_out] if isinstance(hold_out, str) else hold_out)}
    for name in sorted(held_out - named.keys()):
        raise unknown("site in 'hold_out'", name, named)
    if len(held_out) == len(named):
        raise RainError("'hold_out' names every site, so there would be none to train on.")
    first = next(iter(named.values()))
    for name, problem in named.items():
        _require_alike(name, problem, first)
    return replace(first, sites=SiteList(named, frozenset(held_out)))
