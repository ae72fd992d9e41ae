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

UNSEEN_FORCING = 28.0  # a climate that no closure was fitted to
FORECASTS = 500
LEAD_STEPS = 100  # one time unit
CLIMATE_TIME = 1600  # time units
BINS = np.arange(-30, 40.25, 0.5)  # the edges of the histograms of X
_MEMBERS = 40  # runs made side by side, which share the climate's time
_SPIN_UP_STEPS = 500
_INPUTS = 5  # X at a point, and at two neighbours on each side
_CENTRE = 2  # the point's own place among them
_STEPS_BETWEEN_SAMPLES = 40  # of the true function
ARNOLDS_CUBIC = Polynomial([0.341, 1.30, -0.0136, -0.00235])  # Arnold, Moroz and Palmer (2013)


@cache
def separate_truth(forcing: float) -> Array:
    """Return X and the coupling term from a run that shares nothing with training's."""
    return truth(forcing, CLIMATE_TIME, seed=1)


def free_run(closure: Closure, x: Array, steps: int, forcing: float) -> Array:
    """Run from (member, k) values of X, and return X after each step, as (step, member, k)."""
    states = np.empty((steps, *x.shape))
    for step in range(steps):
        u = closure(x[..., model.NEIGHBOURS])[..., 0]
        x = model.advance(x, u.clip(-model.LARGEST_ACTION, model.LARGEST_ACTION), forcing)
        states[step] = x
    return states


def histogram(x: Array) -> Array:
    """Return the share of the values in each bin. Those beyond the ends count in the end bins."""
    return np.histogram(x.clip(BINS[0], BINS[-1]), BINS)[0] / x.size


def hellinger(p: Array, q: Array) -> float:
    """Return the Hellinger distance between two histograms: 0 if equal, and 1 if disjoint."""
    return float(np.sqrt(((np.sqrt(p) - np.sqrt(q)) ** 2).sum() / 2))


def _climate_name(forcing: float) -> str:
    return f"Climate at F = {forcing:g}"


@np.errstate(all="ignore")
def outcome(closure: Closure) -> Outcome:
    """Score a closure by its forecasts' RMS error, and by its histogram of X at each forcing."""
    x = separate_truth(model.FORCING)[0]
    starts = np.linspace(0, len(x) - LEAD_STEPS - 1, FORECASTS).astype(int)
    later = x[starts + np.arange(1, LEAD_STEPS + 1)[:, None]]
    errors = free_run(closure, x[starts], LEAD_STEPS, model.FORCING) - later
    rmse = np.nan_to_num(np.sqrt((errors**2).mean((1, 2))), nan=np.inf)
    curves = {"forecast": rmse}
    scores = {"RMSE at 0.5": rmse[LEAD_STEPS // 2 - 1], "RMSE at 1.0": rmse[LEAD_STEPS - 1]}
    for forcing in (model.FORCING, UNSEEN_FORCING):
        name = _climate_name(forcing)
        x = separate_truth(forcing)[0]
        steps = len(x) // _MEMBERS
        states = free_run(closure, x[::steps], _SPIN_UP_STEPS + steps, forcing)[_SPIN_UP_STEPS:]
        curves[name] = histogram(states)
        blew_up = not np.isfinite(states).all()
        scores[name] = np.inf if blew_up else hellinger(curves[name], histogram(x))
    return Outcome(scores, curves)


@cache
def conventional_closures() -> dict[str, Closure]:
    """Fit closures to the term U that would have made each step of the training record exact."""
    record = model.problem().target
    x = record[: len(record) - int(HELD_OUT * len(record))]
    exact = np.zeros_like(x[:-1])
    for _ in range(6):  # each pass leaves about a tenth of the error
        exact += (model.advance(x[:-1], exact, model.FORCING) - x[1:]) / model.STEP
    inputs = x[:-1, model.NEIGHBOURS].reshape(-1, _INPUTS)
    exact = exact.ravel()
    linear = np.linalg.lstsq(np.c_[inputs, np.ones(len(inputs))], exact)[0]
    quartic = Polynomial.fit(inputs[:, _CENTRE], exact, 4)
    return {
        "No closure": lambda seen: 0 * seen[..., :1],
        "Constant": lambda seen: 0 * seen[..., :1] + exact.mean(),
        "Linear in five inputs": lambda seen: seen @ linear[:_INPUTS, None] + linear[_INPUTS],
        "Arnold's cubic": lambda seen: ARNOLDS_CUBIC(seen[..., _CENTRE, None]),
        "Refitted quartic": lambda seen: quartic(seen[..., _CENTRE, None]),
    }


@cache
def _conventional() -> dict[str, Outcome]:
    return {name: outcome(closure) for name, closure in conventional_closures().items()}


def assess(agents: Mapping[int, Closure]) -> Assessment:
    """Judge each seed's policy, and the conventional closures."""
    climates = {
        _climate_name(forcing): histogram(separate_truth(forcing)[0])
        for forcing in (model.FORCING, UNSEEN_FORCING)
    }
    by_seed = {seed: outcome(policy) for seed, policy in agents.items()}
    x, coupling = separate_truth(model.FORCING)[:, ::_STEPS_BETWEEN_SAMPLES]
    true_function = x[:, model.NEIGHBOURS].reshape(-1, _INPUTS), coupling.reshape(-1, 1)
    return Assessment(by_seed, _conventional(), Outcome({}, climates), np.mean, true_function)


def true_mean_state(forcing: float = model.FORCING) -> float:
    """Return the truth's mean X."""
    return float(separate_truth(float(forcing))[0].mean())
