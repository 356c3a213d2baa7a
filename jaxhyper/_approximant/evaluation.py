"""Values of an approximant at points and on grids."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._approximant.points import OUTSIDE_RULES, check_coordinates, place, spoil
from jaxhyper._arrays import bucket, einsum, fit_shape, is_traced, real_dtype, round_up
from jaxhyper._checks import check_choice, check_memory

if TYPE_CHECKING:
    from jaxhyper._approximant.base import Approximant

# Entries of the work arrays for one chunk of points: a few megabytes, which stay in cache.
CHUNK_ENTRIES = 2**19
# Points in one compiled call of an eager evaluation, so that all large counts share a program.
SLAB = 2**14
# Padding may multiply an array's size by this much, or bring it up to `CHUNK_ENTRIES`.
MAX_PADDING = 4


def at_points(g: "Approximant", x: Sequence[ArrayLike], outside: str) -> Array:
    """The values at the broadcast points, in shape `(*points, *value)`."""
    check_choice("outside", outside, OUTSIDE_RULES)
    arrays = check_coordinates(x, g.ndim)
    try:
        shape = np.broadcast_shapes(*(each.shape for each in arrays))
    except ValueError:
        shapes = ", ".join(str(each.shape) for each in arrays)
        raise ValueError(
            f"The coordinates must broadcast together; got shapes {shapes}. For a tensor grid, "
            "use `on_grid`."
        ) from None
    _check_result(g, shape)
    if is_traced((g, arrays)):
        return _at_points(_padded(g), arrays, outside)
    with jax.core.eval_context():
        return _in_slabs(_padded(g), [np.broadcast_to(each, shape) for each in arrays], outside)


def on_grid(g: "Approximant", axes: Sequence[ArrayLike], outside: str) -> Array:
    """The values on a tensor grid, in shape `(*lengths, *value)`."""
    check_choice("outside", outside, OUTSIDE_RULES)
    vectors = check_coordinates(axes, g.ndim)
    for axis, x in enumerate(vectors):
        if x.ndim != 1:
            raise ValueError(
                f"`on_grid` takes a vector for each variable; coordinate {axis} has shape "
                f"{x.shape}. To broadcast arrays of points, call the approximant itself."
            )
    shape = tuple(len(x) for x in vectors)
    _check_result(g, shape)
    if is_traced((g, vectors)):
        return _on_grid(_padded(g), vectors, outside)
    with jax.core.eval_context():
        lengths = _affordable([bucket(n) for n in shape], shape)
        vectors = [fit_shape(x, [n]) for x, n in zip(vectors, lengths, strict=True)]
        return fit_shape(_on_grid(_padded(g), vectors, outside), shape)


def _check_result(g: "Approximant", shape: tuple[int, ...]) -> None:
    check_memory("The coordinates", math.prod(shape + g._value_shape) * g.dtype.itemsize)


def _affordable(padded: Sequence[int], shape: Sequence[int]) -> Sequence[int]:
    """The padded shape, unless it is far larger, as it can be in many variables."""
    limit = max(MAX_PADDING * math.prod(shape), CHUNK_ENTRIES)
    return padded if math.prod(padded) <= limit else shape


def _padded(g: "Approximant") -> "Approximant":
    """g in bucket sizes if it is concrete, so that nearby shapes share a program."""
    if is_traced(g):
        return g
    if "_cached_padded" not in vars(g):
        sizes = [b.size(bucket(n)) for b, n in zip(g._bases, g.degree, strict=True)]
        with jax.core.eval_context():
            if isinstance(g.params, tuple):
                ranks = [bucket(core.shape[0], 4) for core in g.params[1:]]
                padded = g._resized([bucket(n) for n in g.degree], ranks)
            else:
                tensor = fit_shape(g.params, _affordable(sizes, g._sizes))
                padded = dataclasses.replace(g, _tensor=tensor)
        vars(g)["_cached_padded"] = padded
    return vars(g)["_cached_padded"]


def _in_slabs(g: "Approximant", arrays: Sequence[np.ndarray], outside: str) -> Array:
    shape, count = arrays[0].shape, arrays[0].size
    length = min(bucket(count, 1), SLAB)
    values = np.empty((count, *g._value_shape), g.dtype)
    for start in range(0, count, length):
        slab = [np.resize(x.flat[start : start + length], length) for x in arrays]
        values[start : start + length] = np.asarray(_at_points(g, slab, outside))[: count - start]
    return jax.device_put(values.reshape(shape + g._value_shape))


def _in_chunks(function: Callable[..., Array], arrays: Sequence[Array], entries: int) -> Array:
    """Map a function of vectors over chunks, given the work entries that each point needs."""
    count = len(arrays[0])
    chunks = -(-count // max(CHUNK_ENTRIES // entries, 32))
    if chunks <= 1:
        return function(*arrays)
    length = round_up(-(-count // chunks), 8)
    stacked = [fit_shape(x, [round_up(count, length)]).reshape(-1, length) for x in arrays]
    # Reverse mode computes each chunk again, and keeps none of its work arrays.
    values = jax.lax.map(jax.checkpoint(lambda chunk: function(*chunk)), stacked)
    return values.reshape(stacked[0].size, *values.shape[2:])[:count]


def _place(g: "Approximant", axis: int, x: Array, outside: str) -> tuple[Array, Array]:
    t, lost = place(x, g.domain[axis], g._bases[axis].periodic, outside)
    return t.astype(real_dtype(g.dtype)), lost


@functools.partial(jax.jit, static_argnames="outside")
def _at_points(g: "Approximant", arrays: Sequence[Any], outside: str) -> Array:
    def chunk(*x: Array) -> Array:
        t, lost = zip(*(_place(g, k, each, outside) for k, each in enumerate(x)), strict=True)
        rows = [b.vandermonde(*pair) for b, *pair in zip(g._bases, t, g._sizes, strict=True)]
        return spoil(g._combine(rows), functools.reduce(jnp.logical_or, lost))

    arrays = jnp.broadcast_arrays(*arrays)
    leaves = jax.tree.leaves(g.params)
    entries = sum(n + leaf.size // n for n, leaf in zip(g._sizes, leaves, strict=False))
    values = _in_chunks(chunk, [x.ravel() for x in arrays], entries)
    return values.reshape(arrays[0].shape + g._value_shape)


@functools.partial(jax.jit, static_argnames="outside")
def _on_grid(g: "Approximant", vectors: Sequence[Any], outside: str) -> Array:
    def evaluate(axis: int, t: Array, coefficients: Array) -> Array:
        def chunk(t: Array) -> Array:
            rows = g._bases[axis].vandermonde(t, len(coefficients))
            return einsum("pi,i...->p...", rows, coefficients)

        return _in_chunks(chunk, [t], len(coefficients))

    values, mask = g, jnp.zeros((1,) * g.ndim, bool)
    # The axes that shrink most go first, which keeps a dense array small on the way.
    for axis in sorted(range(g.ndim), key=lambda k: len(vectors[k]) / g._sizes[k]):
        t, lost = _place(g, axis, vectors[axis], outside)
        values = values._map_axis(axis, functools.partial(evaluate, axis, t))
        mask = mask | jnp.expand_dims(lost, [k for k in range(g.ndim) if k != axis])
    return spoil(values._array(), mask)
