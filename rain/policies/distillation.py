"""Fit a formula to a policy, at the states that the policy meets."""

from itertools import combinations_with_replacement

import numpy as np

from rain.policies.formula import Formula, Scaling, Term
from rain.policies.influence import influences, leading
from rain.policies.policy import Policy
from rain.support.arrays import Array

USUAL_TERMS = 8
MOST_TERMS = 50
_DEGREE = 3
_MOST_INPUTS = 10  # for one action
_MOST_STATES = 20_000
_DIGITS = 4  # that are kept, so that what is printed is the formula itself
_WORTH_A_TERM = 1e-3  # of the action's variance
_NEGLIGIBLE = 1e-4  # of an action's range
#: A term must gain this much more for each factor, so that the plainer of two alike is taken.
_PREFERENCE = 1.02


def _rounded(value: float, size: float) -> float:
    """Round to the decimal place that gives a number of some size its significant digits."""
    return round(float(value), _DIGITS - 1 - int(np.floor(np.log10(size or 1.0))))


def _scaling(values: Array) -> Scaling:
    spread = float(values.std()) or 1.0
    numbers = values.min(), values.max(), values.mean(), spread
    return Scaling(*(_rounded(each, spread) for each in numbers))


def _chosen(candidates: Array, degrees: Array, wanted: Array, most: int, least: float) -> list[int]:
    """Add, one at a time, the column that most lowers the squared error (forward selection)."""
    left = candidates - candidates.mean(0)  # what each adds to those that are chosen
    error = wanted - wanted.mean()
    whole_sizes = (left * left).sum(0)
    least_gain = max(_WORTH_A_TERM * (error @ error), len(error) * least**2)
    chosen: list[int] = []
    while len(chosen) < most:
        sizes = np.einsum("ij,ij->j", left, left)
        is_new = sizes > 1e-8 * whole_sizes
        gains = np.where(is_new, (error @ left) ** 2 / np.where(is_new, sizes, 1.0), 0.0)
        best = int((gains / _PREFERENCE**degrees).argmax())
        if gains[best] <= least_gain:
            break
        chosen.append(best)
        direction = left[:, best] / np.sqrt(sizes[best])
        error = error - direction * (direction @ error)
        left = left - np.outer(direction, direction @ left)
    return chosen


def _terms(
    scaled: Array, inputs: list[int], wanted: Array, most: int, span: float
) -> tuple[Term, ...]:
    switches = [place for place in inputs if len(np.unique(scaled[:, place])) <= 2]
    products = [
        factors
        for degree in range(1, _DEGREE + 1)
        for factors in combinations_with_replacement(sorted(inputs), degree)
        if all(factors.count(place) <= 1 for place in switches)  # a power of one adds nothing
    ]
    candidates = np.stack([scaled[:, factors].prod(1) for factors in products], 1)
    degrees = np.array([len(factors) for factors in products])
    chosen = _chosen(candidates, degrees, wanted, most, _NEGLIGIBLE * span)
    columns = np.column_stack([np.ones(len(scaled)), candidates[:, chosen]])
    constant, *coefficients = np.linalg.lstsq(columns, wanted, rcond=None)[0]
    return (
        Term(_rounded(constant, span / 10), ()),
        *(
            Term(_rounded(coefficient, abs(coefficient)), products[index])
            for coefficient, index in zip(coefficients, chosen, strict=True)
        ),
    )


def _some(seen: Array, seed: int) -> Array:
    return seen[np.random.default_rng(seed).permutation(len(seen))[:_MOST_STATES]]


def distilled(policy: Policy, seen: Array, most_terms: int = USUAL_TERMS) -> Formula:
    """Return a formula for a policy at some (sample, input) states."""
    states = _some(seen, 0)
    scalings = [_scaling(values) for values in states.T]
    least, most, centre, spread = np.array(scalings).T
    scaled = (states.clip(least, most) - centre) / spread
    each_action = zip(policy.actions, policy(states).T, influences(policy, states), strict=True)
    terms = tuple(
        _terms(scaled, leading(influence, _MOST_INPUTS), wanted, most_terms, v.high - v.low)
        for v, wanted, influence in each_action
    )
    used = sorted({place for each in terms for term in each for place in term.factors})
    return Formula({n: scalings[n] for n in used}, terms, policy.observations, policy.actions)


def explained_variance(formula: Formula, policy: Policy, seen: Array) -> Array:
    """Return the share of each action's variance that a formula follows; NaN if it has none."""
    states = _some(seen, 1)
    wanted = policy(states)
    variance = wanted.var(0)
    return 1 - ((formula(states) - wanted) ** 2).mean(0) / np.where(variance > 0, variance, np.nan)
