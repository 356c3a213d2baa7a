"""Least squares for every coefficient of a series, from scattered points.

It solves the normal equations, and refines the solution against the true residual. The error at a
point, of the fit to all the others, is its residual over 1 less its leverage (Allen's PRESS).
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array

from jaxhyper._core import loops
from jaxhyper._core.arrays import (
    cho_solve,
    fit_shape,
    matmul,
    on_real_parts,
    round_up,
    scale_rows,
)
from jaxhyper._core.backend import checkpoint, lax, xp
from jaxhyper._data.stability import random_signs

# Rows of the design matrix that exist at once: enough for a fast product, in bounded memory.
ROWS_PER_BLOCK = 1024
# The Gram matrix is shifted by this many eps of its norm, so that its factor always exists.
SHIFT_EPS = 4
# Each refinement against the true residual wins back digits that the Gram matrix lost.
REFINEMENTS = 6
# A direction is undetermined if the shift makes up this share of its eigenvalue.
SHIFT_SHARE = 0.25
# Inverse iteration needs few steps, as such a direction stands out by orders of magnitude.
POWER_STEPS = 4
# Random sets of errors that are fitted to measure their growth, to within about a third.
NOISE_DRAWS = 16
# A point with a higher leverage is interpolated, and its residual is only rounding.
MAX_LEVERAGE = 0.999


class Solution(NamedTuple):
    """The coefficients, and what tells whether to trust them."""

    tensor: Array  #: (*sizes, m)
    residual: Array  #: (n, m)
    left_out: Array  #: (n, m): the error at each point, of the fit to the others
    is_determined: Array
    gain: Array  #: the most that noise in the values grows at the probes


def solve(rows: Sequence[Array], values: Array, ridge: Array, probes: Sequence[Array]) -> Solution:
    """Minimise ‖A c − values‖² + ridge ‖c‖², where row p of A is the product of `rows[k][p]`.

    Args:
        rows: the basis functions of each axis at the points, `(n, size)`.
        values: of shape `(n, m)`.
        ridge: the weight of the penalty.
        probes: like `rows`, at points that cover the domain.
    """
    sizes = [each.shape[1] for each in rows]
    count = len(values)
    length = min(ROWS_PER_BLOCK, count)

    def blocks(array: Array) -> Array:
        return fit_shape(array, [round_up(count, length)]).reshape(-1, length, *array.shape[1:])

    stacked = [blocks(each) for each in rows]
    factor, is_determined, noise = _factor(*lax.stop_gradient((stacked, ridge)))
    gain = xp.sqrt((matmul(_design(probes), noise) ** 2).mean(axis=1).max())

    def refine(targets: Array) -> Array:
        def step(c: Array, _: None) -> tuple[Array, None]:
            @checkpoint
            def add(total: Array, block: tuple[list[Array], Array]) -> tuple[Array, None]:
                design = _design(block[0])
                return total + matmul(design.T, block[1] - matmul(design, c)), None

            descent, _ = loops.scan(add, -ridge * c, (stacked, blocks(flat)))
            return c + cho_solve((factor, True), descent), None

        flat = targets.reshape(count, -1)
        start = xp.zeros((math.prod(sizes), flat.shape[1]), flat.dtype)
        return loops.scan(step, start, length=REFINEMENTS)[0].reshape(-1, *targets.shape[1:])

    c = on_real_parts(refine, values)

    def leverage(block: list[Array]) -> Array:
        design = _design(block)
        return (design.T * cho_solve((factor, True), design.T)).sum(axis=0)

    fixed, solved = lax.stop_gradient((stacked, c))
    fitted = lax.map(lambda block: matmul(_design(block), solved), fixed)
    residual = lax.collapse(fitted, 0, 2)[:count] - values
    if count < len(c):
        left_out = _left_out_of_few(*lax.stop_gradient((rows, values, ridge)))
    else:
        leverages = lax.map(leverage, fixed).ravel()[:count]
        left_out = scale_rows(1 / (1 - xp.minimum(leverages, MAX_LEVERAGE)), residual)
    return Solution(c.reshape(*sizes, -1), residual, left_out, is_determined, gain)


def _design(rows: Sequence[Array]) -> Array:
    return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), rows)


def _shifted_factor(gram: Array) -> tuple[Array, Array]:
    shift = SHIFT_EPS * xp.finfo(gram.dtype).eps * xp.abs(gram).sum(axis=0).max()
    return xp.linalg.cholesky(gram + shift * xp.eye(len(gram), dtype=gram.dtype)), shift


def _left_out_of_few(rows: Sequence[Array], values: Array, ridge: Array) -> Array:
    """With fewer points than unknowns each leverage is nearly 1, so this works from A Aᵀ."""
    identity = xp.eye(len(values), dtype=rows[0].dtype)
    gram = functools.reduce(xp.multiply, [matmul(each, each.T) for each in rows])
    inverse = cho_solve((_shifted_factor(gram + ridge * identity)[0], True), identity)
    return scale_rows(-1 / xp.diag(inverse), matmul(inverse, values))


def _factor(stacked: Sequence[Array], ridge: Array) -> tuple[Array, Array, Array]:
    """The Cholesky factor of the shifted Gram matrix, whether the shift is negligible, and the
    coefficients that fit random errors of size 1.
    """

    def add(sums: tuple[Array, Array], block: Any) -> tuple[tuple[Array, Array], None]:
        design = _design(block[0])
        return (sums[0] + matmul(design.T, design), sums[1] + matmul(design.T, block[1])), None

    size = math.prod(each.shape[-1] for each in stacked)
    dtype = stacked[0].dtype
    errors = random_signs((*stacked[0].shape[:2], NOISE_DRAWS), dtype)
    empty = ridge * xp.eye(size, dtype=dtype), xp.zeros((size, NOISE_DRAWS), dtype)
    (gram, moments), _ = loops.scan(add, empty, (list(stacked), errors))
    factor, shift = _shifted_factor(gram)

    def iterate(_: Array, vector: Array) -> Array:
        return shift * cho_solve((factor, True), vector / xp.linalg.norm(vector))

    start = xp.cos(xp.arange(size, dtype=dtype) ** 2)
    share = xp.linalg.norm(loops.fori_loop(0, POWER_STEPS, iterate, start))
    return factor, share < SHIFT_SHARE, cho_solve((factor, True), moments)
