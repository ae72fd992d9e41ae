"""Sea-ice closures, judged by the climate that they settle in and by how much it warms."""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from rain.models import ice_albedo as model
from rain.support.arrays import Array
from rain.verification.twins import Assessment, Closure, Outcome

FORCING = 4.0  # W/m2
AREA = np.cos(np.deg2rad(model.LATITUDES)) / np.cos(np.deg2rad(model.LATITUDES)).sum()
ERROR, WARMING = "Error, K", "Warming, K"


def last_year(albedo: Callable[[Array], Array], forcing: float = 0.0, members: int = 1) -> Array:
    """Run freely from the reference's end, and return the last year as (step, member, latitude)."""
    celsius, states = np.tile(model.reference_year()[0], (members, 1)), []
    for step in range(model.FREE_YEARS * model.YEAR):
        states.append(celsius := model.advance(celsius, albedo(celsius), step, forcing))
    return np.roll(states[-model.YEAR :], 1, 0)


def outcome(closure: Closure) -> Outcome:
    """Judge one closure."""
    now, warmer = (
        last_year(lambda t: closure(t[..., None])[..., 0].clip(*model.BOUNDS), forcing)[:, 0]
        for forcing in (0.0, FORCING)
    )
    error, warming = now - model.reference_year(), (warmer - now).mean(0)
    scores = {ERROR: float(np.sqrt((error**2).mean(0) @ AREA)), WARMING: float(warming @ AREA)}
    return Outcome(scores, {"error": np.sqrt((error**2).mean(0)), "warming": warming})


def _best_fixed(patterns: Array) -> Array:
    """Return the best sum of (pattern, latitude) albedos. The model is linear, so it is exact."""
    from scipy.optimize import lsq_linear

    held = np.vstack([np.zeros_like(patterns[0]), patterns])
    years = last_year(lambda _: held, members=len(held)) * np.sqrt(AREA)
    responses = (years[:, 1:] - years[:, :1]).swapaxes(1, 2).reshape(-1, len(patterns))
    wanted = (model.reference_year() * np.sqrt(AREA) - years[:, 0]).ravel()
    return lsq_linear(responses, wanted, model.BOUNDS, "bvls").x @ patterns


def _best_step() -> tuple[float, float]:
    """Fit an ice line and an albedo to the errors of single steps, which is all the agent has."""
    year, best = model.reference_year(), (np.inf, 0.0, 0.0)

    def stepped(albedo: Array) -> Array:
        return np.array(
            [model.advance(*each, step) for step, each in enumerate(zip(year, albedo, strict=True))]
        )

    without = stepped(np.zeros_like(year))
    missing = (np.roll(year, -1, 0) - without) * np.sqrt(AREA)
    for line in np.arange(-20, 0, 0.25):
        effect = (stepped(1.0 * (year < line)) - without) * np.sqrt(AREA)
        albedo = (effect * missing).sum() / (effect**2).sum()
        best = min(best, (((missing - albedo * effect) ** 2).sum(), line, albedo))
    return best[1:]


@cache
def conventional_closures() -> dict[str, Closure]:
    """Return closures that are fitted to the reference year."""
    size = len(model.LATITUDES)
    uniform, profile = _best_fixed(np.ones((1, size))), _best_fixed(np.eye(size))
    line, albedo = _best_step()
    return {
        "No closure": lambda seen: 0 * seen,
        "Constant": lambda seen: 0 * seen + uniform[:, None],
        "Fixed albedo by latitude": lambda seen: 0 * seen + profile[:, None],
        "Fitted step in temperature": lambda seen: albedo * (seen < line),
    }


@cache
def _conventional() -> dict[str, Outcome]:
    return {name: outcome(closure) for name, closure in conventional_closures().items()}


def assess(agents: Mapping[int, Closure]) -> Assessment:
    """Judge each seed's policy, and the conventional closures."""
    exact = outcome(lambda seen: model.true_extra_albedo(seen[..., 0])[..., None])
    truth = Outcome({WARMING: exact.scores[WARMING]}, exact.curves)
    found = {seed: outcome(policy) for seed, policy in agents.items()}
    year = model.reference_year()
    true = year.reshape(-1, 1), model.true_extra_albedo(year).reshape(-1, 1)
    return Assessment(found, _conventional(), truth, np.median, true)


def true_mean_state(forcing: float = 0.0) -> float:
    """Return the truth's global mean temperature, in degC."""
    return float(last_year(model.true_extra_albedo, forcing).mean((0, 1)) @ AREA)
