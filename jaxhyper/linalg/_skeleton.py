"""The CUR decomposition of a matrix that is held in memory."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._core.arrays import matmul
from jaxhyper._core.checks import check_choice, check_nonnegative
from jaxhyper._core.contexts import standard_promotion
from jaxhyper.linalg._cur import CORES, CUR, best_factors, cross_factors
from jaxhyper.linalg._inputs import check_counts, check_key, check_matrix
from jaxhyper.linalg._select import RANDOM_SELECTIONS, SELECTIONS, more_rows
from jaxhyper.linalg._subspace import magnitude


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
