"""The two-scale system of Lorenz (1996), which Lorenz96-v0's model is a truncation of.

dX[k]/dt = -X[k-1] (X[k-2] - X[k+1]) - X[k] + F - (h c / b) sum(Y[j] for j in block k)
dY[j]/dt = -c b Y[j+1] (Y[j+2] - Y[j-1]) - c Y[j] + (h c / b) X[block of j]
"""

import numpy as np

from rain.support.arrays import Array
from rain.support.stored_arrays import cached_array

K, J = 8, 32
H, B, C = 1.0, 10.0, 10.0
STEP = 0.001  # time units
STEPS_BETWEEN_RECORDS = 10
_SPIN_UP_RECORDS = 1000


def tendency(z: Array, forcing: float) -> Array:
    """Return d/dt of X and Y, joined. It is written in loops for numba."""
    rate, y, count = np.empty_like(z), z[K:], K * J
    for k in range(K):
        coupling = H * C / B * y[k * J : (k + 1) * J].sum()
        rate[k] = -z[(k - 1) % K] * (z[(k - 2) % K] - z[(k + 1) % K]) - z[k] + forcing - coupling
    for j in range(count):
        advection = -C * B * y[(j + 1) % count] * (y[(j + 2) % count] - y[(j - 1) % count])
        rate[K + j] = advection - C * y[j] + H * C / B * z[j // J]
    return rate


def _integrate(forcing: float, records: int, seed: int) -> Array:
    import numba

    rate = numba.njit(tendency)

    @numba.njit
    def advance(z: Array, forcing: float) -> Array:
        for _ in range(STEPS_BETWEEN_RECORDS):
            k1 = rate(z, forcing)
            k2 = rate(z + STEP / 2 * k1, forcing)
            k3 = rate(z + STEP / 2 * k2, forcing)
            z = z + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + rate(z + STEP * k3, forcing))
        return z

    z = np.random.default_rng(seed).normal(size=K + K * J) * np.repeat([1.0, 0.1], [K, K * J])
    found = np.empty((_SPIN_UP_RECORDS + records, K + K))
    for row in found:
        z = advance(z, forcing)
        row[:K], row[K:] = z[:K], H * C / B * z[K:].reshape(K, J).sum(1)
    return found[_SPIN_UP_RECORDS:].reshape(records, 2, K).swapaxes(0, 1)


def truth(forcing: float, time_units: int, seed: int) -> Array:
    """Return X and the coupling term, each as (time, k) at every 0.01. It is made once."""
    records = round(time_units / (STEP * STEPS_BETWEEN_RECORDS))
    return cached_array(_integrate, float(forcing), records, seed)
