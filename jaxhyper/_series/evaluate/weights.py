"""The weights with which a few neighbours in a table of values give the value between them.

They need not give a wave exactly, only times a factor that is the same wherever the point lies: its
damping. Frequencies are in radians for each cell of the table.
"""

import functools

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy.special import factorial

# By bytes of the real type and by taps, the highest frequency that is kept to 4e-7 or 1e-14. That
# is what rounding a point costs at degree 3 or 50. Lower frequencies are kept to a few eps.
BANDS = {4: {4: 0.18, 6: 0.9}, 8: {6: 0.05, 8: 0.25, 10: 0.6, 12: 0.99}}
# Past this frequency, to undo the damping would magnify rounding.
MAX_FREQUENCY = np.pi / 2
# Frequencies below this share of the band count most in the fit, as they hold most of a series.
LOW_FREQUENCY = 0.06
# Many weights fit equally well. This picks the smallest, which round least.
RIDGE = 1e-15
# The places in a cell, from its centre, at which weights are fitted and tested.
PLACES = chebyshev.chebpts1(14) / 2
# The terms of the damping's Taylor series that give it to rounding.
DAMPING_TERMS = 20


def _distances(taps: int) -> np.ndarray:
    """From each place to each tap."""
    return np.arange(taps) - (taps - 1) / 2 - PLACES[:, None]


@functools.cache
def polynomials(taps: int, itemsize: int) -> np.ndarray:
    """Entry (j, p) is the coefficient of zᵖ in the weight of tap j, z cells from a cell's centre.

    The weighted sum of a wave, over the wave itself, should equal its own mean over the places.
    That is linear in the weights, and so a problem of least squares.
    """
    shares = np.sin(np.linspace(0, np.pi / 2, taps))[:, None, None]
    waves = np.exp(1j * BANDS[itemsize][taps] * shares * _distances(taps))
    powers = np.vander(2 * PLACES, taps, increasing=True)
    sums = (waves[..., None] * powers[:, None]).reshape(taps, len(PLACES), -1)
    spread = (sums - sums.real.mean(1, keepdims=True)) / (1 + shares / LOW_FREQUENCY)
    # The first equation keeps a constant as it is.
    system = np.vstack([sums[0].real.mean(0), *spread.real, *spread.imag, RIDGE * np.eye(taps**2)])
    target, weights = np.eye(1, len(system))[0], np.zeros(taps**2)
    for _ in range(2):
        weights += np.linalg.lstsq(system, target - system @ weights, rcond=0)[0]
    return weights.reshape(taps, taps) * 2.0 ** np.arange(taps)


def _at_places(taps: int, itemsize: int) -> np.ndarray:
    return polynomial.polyval(PLACES, polynomials(taps, itemsize).T).T


def damping(taps: int, itemsize: int, frequencies: np.ndarray) -> np.ndarray:
    """The factor by which the weighted sum scales each wave."""
    k = np.arange(DAMPING_TERMS)[:, None, None]
    terms = _at_places(taps, itemsize) * (-(_distances(taps) ** 2)) ** k / factorial(2 * k)
    return polynomial.polyval(frequencies**2, terms.sum(2).mean(1))


@functools.cache
def _error_curve(taps: int, itemsize: int) -> tuple[np.ndarray, np.ndarray]:
    frequencies = np.geomspace(BANDS[itemsize][taps] / 100, MAX_FREQUENCY, 100)
    waves = np.exp(1j * frequencies[:, None, None] * _distances(taps))
    sums = (waves * _at_places(taps, itemsize)).sum(2)
    return frequencies, abs(sums / damping(taps, itemsize, frequencies)[:, None] - 1).max(1)


def error(taps: int, itemsize: int, frequencies: np.ndarray) -> np.ndarray:
    """The largest error in each wave, once its damping is undone."""
    return np.interp(frequencies, *_error_curve(taps, itemsize))
