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

from jaxhyper._basis.base import Basis
from jaxhyper._core.arrays import real_dtype, scale_rows
from jaxhyper._core.backend import numpy_form, xp
from jaxhyper._core.devices import apart
from jaxhyper._core.numpy_forms import all_powers
from jaxhyper._series.evaluate import weights
from jaxhyper._series.evaluate.patches import ALLOWANCE, horner

# The numbers of cells to choose from. FFTs of these are quick, and similar series share a program.
CELLS = [factor << k for k in range(1, 40) for factor in (4, 5, 6)]
# The terms that give arcsin to rounding, by bytes of the real type.
ARCSIN_TERMS = {4: 5, 8: 13}


def _angle(basis: Basis) -> float:
    """The part of the circle that a table covers. A polynomial is even, so it takes half."""
    return 2 * np.pi if basis.periodic else np.pi


def _fewest_cells(basis: Basis, degree: int, frequency: float) -> int:
    return next(cells for cells in CELLS if cells * frequency >= _angle(basis) * degree)


def layout(basis: Basis, degree: int, dtype: Any) -> tuple[int, int]:
    """The cells and the taps of the smallest table that holds any series of this degree."""
    taps, band = max(weights.BANDS[real_dtype(dtype).itemsize].items())
    return _fewest_cells(basis, degree, band), taps


def layouts(
    basis: Basis, degree: int, dtype: Any, sizes: np.ndarray | None
) -> list[tuple[int, int]]:
    """The pairs (cells, taps) that just hold a series. Fewer taps need more cells.

    `sizes` bounds each of its terms, if that is known. The small ones need not be as exact.
    """
    real = real_dtype(dtype)

    def holds(cells: int, taps: int) -> bool:
        if sizes is None:
            return False
        degrees = basis.degree(np.arange(1, len(sizes) + 1))
        errors = weights.error(taps, real.itemsize, _angle(basis) * degrees / cells)
        return errors @ sizes <= np.finfo(real).eps * (ALLOWANCE + degrees) @ sizes

    fewest, found = _fewest_cells(basis, degree, weights.MAX_FREQUENCY), dict[int, int]()
    for taps, band in weights.BANDS[real.itemsize].items():
        enough = _fewest_cells(basis, degree, band)
        fewer = (cells for cells in CELLS if fewest <= cells < enough and holds(cells, taps))
        found.setdefault(next(fewer, enough), taps)
    return list(found.items())


def tabulate(basis: Basis, cells: int, taps: int, coefficients: Array) -> Array:
    """Map the first axis from the coefficients of a series to the rows of its table."""
    degrees = basis.degree(np.arange(1, len(coefficients) + 1))
    count = cells if basis.periodic else 2 * cells
    itemsize = real_dtype(coefficients.dtype).itemsize
    damping = weights.damping(taps, itemsize, 2 * np.pi * degrees / count)
    circle = basis.fast.to_circle(scale_rows(1 / damping, basis.to_fast(coefficients)), count)
    first = -count // 2 if basis.periodic else 0
    return circle[np.arange(first - taps // 2 + 1, count // 2 + taps // 2 + 1) % count]


@functools.cache
def _arcsin_polynomial(terms: int) -> np.ndarray:
    """The coefficients of (arcsin s − s) / s³ in z = s² ≤ 1/4: its Taylor series, economised."""
    k = np.arange(1, 3 * terms)
    taylor = Polynomial(np.cumprod(1 - 0.5 / k) / (2 * k + 1))
    nearest = taylor.convert(domain=[0, 0.25], kind=Chebyshev).truncate(terms)
    return nearest.convert(kind=Polynomial).coef


@numpy_form(np.arcsin)
def _arcsin(t: Array) -> Array:
    """XLA's own takes one number at a time, and over ten times as long."""
    is_near_end = abs(t) > 0.5
    # There arcsin t = π/2 − 2 arcsin √((1 − t) / 2).
    z = xp.where(is_near_end, (1 - abs(t)) / 2, t * t)
    s = xp.where(is_near_end, xp.sqrt(z), abs(t))
    angle = s + s * z * horner(_arcsin_polynomial(ARCSIN_TERMS[t.dtype.itemsize]).tolist(), z)
    angle = xp.where(is_near_end, np.pi / 2 - 2 * angle, angle)
    return xp.where(t < 0, -angle, angle)


def locate(basis: Basis, cells: int, t: Array) -> tuple[Array, Array]:
    """The first row that each point of [-1, 1] reads, and its place z from the centre of its cell.

    For a derivative, read the table of the derived series.
    """
    # Counted from the table's middle, where it is as exact as t is.
    place = apart(lambda: t * (cells / 2) if basis.periodic else _arcsin(t) * (-cells / np.pi))
    # Rounding can put an end of the interval just outside the table.
    cell = xp.clip(xp.floor(place), -(cells // 2), cells - cells // 2)
    return xp.clip(cell.astype(xp.int32) + cells // 2, 0, cells), place - cell - 0.5


def weights_at(taps: int, z: Array, which: slice = slice(None)) -> Array:
    """The weights `(n, taps)` of the rows that each point reads, or of some of them."""
    return _polynomials_at(weights.polynomials(taps, z.dtype.itemsize)[which].astype(z.dtype), z)


@numpy_form(lambda polynomials, z: all_powers(z, polynomials.shape[1]).T @ polynomials.T)
def _polynomials_at(polynomials: np.ndarray, z: Array) -> Array:
    # The even and the odd powers make two short chains, on which a core works at once.
    even, odd, z = polynomials.T[::2, None], polynomials.T[1::2, None], z[:, None]
    return horner(even, z * z) + z * horner(odd, z * z)
