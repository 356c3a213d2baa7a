"""Leading singular subspaces, with derivatives that survive repeated and zero singular values.

JAX differentiates each singular vector, which divides by the gaps between all singular values.
A subspace depends only on the gaps between those that are kept and those that are not.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhyper._core.arrays import matmul
from jaxhyper._core.backend import lax, xp
from jaxhyper._core.rules import differentiated_as

# Two singular values this many eps apart, relative to the largest, count as equal.
TIE_EPS = 4


class SVD(NamedTuple):
    """A thin singular value decomposition, A ≈ (U * S) @ Vh."""

    U: Array  #: (m, k), with orthonormal columns
    S: Array  #: (k,), in falling order
    Vh: Array  #: (k, n), with orthonormal rows


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose."""
    return matrix.conj().T


def magnitude(array: Array, axis: Any = None) -> Array:
    """The largest modulus, or 1 where all are zero: a divisor that keeps squares in range."""
    largest = xp.abs(lax.stop_gradient(array)).max(axis, initial=0)
    return xp.where(largest == 0, 1, largest)


def frozen_svd(matrix: Array) -> SVD:
    """The thin SVD, with no derivative."""
    return SVD(*xp.linalg.svd(lax.stop_gradient(matrix), full_matrices=False))


def project_out(basis: Array, matrix: Array) -> Array:
    """What is left of the columns of `matrix` outside the span of an orthonormal basis."""
    return matrix - matmul(basis, matmul(adjoint(basis), matrix))


def _turned(matrix: Array, basis: Array, svd: SVD, kept: Array) -> Array:
    """The leading subspace as a function of the matrix, right to second order at the given one."""
    k, change = basis.shape[1], matrix - jax.lax.stop_gradient(matrix)
    low, high = svd.S[:, None], svd.S[:k]
    is_left_out = jnp.pad(kept, (0, len(svd.S) - k))[:, None] == 0
    # A value at rounding level counts as zero, or it would spoil the second derivative.
    tie = TIE_EPS * jnp.finfo(low.dtype).eps * low[0]
    apart = is_left_out & (kept != 0) & (high - low > tie) & (low > tie)
    weight = jnp.where(apart, low / jnp.where(apart, (high - low) * (high + low), 1), 0)
    U, V = svd.U, adjoint(svd.Vh)
    left, right = basis * kept, V[:, :k] * kept

    def solve(push: Array, other: Array, vectors: Array, span: Array) -> Array:
        """One side's tilt. The other side turns too, which shows unless only zeros are left out."""
        push += matmul(vectors, weight * (low * matmul(adjoint(vectors), push) + high * other))
        # Again after the division, which magnifies what rounding leaves inside the span.
        return project_out(span, project_out(span, push) / jnp.where(kept != 0, high, 1))

    # The matrix maps each side's subspace onto the other's. Each round gains one order.
    forward, backward = matmul(change, right), matmul(adjoint(change), left)
    tilt = solve(forward, matmul(svd.Vh, backward), U, basis)
    right_tilt = solve(backward, matmul(adjoint(U), forward), V, right)
    forward += matmul(change, right_tilt) - matmul(tilt, matmul(adjoint(left), forward))
    backward += matmul(adjoint(change), tilt) - matmul(right_tilt, matmul(adjoint(right), backward))
    tilt = solve(forward, matmul(svd.Vh, backward), U, basis)
    factor = jnp.linalg.cholesky(jnp.eye(k, dtype=tilt.dtype) + matmul(adjoint(tilt), tilt))
    return adjoint(jax.scipy.linalg.solve_triangular(factor, adjoint(basis + tilt), lower=True))


def follow(matrix: Array, basis: Array, svd: SVD, kept: Array) -> Array:
    """Return `basis`, with the derivative that keeps the leading subspace of `matrix` in its span.

    First and second derivatives are exact.

    Args:
        matrix: of shape `(m, n)`, with entries of about unit size.
        basis: `(m, k)`, with no derivative. Kept columns are those of `svd.U`. The others are
            zero or complete an orthonormal set, and do not move.
        svd: of `matrix`, with no derivative.
        kept: `(k,)`, in the real type of `matrix`: 1 for each kept column, then 0.
    """
    return differentiated_as(_turned, lambda _, basis, *rest: basis, matrix, basis, svd, kept)
