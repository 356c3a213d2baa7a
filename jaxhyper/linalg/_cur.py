"""The CUR decomposition of a matrix, and stable ways to apply its middle factor."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._core.arrays import matmul
from jaxhyper._core.checks import check_choice, check_nonnegative
from jaxhyper._core.contexts import standard_promotion
from jaxhyper.linalg._inputs import check_counts, check_key, check_matrix
from jaxhyper.linalg._select import RANDOM_SELECTIONS, SELECTIONS, more_rows
from jaxhyper.linalg._subspace import SVD, adjoint, follow, frozen_svd, magnitude

# "interpolative" is U = G⁺ G G⁺ for the intersection G. That equals "cross", U = G⁺, by the
# definition of the pseudoinverse, so the two share their code.
CORES = ("cross", "interpolative", "best")
# Singular values below this many eps of the largest are rounding error in the entries.
CUTOFF_EPS = 16


class CUR(NamedTuple):
    """A ≈ C @ U @ R, from some columns and rows of A.

    Attributes:
        C: the chosen columns, of shape `(m, len(columns))`.
        U: the core, of shape `(len(columns), len(rows))`.
        R: the chosen rows, of shape `(len(rows), n)`.
        rows: which rows were chosen.
        columns: which columns were chosen.
    """

    C: Array
    U: Array
    R: Array
    rows: Array
    columns: Array


@standard_promotion
def cur(
    matrix: ArrayLike,
    rank: int | Sequence[int],
    *,
    method: str = "maxvol",
    core: str = "cross",
    key: Array | None = None,
    rcond: float | None = None,
) -> CUR:
    """Approximate A by `C @ U @ R`, where C holds some of its columns and R some of its rows.

    Derivatives hold the chosen indices and the numerical rank fixed.

    Args:
        matrix: A, of shape `(m, n)`, real or complex.
        rank: the number of rows and of columns, or a pair `(rows, columns)`. Of an unequal pair
            `method` picks the smaller number, and each further index adds the most volume.
        method: how to choose. `"maxvol"` finds a local maximum of the volume of the intersection
            G. `"qr"` and `"lu"` take the pivots of those factorisations, and `"deim"` those of
            the singular vectors. `"leverage"` and `"uniform"` sample at random.
        core: `"cross"` is U = G⁺. `"interpolative"` is G⁺ G G⁺, which is the same matrix. `"best"`
            is C⁺ A R⁺, which has the least Frobenius error.
        key: a `jax.random` key, for the two random methods.
        rcond: the pseudoinverses drop singular values below this share of the largest. The
            default is √eps: a larger U would lose more digits in `C @ U @ R` than it gains.

    Returns:
        A named tuple `(C, U, R, rows, columns)`, with the indices in rising order.

    Examples:
        >>> import jax.numpy as jnp, jaxhyper as jh
        >>> A = jnp.cos(jnp.arange(50)[:, None] - jnp.arange(30))
        >>> C, U, R, rows, columns = jh.linalg.cur(A, 2)
        >>> bool(jnp.allclose(C @ U @ R, A))
        True
    """
    array = check_matrix(matrix)
    counts = check_counts(rank, array.shape)
    check_choice("core", core, CORES)
    key = (
        check_key(key) if check_choice("method", method, SELECTIONS) in RANDOM_SELECTIONS else None
    )
    default = float(jnp.finfo(array.dtype).eps) ** 0.5
    rcond = default if rcond is None else check_nonnegative("rcond", rcond)
    return _cur(array, key, rcond, counts, method, core)


@functools.partial(jax.jit, static_argnames=("counts", "method", "core"))
def _cur(
    matrix: Array, key: Array | None, rcond: float, counts: tuple[int, int], method: str, core: str
) -> CUR:
    frozen = jax.lax.stop_gradient(matrix) / magnitude(matrix)
    rows, columns = SELECTIONS[method](frozen, min(counts), key)
    if counts[0] > counts[1]:
        rows = more_rows(frozen[:, columns], rows, counts[0])
    elif counts[1] > counts[0]:
        columns = more_rows(frozen[rows].T, columns, counts[1])
    rows, columns = jnp.sort(rows).astype(int), jnp.sort(columns).astype(int)
    C, R = matrix[:, columns], matrix[rows]
    if core == "best":
        U = best_factors(C, R, functools.partial(matmul, matrix), rcond).U
    else:
        U = cross_factors(C, C[rows], R, rcond).U
    # NaN outside C and R must not pass for an approximation.
    return CUR(C, jnp.where(jnp.isfinite(frozen).all(), U, jnp.nan), R, rows, columns)


class Factors(NamedTuple):
    """C @ U @ R as `left @ right`, which loses no digits. Terms past `rank` are zero."""

    left: Array  #: (m, k), free of the scale of A
    right: Array  #: (k, n)
    U: Array
    rank: Array


class _LowRank(NamedTuple):
    """A matrix as scale · basis @ core @ partnerᴴ. Columns past `rank` are zero in both bases."""

    basis: Array
    core: Array  #: diagonal in value, though not in its derivative
    partner: Array
    scale: Array
    rank: Array

    @property
    def weights(self) -> Array:
        """The pseudoinverse is `weights @ adjoint(basis)`."""
        return self.divide(self.partner) / self.scale

    def divide(self, matrix: Array) -> Array:
        """`matrix` times the inverse of the core."""
        # For a diagonal core a product with the inverse is as exact as a solve, and far faster.
        # The inverse's own derivative would lose digits, so it is differentiated as a solve.
        inverse = jnp.linalg.inv(jax.lax.stop_gradient(self.core))
        return jax.lax.custom_linear_solve(
            lambda x: matmul(x, self.core),
            matrix,
            solve=lambda _, b: matmul(b, inverse),
            transpose_solve=lambda _, b: matmul(b, inverse.T),
        )


def _truncate(matrix: Array, rcond: float | None) -> _LowRank:
    scale = magnitude(matrix)
    matrix = matrix / scale
    svd = frozen_svd(matrix)
    cutoff = CUTOFF_EPS * jnp.finfo(matrix.dtype).eps if rcond is None else rcond
    # Written so that NaN is kept.
    is_kept = ~(cutoff * svd.S.max(initial=0) >= svd.S)
    kept = is_kept.astype(svd.S.dtype)
    flipped = SVD(adjoint(svd.Vh), svd.S, adjoint(svd.U))
    basis = follow(matrix, svd.U * kept, svd, kept)
    partner = follow(adjoint(matrix), flipped.U * kept, flipped, kept)
    core = matmul(adjoint(basis), matmul(matrix, partner)) + jnp.diag(1 - kept)
    return _LowRank(basis, core, partner, scale, is_kept.sum())


def cross_factors(C: Array, G: Array, R: Array, rcond: float | None = None) -> Factors:
    """C G⁺ R, by applying the two halves of a truncated SVD of G to C and to R.

    G may be singular and padded with zeros. Derivatives hold its numerical rank fixed.

    Args:
        C: of shape `(m, s2)`.
        G: of shape `(s1, s2)`.
        R: of shape `(s1, n)`.
        rcond: singular values of G below this share of the largest are dropped. By default that
            is rounding error.
    """
    parts = _truncate(G, rcond)
    # The product comes before the division: the other order loses digits in the derivative.
    left = parts.divide(matmul(C / parts.scale, parts.partner))
    U = matmul(parts.weights, adjoint(parts.basis))
    return Factors(left, matmul(adjoint(parts.basis), R), U, parts.rank)


def best_factors(
    C: Array, R: Array, multiply: Callable[[Array], Array], rcond: float | None = None
) -> Factors:
    """C U R for U = C⁺ A R⁺, which makes the Frobenius error least.

    Args:
        C: of shape `(m, s2)`; it may be singular and padded with zeros.
        R: of shape `(s1, n)`, likewise.
        multiply: gives `A @ X` for X of shape `(n, min(s1, n))`.
        rcond: as in `cross_factors`, for C and for R.
    """
    columns, rows = _truncate(C, rcond), _truncate(adjoint(R), rcond)
    middle = matmul(adjoint(columns.basis), multiply(rows.basis))
    U = matmul(matmul(columns.weights, middle), adjoint(rows.weights))
    return Factors(columns.basis, matmul(middle, adjoint(rows.basis)), U, columns.rank)
