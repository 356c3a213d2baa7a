"""Least squares for every coefficient of a series, from scattered points."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxhyper._core import loops
from jaxhyper._core.arrays import fit_shape, matmul, on_real_parts, round_up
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


def solve(
    rows: Sequence[Array], values: Array, ridge: Array, probes: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """Minimise ‖A c − values‖² + ridge ‖c‖², where row p of A is the product of `rows[k][p]`.

    Args:
        rows: the basis functions of each axis at the points, `(n, size)`.
        values: of shape `(n, m)`.
        ridge: the weight of the penalty.
        probes: like `rows`, at points that cover the domain.

    Returns:
        c in shape `(*sizes, m)`, whether the points determine it, and the most that noise in the
        values grows at the probes.
    """
    sizes = [each.shape[1] for each in rows]
    length = min(ROWS_PER_BLOCK, len(values))

    def blocks(array: Array) -> Array:
        padded = fit_shape(array, [round_up(len(array), length)])
        return padded.reshape(-1, length, *array.shape[1:])

    stacked = [blocks(each) for each in rows]
    factor, determined, noise = _factor(*jax.lax.stop_gradient((stacked, ridge)))
    gain = jnp.sqrt((matmul(_design(probes), noise) ** 2).mean(axis=1).max())

    def refine(targets: Array) -> Array:
        def step(c: Array, _: None) -> tuple[Array, None]:
            @jax.checkpoint
            def add(total: Array, block: tuple[list[Array], Array]) -> tuple[Array, None]:
                design = _design(block[0])
                return total + matmul(design.T, block[1] - matmul(design, c)), None

            descent, _ = loops.scan(add, -ridge * c, (stacked, blocks(flat)))
            return c + cho_solve((factor, True), descent), None

        flat = targets.reshape(len(targets), -1)
        start = jnp.zeros((math.prod(sizes), flat.shape[1]), flat.dtype)
        return loops.scan(step, start, length=REFINEMENTS)[0].reshape(*sizes, *targets.shape[1:])

    return on_real_parts(refine, values), determined, gain


def _design(rows: Sequence[Array]) -> Array:
    return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), rows)


def _factor(stacked: Sequence[Array], ridge: Array) -> tuple[Array, Array, Array]:
    """The Cholesky factor of the shifted Gram matrix, whether the shift is negligible, and the
    coefficients that fit random errors of size 1.
    """

    def add(sums: tuple[Array, Array], block: Any) -> tuple[tuple[Array, Array], None]:
        design = _design(block[0])
        return (sums[0] + matmul(design.T, design), sums[1] + matmul(design.T, block[1])), None

    size, dtype = math.prod(each.shape[-1] for each in stacked), stacked[0].dtype
    errors = random_signs((*stacked[0].shape[:2], NOISE_DRAWS), dtype)
    identity = jnp.eye(size, dtype=dtype)
    empty = ridge * identity, jnp.zeros((size, NOISE_DRAWS), dtype)
    (gram, moments), _ = loops.scan(add, empty, (list(stacked), errors))
    shift = SHIFT_EPS * jnp.finfo(gram.dtype).eps * jnp.abs(gram).sum(axis=0).max()
    factor = jnp.linalg.cholesky(gram + shift * identity)

    def iterate(_: Array, vector: Array) -> Array:
        return shift * cho_solve((factor, True), vector / jnp.linalg.norm(vector))

    start = jnp.cos(jnp.arange(len(gram), dtype=gram.dtype) ** 2)
    share = jnp.linalg.norm(loops.fori_loop(0, POWER_STEPS, iterate, start))
    return factor, share < SHIFT_SHARE, cho_solve((factor, True), moments)
