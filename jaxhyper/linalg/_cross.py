"""Cross approximation: Gaussian elimination that stops at a tolerance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._arrays import fit_shape, round_up

# Rows updated in one step. Only the blocks in use are touched, so padding costs little.
ROW_BLOCK = 256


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


def largest(vector: Array) -> tuple[Array, Array]:
    """The index and modulus of the largest entry."""
    # On CPUs two plain reductions are several times as fast as one `argmax`.
    moduli = jnp.abs(vector)
    size = moduli.max()
    places = jnp.where(moduli == size, jnp.arange(len(vector), dtype=jnp.int32), len(vector) - 1)
    return places.min(), size


def find_pivot(residual: Array) -> Pivot:
    """The largest entry of a matrix."""
    row, size = largest(jnp.abs(residual).max(axis=1))
    return Pivot(row, largest(residual[row])[0], size)


def eliminate(residual: Array, left: Array, right: Array) -> tuple[Array, Pivot]:
    """Subtract one term of a cross from its residual, and find the next pivot."""
    residual = residual - left[:, None] * right
    return residual, find_pivot(residual)


class _State(NamedTuple):
    cross: Cross
    residual: Array
    pivot: Pivot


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
    block = min(ROW_BLOCK, m)
    padded = fit_shape(jax.lax.stop_gradient(matrix), [round_up(m, block)])
    num_blocks = -(-jnp.asarray(m if num_rows is None else num_rows, jnp.int32) // block)
    zero = jnp.int32(0)
    nothing = Pivot(zero, zero, jnp.zeros((), matrix.real.dtype))

    def step(state: _State) -> _State:
        # The first step, at k = -1, subtracts nothing and only finds a pivot.
        k, pivot = state.cross.rank, state.pivot
        row = jnp.where(k < 0, 0, state.residual[pivot.row])
        divisor = jnp.where(k < 0, jnp.inf, row[pivot.column])
        slot = jnp.maximum(k, 0)
        cleared = (jnp.arange(n) == pivot.column) & (k >= 0)

        def update(index: Array, carry: tuple[Array, Array, Pivot]) -> tuple[Array, Array, Pivot]:
            residual, left, best = carry
            start = jnp.int32(index) * block
            part = jax.lax.dynamic_slice_in_dim(residual, start, block)
            # The pivot's row and column become exactly zero, so neither is taken twice.
            is_pivot = (start + jnp.arange(block) == pivot.row) & (k >= 0)
            multipliers = jnp.where(is_pivot, 1, part[:, pivot.column] / divisor)
            part, found = eliminate(jnp.where(cleared, 0, part), multipliers, row * ~cleared)
            found = found._replace(row=found.row + start)
            return (
                jax.lax.dynamic_update_slice_in_dim(residual, part, start, 0),
                jax.lax.dynamic_update_slice(left, multipliers[:, None], (start, slot)),
                jax.tree.map(lambda a, b: jnp.where(found.size <= best.size, a, b), best, found),
            )

        start = (state.residual, state.cross.left, nothing)
        residual, left, best = jax.lax.fori_loop(zero, num_blocks, update, start)
        grown = Cross(
            left,
            state.cross.right.at[slot].set(row),
            state.cross.rows.at[slot].set(pivot.row),
            state.cross.columns.at[slot].set(pivot.column),
            k + 1,
            best.size,
        )
        return _State(grown, residual, best)

    def unfinished(state: _State) -> Array:
        rank = state.cross.rank
        return (rank < 0) | ((rank < capacity) & (state.pivot.size > tolerance))

    indices = jnp.zeros(capacity, jnp.int32)
    left, right = (jnp.zeros(s, matrix.dtype) for s in [(len(padded), capacity), (capacity, n)])
    empty = Cross(left, right, indices, indices, zero - 1, nothing.size)
    result = jax.lax.while_loop(unfinished, step, _State(empty, padded, nothing)).cross
    return result._replace(left=result.left[:m])
