"""Cross approximation: Gaussian elimination that stops at a tolerance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._core import loops
from jaxhyper._core.arrays import fit_shape, real_dtype, round_up
from jaxhyper._core.compact import get, largest, put, steps_for, window

# The columns and rows updated in one step. Only tiles in use are touched, so padding costs little.
TILE = (16, 384)


class Pivot(NamedTuple):
    """The place and modulus of a matrix's largest entry."""

    row: Array
    column: Array
    size: Array


class Cross(NamedTuple):
    """A ≈ left @ right, exact on the chosen rows and columns. Terms past `rank` are zero."""

    left: Array  #: (m, capacity), at most 1 in modulus; `left[rows]` is unit lower triangular
    right: Array  #: (capacity, n)
    rows: Array
    columns: Array
    rank: Array
    error: Array  #: the largest entry of A − left @ right


def find_pivot(residual: Array) -> Pivot:
    """The largest entry of a matrix."""
    row, size = largest(jnp.abs(residual).max(axis=1))
    return Pivot(row, largest(get(residual, row))[0], size)


class Reduction(NamedTuple):
    """An elimination done in place. `work[columns[k]]` holds the multipliers of pivot k."""

    work: Array
    right: Array
    rows: Array
    columns: Array
    rank: Array
    error: Array


class _Elimination(NamedTuple):
    reduction: Reduction
    is_free: Array  #: the columns in use that hold no pivot yet
    pivot: Pivot


def work_shape(num_rows: int, num_columns: int) -> tuple[int, int]:
    """The shape of a buffer for `reduce`: the matrix transposed, and padded to whole tiles."""
    sizes = zip((num_columns, num_rows), TILE, strict=True)
    columns, rows = (round_up(size, min(size, tile)) for size, tile in sizes)
    return columns, rows


def reduce(
    work: Array,
    in_use: tuple[ArrayLike, ArrayLike],
    capacity: int,
    tolerance: ArrayLike,
) -> Reduction:
    """Eliminate with complete pivoting, in place.

    Args:
        work: the transposed matrix, in a buffer of `work_shape`.
        in_use: the matrix's numbers of rows and of columns. The rest of the buffer is ignored.
        capacity: the most pivots to take.
        tolerance: the modulus up to which a pivot is left.
    """
    shape = (min(TILE[0], work.shape[0]), min(TILE[1], work.shape[1]))
    num_rows, num_columns = (jnp.asarray(count, jnp.int32) for count in in_use)
    across, down = steps_for(num_columns, shape[0]), steps_for(num_rows, shape[1])
    columns, zero = jnp.arange(work.shape[0]), jnp.int32(0)

    def corner(tile: Array) -> tuple[Array, Array]:
        return jax.lax.rem(tile, across) * shape[0], jax.lax.div(tile, across) * shape[1]

    def candidates(work: Array, is_free: Array, tile: Array) -> Array:
        left, top = corner(tile)
        is_open = window(is_free, shape[:1], left)[:, None]
        is_open &= top + jnp.arange(shape[1]) < num_rows
        return jnp.where(is_open, jnp.abs(window(work, shape, left, top)), 0)

    def step(state: _Elimination) -> _Elimination:
        # The first step, at k = -1, changes nothing and only finds a pivot.
        done, pivot, k = state.reduction, state.pivot, state.reduction.rank
        is_pivot = (columns == pivot.column) & (k >= 0)
        is_free = state.is_free & ~is_pivot
        row = window(done.work, (len(done.work), 1), 0, pivot.row)[:, 0]
        factors = jnp.where((k >= 0) & is_free, row, 0)
        multipliers = get(done.work, pivot.column) / jnp.where(k < 0, 1, get(row, pivot.column))
        # An exact 1 clears the pivot's row, so that it is never taken twice.
        multipliers = jnp.where(jnp.arange(len(multipliers)) == pivot.row, 1, multipliers)

        def update(tile: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (work, sizes), (left, top) = carry, corner(tile)
            factor, keep = (window(a, shape[:1], left)[:, None] for a in (factors, is_pivot))
            multiplier = window(multipliers, shape[1:], top)
            part = window(work, shape, left, top) - factor * multiplier
            work = put(work, jnp.where(keep, multiplier, part), left, top)
            return work, put(sizes, candidates(work, is_free, tile).max(), tile)

        sizes = jnp.zeros(work.size // (shape[0] * shape[1]), pivot.size.dtype)
        reduced, sizes = loops.fori_loop(zero, across * down, update, (done.work, sizes))
        tile = largest(sizes)[0]
        (left, top), found = corner(tile), find_pivot(candidates(reduced, is_free, tile))
        slot = jnp.maximum(k, 0)
        done = Reduction(
            reduced,
            put(done.right, jnp.where(state.is_free & (k >= 0), row, 0), slot),
            put(done.rows, pivot.row, slot),
            put(done.columns, pivot.column, slot),
            k + 1,
            found.size,
        )
        return _Elimination(done, is_free, Pivot(top + found.column, left + found.row, found.size))

    def unfinished(state: _Elimination) -> Array:
        rank, size = state.reduction.rank, state.pivot.size
        return (rank < 0) | ((rank < capacity) & (size > 0) & (size > tolerance))

    indices, size = jnp.zeros(capacity, jnp.int32), jnp.zeros((), real_dtype(work.dtype))
    right = jnp.zeros((capacity, len(work)), work.dtype)
    empty = Reduction(work, right, indices, indices, zero - 1, size)
    start = _Elimination(empty, columns < num_columns, Pivot(zero, zero, size))
    return loops.while_loop(unfinished, step, start).reduction


def cross(
    matrix: Array, capacity: int, tolerance: ArrayLike = 0.0, num_rows: ArrayLike | None = None
) -> Cross:
    """Eliminate with complete pivoting until no entry passes `tolerance`. Not differentiable.

    Args:
        matrix: of shape `(m, n)`.
        capacity: the most terms to take.
        tolerance: the absolute size of an entry that may be left.
        num_rows: if given, the rows from here on are zero, and need no work.
    """
    m, n = matrix.shape
    work = fit_shape(jax.lax.stop_gradient(matrix).T, work_shape(m, n))
    in_use = (m if num_rows is None else num_rows, n)
    done = reduce(work, in_use, capacity, tolerance)
    left = jnp.where(jnp.arange(capacity) < done.rank, done.work[done.columns, :m].T, 0)
    return Cross(left, done.right[:, :n], done.rows, done.columns, done.rank, done.error)
