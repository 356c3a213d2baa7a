"""Sample matrices in padded buffers tile by tile, and skip the tiles that are all padding."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._core import loops, numpy_forms
from jaxhyper._core.arrays import matmul
from jaxhyper._core.backend import lax, numpy_form, xp
from jaxhyper._core.buffers import extent, for_range
from jaxhyper._core.compact import divide, get, put


def sample_matrices(
    values: Callable[..., Array],
    shapes: Array,
    capacity: tuple[int, int],
    tile: tuple[int, int],
    finish: Callable[[Array, Array], Array],
    is_reversible: bool,
) -> tuple[Array, Array]:
    """Sample matrices of the given shapes tile by tile, and count the points in all the tiles.

    Args:
        values: from a matrix's number, rows, columns and a mask of those that count, to entries.
        shapes: the rows and columns that each matrix has in use. The rest is zero.
        capacity: the most of them.
        tile: those that are sampled at once.
        finish: maps each strip of tiles, given the matrix's number.
        is_reversible: whether reverse mode must be able to run the loops.
    """
    height, width = (min(extent(n, step), n) for n, step in zip(capacity, tile, strict=True))
    most = batch_max(shapes)
    stack = _reversible_stack if is_reversible else _stack

    def in_steps(function: Callable[[Array], Array], step: int, size: int, stop: Array) -> Array:
        """Stack `function(start)` for every step within `size`. From `stop` on it is zero."""
        if size <= step:
            return function(xp.int32(0))[None]
        return stack(
            lambda k: function(k * step), -(-size // step), divide(stop + step - 1, step)[0]
        )

    def one_tile(k: Array, top: Array, left: Array) -> Array:
        rows, columns = xp.asarray(np.indices((height, width), np.int32).reshape(2, -1))
        num_rows, num_columns = get(shapes, k)
        valid = (top + rows < num_rows) & (left + columns < num_columns)
        # Padding repeats points that the search has found safe.
        rows = xp.maximum(xp.minimum(top + rows, num_rows - 1), 0)
        columns = xp.maximum(xp.minimum(left + columns, num_columns - 1), 0)
        found = values(k, rows, columns, valid)
        found = xp.where(valid.reshape(-1, *(1,) * (found.ndim - 1)), found, 0)
        return found.reshape(height, width, *found.shape[1:])

    def strip(k: Array, top: Array) -> Array:
        tiles = in_steps(functools.partial(one_tile, k, top), width, capacity[1], get(most, k, 1))
        return finish(k, lax.collapse(tiles.swapaxes(0, 1), 1, 3))

    def matrix(k: Array) -> Array:
        strips = in_steps(functools.partial(strip, k), height, capacity[0], get(most, k, 0))
        return lax.collapse(strips, 0, 2)[: capacity[0]]

    matrices = stack(matrix, len(shapes), xp.where(most[:, 0] > 0, len(shapes), 0))
    down, across = (divide(shapes[:, k] + n - 1, n)[0] for k, n in enumerate((height, width)))
    return matrices, matmul(down, across) * height * width


@jax.custom_batching.custom_vmap
def _largest_in_batch(count: Array) -> Array:
    return count


@_largest_in_batch.def_vmap
def _(size: int, is_batched: Any, counts: Array) -> tuple[Array, bool]:
    return _largest_in_batch(counts.max(axis=0, initial=0)), False


@numpy_form(lambda count: count)
def batch_max(count: Array) -> Array:
    """`count`, or under `vmap` the largest in the batch.

    A branch on a batched value would run in full, and reverse mode could not transpose it.
    """
    return _largest_in_batch(count)


@numpy_form(numpy_forms.stack_while)
def _stack(function: Callable[[Array], Array], length: int, stops: Array) -> Array:
    """Stack `function(k)` for k below `length`. From its stop on it is zero, and may be skipped.

    There is one stop for all k, or one for each.
    """
    function = jax.jit(function, inline=True)
    start = _zeros_for(function, length)
    return for_range(0, stops.max(), 1, lambda k, rows: put(rows, function(k), k), start)


@numpy_form(numpy_forms.stack_while)
def _reversible_stack(function: Callable[[Array], Array], length: int, stops: Array) -> Array:
    """The same by a fixed number of steps, which reverse mode needs."""
    # Reverse mode samples again, so that it keeps nothing for each point or tile.
    function = jax.jit(jax.checkpoint(function, prevent_cse=False), inline=True)
    start = _zeros_for(function, length)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(rows: Array, k: Array) -> tuple[Array, None]:
        is_due = k < (get(stops, k) if stops.ndim else stops)
        zeros = functools.partial(jnp.zeros, rows.shape[1], rows.dtype)
        row = loops.cond(is_due, lambda: function(k).ravel(), zeros)
        # Zeros all go to the last row, which so stays in cache. Its own turn comes after them.
        return put(rows, row, jnp.where(is_due, k, length - 1)), None

    # XLA copies flat rows fastest.
    rows, _ = loops.scan(step, lax.collapse(start, 1), np.arange(length, dtype=np.int32))
    return rows.reshape(start.shape)


def _zeros_for(function: Callable[[Array], Array], length: int) -> Array:
    row = jax.eval_shape(function, np.int32(0))
    return jnp.zeros((length, *row.shape), row.dtype)
