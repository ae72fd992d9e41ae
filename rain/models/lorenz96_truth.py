r"""The two-scale system of Lorenz (1996), which is the truth that Lorenz96-v0 is trained on.

Each of :math:`K = 8` slow variables :math:`X_k` is coupled to a block of :math:`J = 32` fast
variables :math:`Y_j`. Both kinds lie on a ring, and are dimensionless.

.. math::

    \frac{dX_k}{dt} &= -X_{k-1} (X_{k-2} - X_{k+1}) - X_k + F
        - \frac{h c}{b} \sum_{j \in \text{block } k} Y_j \\
    \frac{dY_j}{dt} &= -c b Y_{j+1} (Y_{j+2} - Y_{j-1}) - c Y_j
        + \frac{h c}{b} X_{\text{block of } j}

The constants are :math:`h = 1` and :math:`b = c = 10`. The system is integrated by fourth-order
Runge-Kutta, in steps of 0.001 time units.
"""

import numpy as np

from rain.support.arrays import Array
from rain.support.stored_arrays import cached_array

K = 8  # slow variables
J = 32  # fast variables for each slow one
H = 1.0  # the strength of the coupling
B = 10.0  # the amplitude of the slow variables, relative to the fast ones
C = 10.0  # the speed of the fast variables, relative to the slow ones
STEP = 0.001  # time units
STEPS_BETWEEN_RECORDS = 10
_SPIN_UP_RECORDS = 1000


def tendency(state: Array, forcing: float) -> Array:
    """Return d/dt of a state that holds X and then Y. The loops are for numba to compile."""
    x = state[:K]
    y = state[K:]
    count = K * J
    rate = np.empty_like(state)
    for k in range(K):
        advection = -x[(k - 1) % K] * (x[(k - 2) % K] - x[(k + 1) % K])
        coupling = H * C / B * y[k * J : (k + 1) * J].sum()
        rate[k] = advection - x[k] + forcing - coupling
    for j in range(count):
        advection = -C * B * y[(j + 1) % count] * (y[(j + 2) % count] - y[(j - 1) % count])
        rate[K + j] = advection - C * y[j] + H * C / B * x[j // J]
    return rate


def _integrate(forcing: float, records: int, seed: int) -> Array:
    """Run the system from a random state, and return what follows the spin-up, as `truth` does."""
    import numba

    rate = numba.njit(tendency)

    @numba.njit
    def advance(state: Array, forcing: float) -> Array:
        for _ in range(STEPS_BETWEEN_RECORDS):
            k1 = rate(state, forcing)
            k2 = rate(state + STEP / 2 * k1, forcing)
            k3 = rate(state + STEP / 2 * k2, forcing)
            k4 = rate(state + STEP * k3, forcing)
            state = state + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return state

    initial_spread = np.repeat([1.0, 0.1], [K, K * J])  # of X, and then of Y
    state = np.random.default_rng(seed).normal(size=K + K * J) * initial_spread
    history = np.empty((_SPIN_UP_RECORDS + records, 2, K))
    for x, coupling in history:
        state = advance(state, forcing)
        x[:] = state[:K]
        coupling[:] = H * C / B * state[K:].reshape(K, J).sum(1)
    return history[_SPIN_UP_RECORDS:].swapaxes(0, 1)


def truth(forcing: float, time_units: int, seed: int) -> Array:
    """Return a run of the two-scale system, which is computed once and then read from the cache.

    Returns:
        An array of shape (2, time, K), with a record every 0.01 time units. It holds X, and then
        the coupling term that a perfect policy would give as U.
    """
    records = round(time_units / (STEP * STEPS_BETWEEN_RECORDS))
    return cached_array(_integrate, float(forcing), records, seed)
