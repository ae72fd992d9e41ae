"""`across_sites`, which joins the problems of several sites or years into one."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from rain.problems.problem import Problem, SiteList
from rain.support.errors import RainError, unknown_name_error

# The attributes on which all the sites must agree.
_SHARED = ("episode_steps", "substeps", "spin_up", "continues", "reward", "scenarios", "keep")


def _has_scales(problem: Problem) -> list[bool]:
    return [quantity.scale is not None for quantity in problem.variables.scored]


def _kind_of_weights(problem: Problem) -> str | None:
    """Return any word such as "area", which gives weights in units of its own."""
    is_a_word = isinstance(problem.weights, str) and problem.weights.isalpha()
    return problem.weights if is_a_word else None


def _have_own_defaults(problems: Iterable[Problem]) -> bool:
    limits = [[each.limits.tolist() for each in problem.parameters] for problem in problems]
    return any(each != limits[0] for each in limits)


def _require_alike(name: str, problem: Problem, first: Problem) -> None:
    """Raise unless a site can run side by side with the first site, under one policy."""
    if problem.sites or problem.hindcast:
        raise RainError(
            f"The site {name!r} has hindcasts or sites of its own, which rain.across_sites cannot "
            "join. Give each site as a plain problem, with no 'hindcast'."
        )
    if problem.target is None:
        raise RainError(f"The site {name!r} has no 'target'. Give each one its own.")
    different = [key for key in _SHARED if getattr(problem, key) != getattr(first, key)]
    if type(problem) is not type(first) or _has_scales(problem) != _has_scales(first):
        different.append("kind, or in which of its quantities have a scale")
    if _kind_of_weights(problem) != _kind_of_weights(first):
        different.append("kind of weights")
    if different:
        raise RainError(
            f"The site {name!r} differs from the first in its {different[0]}. Sites may differ in "
            "their model, files, options, target, weights, scales, defaults, clock and hold_out."
        )


def _site_names(key: str, given: Sequence[str], known: Iterable[str]) -> frozenset[str]:
    """Return the sites that an argument names."""
    if not isinstance(given, Iterable):
        raise RainError(f"'{key}' must list the names of sites, as ['2005'].")
    names = frozenset([given] if isinstance(given, str) else map(str, given))
    if unknown := names.difference(known):
        raise unknown_name_error(f"site in '{key}'", min(unknown), known)
    return names


def across_sites(
    problems: Mapping[str, Problem], hold_out: Sequence[str] = (), validate: Sequence[str] = ()
) -> Problem:
    """Join several sites or years into one problem, with one policy for all of them.

    Each episode runs all the sites side by side. They become the points of a local problem, so the
    policy sees one site at a time, and is exported as it would be for a single site.

    The sites may differ in their model or command, files, options, `target`, `weights`, `clock` and
    `hold_out`, and in the `scale` of each scored quantity. They must agree in their quantities,
    parameters, `episode_steps`, `substeps`, `spin_up`, `reward`, `scenarios` and `keep`, and in
    whether they are continuing. Each site needs a target on its own model's grid, and none may use
    `hindcast`. Weights count across the sites, so a site with `weights=10` counts as ten.

    If the parameters' defaults or bounds differ, the policy and the best constant give a *change*
    to each site's own default, which is called `albedo_change` for a parameter `albedo`. Its bounds
    are those that suit all the trained sites.

    Args:
        problems: A dict of two or more sites by name. The values are all `Problem` or all
            `Program`.
        hold_out: The names of the sites that training does not run. `rain evaluate` measures
            the skill at these sites separately. At least one site must be left to train on. By
            default no site is held out.
        validate: The names of the trained sites to which the algorithm `auto` does not fit its
            policies, and on which it chooses between them. By default it takes every third.

    Returns:
        A problem of the same class as the sites, to give as `env`.

    Raises:
        RainError: If the sites do not agree, or if `hold_out` names an unknown site or all of them.

    Example:
        Train a snow model on four winters, and measure its skill on a fifth.

        >>> import rain
        >>> def winter(year):
        ...     return rain.Program(
        ...         command=["./snow"],
        ...         parameters=[rain.Parameter("albedo", low=0.5, high=0.95, default=0.8)],
        ...         target=f"depth_{year}.nc",
        ...         episode_steps=180,
        ...         inputs={"met.txt": f"met_{year}.txt"},
        ...     )
        >>> winters = {str(year): winter(year) for year in range(2001, 2006)}
        >>> problem = rain.across_sites(winters, hold_out=["2005"])
    """
    is_named = isinstance(problems, Mapping) and all(
        isinstance(each, Problem) for each in problems.values()
    )
    if not is_named or len(problems) < 2:
        raise RainError(
            "rain.across_sites takes two or more problems by name, as {'a': problem, 'b': other}."
        )
    named = {str(name): problem for name, problem in problems.items()}
    held_out = _site_names("hold_out", hold_out, named)
    if len(held_out) == len(named):
        raise RainError("'hold_out' names every site, so there would be none to train on.")
    validated = _site_names("validate", validate, named)
    if validated & held_out or len(validated | held_out) == len(named):
        raise RainError("'validate' must name some of the sites that are not held out, not all.")
    first = next(iter(named.values()))
    for name, problem in named.items():
        _require_alike(name, problem, first)
    have_own_defaults = _have_own_defaults(named.values())
    if have_own_defaults and any(each.log for each in first.parameters):
        raise RainError(
            "Sites with defaults of their own share a change to them, which cannot have log=True. "
            "Make the logarithm itself the parameter."
        )
    return replace(first, sites=SiteList(named, held_out, have_own_defaults, validated))
