"""The spline through given values: by SciPy on NumPy, and by a banded LU under a trace.

The matrix of the B-splines at the points is banded and totally positive, so it needs no pivoting
(de Boor, "A Practical Guide to Splines", chapter XIII).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._basis.spline import BSplines
from jaxhyper._core import loops
from jaxhyper._core.arrays import real_dtype, scale_rows
from jaxhyper._core.backend import numpy_form


def _by_scipy(splines: BSplines, x: Any, values: Any) -> Any:
    from scipy.interpolate import make_interp_spline  # Slow to import, and seldom needed.

    if splines.degree == 0:
        return values
    inside = np.clip(x, *splines.bounds)
    spline = make_interp_spline(inside, values, splines.degree, splines.knots, check_finite=False)
    return spline.c.astype(values.dtype)


@numpy_form(_by_scipy)
@jax.jit
def interpolate(splines: BSplines, x: Array, values: Array) -> Array:
    """The coefficients of the spline with these values at ascending points, one for each."""
    degree = splines.degree
    if degree == 0:
        return values
    first, rows = splines.functions(x, splines.size)
    # Entry (i, j) of the band belongs to function i + j − degree.
    columns = (jnp.arange(len(x), dtype=first.dtype) - first - degree)[:, None]
    columns = columns + np.arange(2 * degree + 1, dtype=first.dtype)[None]
    band = jnp.take_along_axis(rows, jnp.clip(columns, 0, degree), axis=1)
    band = jnp.where((columns >= 0) & (columns <= degree), band, 0)
    lower, diagonal, upper = _factor(band.astype(real_dtype(values.dtype)), degree)
    forward = _substitute(scale_rows(1 / diagonal, lower), scale_rows(1 / diagonal, values))
    return _substitute(upper[::-1, ::-1], forward[::-1])[::-1]


def _factor(band: Array, width: int) -> tuple[Array, Array, Array]:
    """The bands of L and U, where L has the given diagonal and U a diagonal of ones."""

    def eliminate(above: Array, row: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        for j in range(width):
            row = row.at[j + 1 : j + 1 + width].add(-row[j] * above[j])
        upper = row[width + 1 :] / row[width]
        return jnp.concatenate([above[1:], upper[None]]), (row[:width], row[width], upper)

    return loops.scan(eliminate, jnp.zeros_like(band[:width, :width]), band)[1]


def _substitute(band: Array, values: Array) -> Array:
    """Solve a lower triangular system with ones on the diagonal and `band` to the left of it."""

    def step(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        solved = row[1] - scale_rows(row[0], before).sum(axis=0)
        return jnp.concatenate([before[1:], solved[None]]), solved

    return loops.scan(step, jnp.zeros_like(values[: band.shape[1]]), (band, values))[1]
