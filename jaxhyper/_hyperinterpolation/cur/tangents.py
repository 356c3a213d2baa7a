"""Derivatives of a CUR series. The searches have none, so a derivative takes a pass of its own."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhyper._core import loops, random
from jaxhyper._core.arrays import fit_shape, matmul
from jaxhyper._core.compact import put
from jaxhyper._core.info import Status
from jaxhyper._core.rules import differentiated_as
from jaxhyper._hyperinterpolation.cur.passes import (
    PASS_WIDTH,
    Axes,
    multiply,
    multiply_left,
    unit_vectors,
)
from jaxhyper._hyperinterpolation.cur.pivoted import SPARE_VECTORS, model_tolerance, random_vectors
from jaxhyper._sampling.mixture import Mixture, derivative_aware
from jaxhyper._sampling.target import Target
from jaxhyper.linalg._subspace import adjoint, magnitude, project_out


def _known(target: Target, known: Any, *rest: Any) -> Any:
    return known


def differentiable_lines(
    target: Target, axes: Axes, lines: tuple[Array, ...], C: Array, R: Array
) -> tuple[Array, Array]:
    """The known columns C and rows R of A, at these `lines`, with their derivatives."""

    def compute(target: Target, _: Any, lines: tuple[Array, ...]) -> tuple[Array, Array]:
        left, right = (unit_vectors(*pair, target.dtype) for pair in zip(axes, lines, strict=True))
        return multiply(target, axes, left, right)[:2]

    return differentiated_as(compute, _known, target, (C, R), lines)


class Factorization(NamedTuple):
    """A ≈ left @ right, and whether that holds for the derivatives too."""

    left: Array
    right: Array
    status: Array


def differentiable_product(
    target: Target, axes: Axes, left: Array, right: Array, rank: Array, rtol: Array
) -> Factorization:
    """Give `left @ right` the derivatives of A itself, even those outside the span of `left`.

    Under a derivative the product is rewritten as Q (Qᴴ left right), with Q a fixed orthonormal
    basis for `left` and the derivatives of A. Its second factor takes the derivatives of Qᴴ A.
    """

    def compute(target: Target, known: Factorization, rank: Array, rtol: Array) -> Factorization:
        Q, status = jnp.eye(axes[0].size, dtype=target.dtype), known.status
        if known.left.shape[1] < axes[0].size:
            search = derivative_aware(functools.partial(_widen, axes))
            Q, status = search(Mixture(target, rtol, 0 * rtol), known.left, rank)
        fresh = multiply_left(target, axes, Q.conj())
        value = matmul(matmul(adjoint(Q), known.left), known.right)
        return Factorization(Q, value + (fresh - jax.lax.stop_gradient(fresh)), status)

    known = Factorization(left, right, jnp.int32(Status.CONVERGED))
    return differentiated_as(compute, _known, target, known, rank, rtol)


class _Span(NamedTuple):
    basis: Array
    rank: Array
    passes: Array
    is_finite: Array
    is_complete: Array


def _widen(axes: Axes, mixture: Mixture, left: Array, rank: Array) -> tuple[Array, Array]:
    """An orthonormal basis for the first `rank` columns of `left` and the mixture's series."""
    (size, capacity), target = left.shape, mixture.target
    y = jnp.asarray(axes[1].nodes)
    nothing = jnp.zeros((size, 1), mixture.rtol.dtype)

    def step(span: _Span) -> _Span:
        def sample(x: Array, valid: Array) -> Array:
            def column(y: Array, seed: Array) -> Array:
                points = jnp.stack(jnp.broadcast_arrays(x, y), axis=1)
                entries = mixture.sample(points, seed, valid)[0]
                weights = random.weights(seed, 0, entries.shape[1:], mixture.rtol.dtype)
                return (weights * entries).sum(axis=1)

            # One mixture for all columns would hide rank.
            seeds = span.passes * len(y) + jnp.arange(len(y), dtype=jnp.int32)
            return jax.vmap(column, out_axes=1)(y, seeds)[..., None]

        numbers = span.passes * PASS_WIDTH + jnp.arange(PASS_WIDTH)
        vectors = random_vectors(axes[1], 1, numbers, target.dtype)
        columns, _, peak = multiply(target, axes, nothing, vectors, sample)
        columns = jnp.where(peak.is_fault, 0, columns[..., 0])
        new, count = _new_directions(span.basis, columns / magnitude(columns), mixture.rtol)
        basis = put(span.basis, new, 0, span.rank)
        is_complete = count <= PASS_WIDTH - SPARE_VECTORS
        return _Span(basis, span.rank + count, span.passes + 1, ~peak.is_fault, is_complete)

    basis = jnp.linalg.qr(left)[0] * (jnp.arange(capacity) < rank)
    basis = fit_shape(basis, [size, capacity + PASS_WIDTH])
    start = _Span(basis, jnp.int32(rank), jnp.int32(0), jnp.array(True), jnp.array(False))
    span = loops.while_loop(lambda span: ~span.is_complete & (span.rank <= capacity), step, start)
    status = jnp.where(span.rank <= capacity, Status.CONVERGED, Status.MAX_RANK)
    status = jnp.where(span.is_finite, status, Status.NOT_FINITE)
    return span.basis[:, :capacity], status.astype(jnp.int32)


def _new_directions(basis: Array, columns: Array, rtol: Array) -> tuple[Array, Array]:
    """Orthonormal vectors for what `columns` add to the span of `basis`, and their count."""
    vectors, values, _ = jnp.linalg.svd(project_out(basis, columns), full_matrices=False)
    tails = jnp.sqrt(jnp.cumsum(values[::-1] ** 2))[::-1]
    is_new = tails > 2 * model_tolerance(rtol) * jnp.linalg.norm(columns)
    # What is left of a column may be so small that its rounding lies in the old span.
    vectors = jnp.linalg.qr(project_out(basis, project_out(basis, vectors)))[0]
    return vectors * is_new, is_new.sum(dtype=jnp.int32)
