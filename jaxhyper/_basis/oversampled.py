"""Evaluate a series from a table of values on the circle, at a cost that ignores its degree.

This is a non-uniform FFT. A weighted sum of a few neighbours in an oversampled table gives the
value anywhere, but damps each frequency by a known factor. The table is divided by it beforehand.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import factorial

from jaxhyper._basis.base import Basis
from jaxhyper._core.arrays import real_dtype, scale_rows
from jaxhyper._core.compact import take

# Entries of the table for each half wave of the highest frequency.
OVERSAMPLING = 4
# Neighbours, by bytes of the real type. The error is 3e-7 or 1e-14 at the highest frequency, which
# is less than rounding the point costs there, and about eps at low ones.
TAPS = {4: 6, 8: 12}
# The width of the damping bell that gave the least error, in units of π · taps.
SHAPE = 0.8
# The weights are fitted at this many frequencies: far more than there are taps.
FIT_POINTS = 200
# Frequencies below this, in radians a cell, count most in the fit, as they hold most of a series.
LOW_FREQUENCY = 0.05


def _taps(array: Array) -> int:
    return TAPS[real_dtype(array.dtype).itemsize]


def _damping(frequencies: np.ndarray, taps: int) -> np.ndarray:
    """The bell of a Kaiser–Bessel window, in a form that does not cancel."""
    shape, squares = SHAPE * np.pi * taps, (frequencies * taps / 2) ** 2
    root = np.sqrt(shape**2 - squares)
    return np.exp(-squares / (shape + root)) * shape / root


@functools.cache
def _weight_polynomials(taps: int) -> np.ndarray:
    """Entry (j, p) is the coefficient of zᵖ in the weight of tap j, z cells from a cell's centre.

    The weighted sum of a wave should be the damped wave at z. Each power of z is fitted apart.
    """
    w = np.pi / OVERSAMPLING * np.cos(np.linspace(0, np.pi, FIT_POINTS))[:, None]
    offsets, powers = np.arange(taps) - (taps - 1) / 2, np.arange(taps + 1)
    sides = np.exp(1j * w * offsets), _damping(w, taps) * (1j * w) ** powers / factorial(powers)
    # With both signs of w at hand, this sum carries the real and the imaginary equation.
    waves, target = ((side.real + side.imag) / (LOW_FREQUENCY + abs(w)) for side in sides)
    weights = np.linalg.lstsq(waves, target)[0]
    return weights + np.linalg.lstsq(waves, target - waves @ weights)[0]


def tabulate(basis: Basis, coefficients: Array, degree: int) -> Array:
    """The table of series `(size, m)`, fine enough for `degree`, which sets the FFT's length."""
    taps, count = _taps(coefficients), 2 * OVERSAMPLING * degree
    degrees = np.array([basis.degree(k + 1) for k in range(len(coefficients))])
    raised = scale_rows(
        1 / _damping(2 * np.pi * degrees / count, taps), basis.to_fast(coefficients)
    )
    circle = basis.fast.to_circle(raised, count)
    first = -count // 2 if basis.periodic else 0
    return circle[np.arange(first - taps // 2 + 1, count // 2 + taps // 2 + 1) % count]


def look_up(basis: Basis, table: Array, t: Array) -> Array:
    """The values `(n, m)` at points of [-1, 1]. For a derivative, look up the derived series."""
    taps = _taps(table)
    cells = len(table) - taps
    # Counted from the table's middle, where it is as exact as t is.
    place = t * (cells / 2) if basis.periodic else jnp.arcsin(t) * (-cells / np.pi)
    # Without the barriers XLA fuses all into one loop, which repeats work and does not vectorise.
    place = jax.lax.optimization_barrier(place)
    cell = jnp.floor(place)
    z, polynomials = place - cell - 0.5, _weight_polynomials(taps).astype(t.dtype)
    weights = functools.reduce(lambda sum_, c: sum_ * z + c[:, None], polynomials.T[::-1], 0 * z)
    first = jnp.clip(cell.astype(jnp.int32) + cells // 2, 0, cells)
    weights, first = jax.lax.optimization_barrier((weights, first))
    # One gather for each tap fuses with the sum. A gather of whole windows is stored first.
    rows = (take(table[j : j + cells + 1], first) for j in range(taps))
    return functools.reduce(jnp.add, (weights[j, :, None] * row for j, row in enumerate(rows)))
