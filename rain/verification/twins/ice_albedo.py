"""Sea-ice closures, judged by the climate that they settle in and by how much it warms."""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from rain.models import ice_albedo as model
from rain.support.arrays import Array
from rain.verification.twins import Assessment, Closure, Outcome

FORCING = 4.0  # W/m2, about that of doubled CO2
#: Each latitude's share of the globe's area.
AREA = np.cos(np.deg2rad(model.LATITUDES)) / np.cos(np.deg2rad(model.LATITUDES)).sum()
ERROR = "Error, K"
WARMING = "Warming, K"
_ICE_LINES = np.arange(-20, 0, 0.25)  # degC, the temperatures tried for the edge of the ice


def last_year(albedo: Callable[[Array], Array], forcing: float = 0.0, members: int = 1) -> Array:
    """Run freely from the reference climate, and return the last year's temperatures.

    Args:
        albedo: Takes (member, latitude) temperatures in degC, and returns the albedo to add.
        forcing: The radiative forcing, in W/m2.
        members: The number of runs to make side by side.

    Returns:
        The temperatures before each step, in degC, as (step, member, latitude).
    """
    celsius = np.tile(model.reference_year()[0], (members, 1))
    states = []
    for step in range(model.FREE_YEARS * model.YEAR):
        celsius = model.advance(celsius, albedo(celsius), step, forcing)
        states.append(celsius)
    return np.roll(states[-model.YEAR :], 1, 0)


def outcome(closure: Closure) -> Outcome:
    """Score a closure by its RMS error in the reference climate, and its warming under FORCING."""

    def albedo(celsius: Array) -> Array:
        return closure(celsius[..., None])[..., 0].clip(*model.BOUNDS)

    unforced = last_year(albedo)[:, 0]
    forced = last_year(albedo, FORCING)[:, 0]
    squared_error = ((unforced - model.reference_year()) ** 2).mean(0)
    warming = (forced - unforced).mean(0)
    scores = {ERROR: float(np.sqrt(squared_error @ AREA)), WARMING: float(warming @ AREA)}
    return Outcome(scores, {"error": np.sqrt(squared_error), "warming": warming})


def _best_fixed(patterns: Array) -> Array:
    """Return the fixed albedo with the least error, as a sum of some (pattern, latitude) albedos.

    Under a fixed albedo the model is linear, so least squares gives the exact answer.
    """
    from scipy.optimize import lsq_linear

    held = np.vstack([np.zeros_like(patterns[0]), patterns])
    years = last_year(lambda _: held, members=len(held)) * np.sqrt(AREA)
    responses = (years[:, 1:] - years[:, :1]).swapaxes(1, 2).reshape(-1, len(patterns))
    wanted = (model.reference_year() * np.sqrt(AREA) - years[:, 0]).ravel()
    return lsq_linear(responses, wanted, model.BOUNDS, "bvls").x @ patterns


def _best_step() -> tuple[float, float]:
    """Return the ice line in degC, and the albedo below it, that best predict single steps.

    The errors of single steps are all that the policy learns from, so the comparison is fair.
    """
    year = model.reference_year()

    def stepped(albedos: Array) -> Array:
        return np.array([model.advance(year[i], albedos[i], i) for i in range(len(year))])

    without_ice = stepped(np.zeros_like(year))
    missing = (np.roll(year, -1, 0) - without_ice) * np.sqrt(AREA)
    best = np.inf, 0.0, 0.0  # the squared error, the ice line and the albedo
    for line in _ICE_LINES:
        effect = (stepped((year < line).astype(float)) - without_ice) * np.sqrt(AREA)
        albedo = (effect * missing).sum() / (effect**2).sum()
        squared_error = ((missing - albedo * effect) ** 2).sum()
        best = min(best, (squared_error, line, albedo))
    return best[1:]


@cache
def conventional_closures() -> dict[str, Closure]:
    """Return closures that are fitted to the reference year."""
    size = len(model.LATITUDES)
    uniform = _best_fixed(np.ones((1, size)))
    profile = _best_fixed(np.eye(size))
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
    by_seed = {seed: outcome(policy) for seed, policy in agents.items()}
    year = model.reference_year()
    true_function = year.reshape(-1, 1), model.true_extra_albedo(year).reshape(-1, 1)
    return Assessment(by_seed, _conventional(), truth, np.median, true_function)


def true_mean_state(forcing: float = 0.0) -> float:
    """Return the truth's global mean temperature, in degC."""
    return float(last_year(model.true_extra_albedo, forcing).mean((0, 1)) @ AREA)
