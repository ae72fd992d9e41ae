"""Fit a short polynomial to a policy, at the states that the policy meets.

For each action, the candidate terms are the products of up to three of the inputs that matter most.
They are chosen one at a time, and their coefficients are then fitted by least squares.
"""

from itertools import combinations_with_replacement

import numpy as np

from rain.policies.formula import Formula, Scaling, Term
from rain.policies.influence import influences, leading
from rain.policies.policy import Policy
from rain.support.arrays import Array

USUAL_TERMS = 8
MOST_TERMS = 50
_HIGHEST_DEGREE = 3
_MOST_INPUTS = 10  # for one action
_MOST_STATES = 20_000
#: Numbers are rounded to this many significant digits, so what is printed is the formula itself.
_DIGITS = 4
# A term is added only if it explains more than both of these.
_LEAST_SHARE_OF_VARIANCE = 1e-3
_LEAST_SHARE_OF_RANGE = 1e-4  # of the action's bounds, as a root-mean-square change
#: A term must gain this much more for each factor, so that the plainer of two alike is taken.
_COST_OF_A_FACTOR = 1.02
#: A candidate adds nothing if the chosen terms explain all but this share of its sum of squares.
_COLLINEAR = 1e-8


def _rounded(value: float, magnitude: float) -> float:
    """Round a value to the last decimal place that a number of the given magnitude would keep."""
    leading_place = int(np.floor(np.log10(magnitude or 1.0)))
    return round(float(value), _DIGITS - 1 - leading_place)


def _scaling(values: Array) -> Scaling:
    """Return the scaling of an input, from its values at the sampled states."""
    spread = float(values.std()) or 1.0
    return Scaling(
        least=_rounded(values.min(), spread),
        most=_rounded(values.max(), spread),
        centre=_rounded(values.mean(), spread),
        spread=_rounded(spread, spread),
    )


def _forward_selection(
    candidates: Array, degrees: Array, action: Array, most_terms: int, least_rms: float
) -> list[int]:
    """Choose terms one at a time, taking at each turn the one that most lowers the squared error.

    Args:
        candidates: The value of each candidate term, as (state, candidate).
        degrees: The number of factors in each candidate.
        action: The policy's action at each state.
        most_terms: The most terms to choose.
        least_rms: The smallest change in the action that is worth a term, in the action's units.

    Returns:
        The indices of the chosen candidates.
    """
    # Both are kept orthogonal to the constant and to the terms chosen so far (Gram-Schmidt).
    remainders = candidates - candidates.mean(0)
    error = action - action.mean()
    first_squares = (remainders * remainders).sum(0)
    least_gain = max(_LEAST_SHARE_OF_VARIANCE * (error @ error), len(error) * least_rms**2)
    chosen: list[int] = []
    while len(chosen) < most_terms:
        squares = np.einsum("ij,ij->j", remainders, remainders)
        is_new = squares > _COLLINEAR * first_squares
        # A candidate's gain is the fall in the sum of squared errors if it were added.
        gains = np.where(is_new, (error @ remainders) ** 2 / np.where(is_new, squares, 1.0), 0.0)
        best = int((gains / _COST_OF_A_FACTOR**degrees).argmax())
        if gains[best] <= least_gain:
            break
        chosen.append(best)
        direction = remainders[:, best] / np.sqrt(squares[best])
        error = error - direction * (direction @ error)
        remainders = remainders - np.outer(direction, direction @ remainders)
    return chosen


def _candidate_products(scaled: Array, inputs: list[int]) -> list[tuple[int, ...]]:
    """Return the factors of every product of some inputs, up to the highest degree."""
    # An input with only two values, such as a land mask, gains nothing from being squared.
    switches = [index for index in inputs if len(np.unique(scaled[:, index])) <= 2]
    products = []
    for degree in range(1, _HIGHEST_DEGREE + 1):
        for factors in combinations_with_replacement(sorted(inputs), degree):
            if all(factors.count(switch) <= 1 for switch in switches):
                products.append(factors)
    return products


def _fit_terms(
    scaled: Array, inputs: list[int], action: Array, most_terms: int, action_range: float
) -> tuple[Term, ...]:
    """Return the terms of one action's polynomial, with the constant first.

    Args:
        scaled: The scaled inputs, as (state, input).
        inputs: The indices of the inputs that the terms may use.
        action: The policy's action at each state.
        most_terms: The most terms, besides the constant.
        action_range: The distance between the action's bounds.
    """
    products = _candidate_products(scaled, inputs)
    candidates = np.stack([scaled[:, factors].prod(1) for factors in products], 1)
    degrees = np.array([len(factors) for factors in products])
    least_rms = _LEAST_SHARE_OF_RANGE * action_range
    chosen = _forward_selection(candidates, degrees, action, most_terms, least_rms)
    columns = np.column_stack([np.ones(len(scaled)), candidates[:, chosen]])
    constant, *coefficients = np.linalg.lstsq(columns, action, rcond=None)[0]
    terms = [Term(_rounded(constant, action_range / 10), ())]
    for coefficient, index in zip(coefficients, chosen, strict=True):
        terms.append(Term(_rounded(coefficient, abs(coefficient)), products[index]))
    return tuple(terms)


def _sample(states: Array, seed: int) -> Array:
    """Return at most `_MOST_STATES` of the states, drawn at random."""
    order = np.random.default_rng(seed).permutation(len(states))
    return states[order[:_MOST_STATES]]


def distilled(policy: Policy, seen: Array, most_terms: int = USUAL_TERMS) -> Formula:
    """Return a formula that follows a policy.

    Args:
        policy: The policy of one seed.
        seen: Observations that the policy has met, as (state, input).
        most_terms: The most terms for each action, besides its constant.
    """
    states = _sample(seen, seed=0)
    scalings = [_scaling(values) for values in states.T]
    least, most, centre, spread = np.array(scalings).T
    scaled = (states.clip(least, most) - centre) / spread
    actions = policy(states)
    influence = influences(policy, states)

    polynomials = []
    used_inputs: set[int] = set()
    for index, variable in enumerate(policy.actions):
        inputs = leading(influence[index], _MOST_INPUTS)
        action_range = variable.high - variable.low
        terms = _fit_terms(scaled, inputs, actions[:, index], most_terms, action_range)
        polynomials.append(terms)
        for term in terms:
            used_inputs.update(term.factors)
    used_scalings = {index: scalings[index] for index in sorted(used_inputs)}
    return Formula(used_scalings, tuple(polynomials), policy.observations, policy.actions)


def explained_variance(formula: Formula, policy: Policy, seen: Array) -> Array:
    """Return the share of each action's variance that a formula follows, or NaN if it is constant.

    `seen` holds observations that the policy has met, as (state, input).
    """
    states = _sample(seen, seed=1)
    actions = policy(states)
    variance = actions.var(0)
    mean_squared_error = ((formula(states) - actions) ** 2).mean(0)
    return 1 - mean_squared_error / np.where(variance > 0, variance, np.nan)
