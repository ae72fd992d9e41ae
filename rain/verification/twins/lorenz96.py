"""Lorenz-96 closures, judged by their forecasts and by their climate at two forcings."""

from collections.abc import Mapping
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

from rain.models import lorenz96 as model
from rain.models.lorenz96_truth import truth
from rain.problems.starts import HELD_OUT
from rain.support.arrays import Array
from rain.verification.twins import Assessment, Closure, Outcome

UNSEEN_FORCING = 28.0
FORECASTS, LEAD_STEPS = 500, 100
CLIMATE_TIME = 1600  # time units
BINS = np.arange(-30, 40.25, 0.5)
_MEMBERS, _SPIN_UP_STEPS = 40, 500  # the climate's time is shared among runs made side by side
ARNOLDS_CUBIC = Polynomial([0.341, 1.30, -0.0136, -0.00235])  # Arnold, Moroz and Palmer (2013)


@cache
def separate_truth(forcing: float) -> Array:
    """Return X and the coupling term from a run that shares nothing with training's."""
    return truth(forcing, CLIMATE_TIME, seed=1)


def free_run(closure: Closure, x: Array, steps: int, forcing: float) -> Array:
    """Return X as (step, member, k), after each step."""
    states = np.empty((steps, *x.shape))
    for state in states:
        u = closure(x[..., model.NEIGHBOURS])[..., 0].clip(
            -model.LARGEST_ACTION, model.LARGEST_ACTION
        )
        state[:] = x = model.advance(x, u, forcing)
    return states


def histogram(x: Array) -> Array:
    """Return the share of the values in each bin. Those beyond the ends count in the end bins."""
    return np.histogram(x.clip(BINS[0], BINS[-1]), BINS)[0] / x.size


def hellinger(p: Array, q: Array) -> float:
    """Return the distance between two histograms, from 0 to 1."""
    return float(np.sqrt(((np.sqrt(p) - np.sqrt(q)) ** 2).sum() / 2))


@np.errstate(all="ignore")
def outcome(closure: Closure) -> Outcome:
    """Judge one closure."""
    x = separate_truth(model.FORCING)[0]
    starts = np.linspace(0, len(x) - LEAD_STEPS - 1, FORECASTS).astype(int)
    later = x[starts + np.arange(1, LEAD_STEPS + 1)[:, None]]
    errors = free_run(closure, x[starts], LEAD_STEPS, model.FORCING) - later
    curves = {"forecast": np.nan_to_num(np.sqrt((errors**2).mean((1, 2))), nan=np.inf)}
    scores = {"RMSE at 0.5": curves["forecast"][49], "RMSE at 1.0": curves["forecast"][99]}
    for forcing in (model.FORCING, UNSEEN_FORCING):
        x, name = separate_truth(forcing)[0], f"Climate at F = {forcing:g}"
        steps = len(x) // _MEMBERS
        states = free_run(closure, x[::steps], _SPIN_UP_STEPS + steps, forcing)[_SPIN_UP_STEPS:]
        curves[name] = histogram(states)
        scores[name] = (
            hellinger(curves[name], histogram(x)) if np.isfinite(states).all() else np.inf
        )
    return Outcome(scores, curves)


@cache
def conventional_closures() -> dict[str, Closure]:
    """Fit, on training's record, the U that would have made each step exact."""
    record = model.problem().target
    x = record[: len(record) - int(HELD_OUT * len(record))]
    exact = np.zeros_like(x[:-1])
    for _ in range(6):  # each pass leaves about a tenth of the error
        exact += (model.advance(x[:-1], exact, model.FORCING) - x[1:]) / model.STEP
    inputs, exact = x[:-1, model.NEIGHBOURS].reshape(-1, 5), exact.ravel()
    linear = np.linalg.lstsq(np.c_[inputs, np.ones(len(inputs))], exact)[0]
    quartic = Polynomial.fit(inputs[:, 2], exact, 4)
    return {
        "No closure": lambda seen: 0 * seen[..., :1],
        "Constant": lambda seen: 0 * seen[..., :1] + exact.mean(),
        "Linear in five inputs": lambda seen: seen @ linear[:5, None] + linear[5],
        "Arnold's cubic": lambda seen: ARNOLDS_CUBIC(seen[..., 2:3]),
        "Refitted quartic": lambda seen: quartic(seen[..., 2:3]),
    }


@cache
def _conventional() -> dict[str, Outcome]:
    return {name: outcome(closure) for name, closure in conventional_closures().items()}


def assess(agents: Mapping[int, Closure]) -> Assessment:
    """Judge each seed's policy, and the conventional closures."""
    forcings = model.FORCING, UNSEEN_FORCING
    climates = {f"Climate at F = {f:g}": histogram(separate_truth(f)[0]) for f in forcings}
    found = {seed: outcome(policy) for seed, policy in agents.items()}
    x, coupling = separate_truth(model.FORCING)[:, ::40]
    true = x[:, model.NEIGHBOURS].reshape(-1, 5), coupling.reshape(-1, 1)
    return Assessment(found, _conventional(), Outcome({}, climates), np.mean, true)


def true_mean_state(forcing: float = model.FORCING) -> float:
    """Return the truth's mean X."""
    return float(separate_truth(float(forcing))[0].mean())
