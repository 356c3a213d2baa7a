"""Evaluate a series from a table of values on the circle, at a cost that ignores its degree.

This is a non-uniform FFT. A weighted sum of a few neighbours in an oversampled table gives the
value anywhere, but damps each frequency by a known factor. The table is divided by it beforehand.
See Barnett, Magland and af Klinteberg, SIAM J. Sci. Comput. 41 (2019), for polynomial weights.
"""

import functools
from typing import Any

import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial
from scipy.fft import next_fast_len
from scipy.special import factorial

from jaxhyper._basis.base import Basis
from jaxhyper._core.arrays import real_dtype, scale_rows
from jaxhyper._core.backend import numpy_form, xp
from jaxhyper._core.devices import apart
from jaxhyper._core.numpy_forms import all_powers
from jaxhyper._series.evaluate.patches import horner

# Entries of the table for each half wave of the highest frequency.
OVERSAMPLING = 4
# Neighbours, by bytes of the real type. The error is 3e-7 or 1e-14 at the highest frequency, which
# is less than rounding the point costs there, and about eps at low ones.
TAPS = {4: 6, 8: 12}
# The terms that give arcsin to rounding, by the same bytes.
ARCSIN_TERMS = {4: 5, 8: 13}
# The width of the damping bell that gave the least error, in units of π · taps.
SHAPE = 0.8
# The weights are polynomials with a term for each tap, but no more than this.
MAX_WEIGHT_TERMS = 11
# The weights are fitted at this many frequencies: far more than there are taps.
FIT_POINTS = 200
# Frequencies below this share of the highest count most in the fit, as they hold most of a series.
LOW_FREQUENCY = 0.06


def layout(basis: Basis, degree: int, dtype: Any) -> tuple[int, int]:
    """The cells and the taps that hold a series. A polynomial takes only half the circle."""
    waves = (1 + basis.periodic) * next_fast_len(max(degree, 1), real=True)
    return OVERSAMPLING * waves, TAPS[real_dtype(dtype).itemsize]


def _economised(taylor: np.ndarray, interval: list[float], terms: int) -> np.ndarray:
    """The coefficients of the polynomial with fewer terms that is nearest on the interval."""
    series = Polynomial(taylor).convert(domain=interval, kind=Chebyshev).truncate(terms)
    powers = series.convert(kind=Polynomial).coef
    return np.pad(powers, (0, terms - len(powers)))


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
    shares = np.cos(np.linspace(0, np.pi, FIT_POINTS))[:, None]
    w = np.pi / OVERSAMPLING * shares
    offsets = np.arange(taps) - (taps - 1) / 2
    powers = np.arange(2 * taps)
    sides = np.exp(1j * w * offsets), _damping(w, taps) * (1j * w) ** powers / factorial(powers)
    # With both signs of w at hand, this sum carries the real and the imaginary equation.
    waves, target = ((side.real + side.imag) / (LOW_FREQUENCY + abs(shares)) for side in sides)
    weights = np.linalg.lstsq(waves, target)[0]
    weights += np.linalg.lstsq(waves, target - waves @ weights)[0]
    return np.array([_economised(row, [-0.5, 0.5], min(taps, MAX_WEIGHT_TERMS)) for row in weights])


def tabulate(basis: Basis, cells: int, taps: int, coefficients: Array) -> Array:
    """Map the first axis from the coefficients of a series to the rows of its table."""
    degrees = basis.degree(np.arange(1, len(coefficients) + 1))
    count = cells if basis.periodic else 2 * cells
    damping = _damping(2 * np.pi * degrees / count, taps)
    circle = basis.fast.to_circle(scale_rows(1 / damping, basis.to_fast(coefficients)), count)
    first = -count // 2 if basis.periodic else 0
    return circle[np.arange(first - taps // 2 + 1, count // 2 + taps // 2 + 1) % count]


@functools.cache
def _arcsin_polynomial(terms: int) -> list[float]:
    """The coefficients of (arcsin s − s) / s³ in z = s² ≤ 1/4: its Taylor series, economised."""
    k = np.arange(1, 3 * terms)
    return _economised(np.cumprod(1 - 0.5 / k) / (2 * k + 1), [0, 0.25], terms).tolist()


@numpy_form(np.arcsin)
def _arcsin(t: Array) -> Array:
    """XLA's own takes one number at a time, and over ten times as long."""
    is_near_end = abs(t) > 0.5
    # There arcsin t = π/2 − 2 arcsin √((1 − t) / 2).
    z = xp.where(is_near_end, (1 - abs(t)) / 2, t * t)
    s = xp.where(is_near_end, xp.sqrt(z), abs(t))
    angle = s + s * z * horner(_arcsin_polynomial(ARCSIN_TERMS[t.dtype.itemsize]), z)
    angle = xp.where(is_near_end, np.pi / 2 - 2 * angle, angle)
    return xp.where(t < 0, -angle, angle)


def locate(basis: Basis, cells: int, taps: int, t: Array) -> tuple[Array, Array]:
    """The first row that each point of [-1, 1] reads, and the weights `(n, taps)` from there on.

    For a derivative, read the table of the derived series.
    """
    # Counted from the table's middle, where it is as exact as t is.
    place = apart(lambda: t * (cells / 2) if basis.periodic else _arcsin(t) * (-cells / np.pi))
    # Rounding can put an end of the interval just outside the table.
    cell = xp.clip(xp.floor(place), -(cells // 2), cells - cells // 2)
    weights = _polynomials_at(_weight_polynomials(taps).astype(t.dtype), place - cell - 0.5)
    return xp.clip(cell.astype(xp.int32) + cells // 2, 0, cells), weights


@numpy_form(lambda polynomials, z: all_powers(z, polynomials.shape[1]).T @ polynomials.T)
def _polynomials_at(polynomials: np.ndarray, z: Array) -> Array:
    # The even and the odd powers make two short chains, on which a core works at once.
    even, odd, z = polynomials.T[::2, None], polynomials.T[1::2, None], z[:, None]
    return apart(lambda: horner(even, z * z) + z * horner(odd, z * z))
