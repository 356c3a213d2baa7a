"""Run a kernel on concrete points, in few compiled programs, and without moving the points."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._core import backend
from jaxhyper._core.arrays import round_up
from jaxhyper._core.backend import xp
from jaxhyper._core.inputs import to_inexact
from jaxhyper._series.evaluate import broadcast
from jaxhyper._series.evaluate.cost import Kernel
from jaxhyper._series.evaluate.kernels import Query
from jaxhyper._series.evaluate.tables import TableSource
from jaxhyper._series.series import Series

# Padding costs time, so this many shapes of points get a program each. Later ones, as in a loop,
# are padded to share one.
OWN_PROGRAMS = 4
# More points than this are never copied whole, to be padded or broadcast.
MAX_COPIED = 2**21


@functools.lru_cache(maxsize=256)
def _program(kernel: Kernel, structure: Any, outside: str) -> tuple[Any, set[Any]]:
    """A jitted function of all leaves and coordinates, and the shapes that it is compiled for."""

    # Flat arguments, none of them static, are by far the quickest to dispatch.
    def evaluate(*arrays: Array) -> Array:
        series, tables = jax.tree.unflatten(structure, arrays[: structure.num_leaves])
        x = [to_inexact(each) for each in arrays[structure.num_leaves :]]
        return broadcast.by_kernel(kernel, series, tables, x, outside)

    return jax.jit(evaluate), set()


def for_points(
    store: TableSource, x: Sequence[Any], shape: tuple[int, ...], outside: str
) -> Callable[..., Array]:
    """A function, with no checks, of coordinates like x, which broadcast to `shape`."""
    count, shapes = math.prod(shape), tuple(each.shape for each in x)
    length = _shared_length(count)
    kernel, series, tables = store.prepare(Query(outside), length)
    if kernel.has_tables:
        series = store.keep(kernel, functools.partial(_without_tabled_terms, kernel, series))
    leaves, structure = jax.tree.flatten((series, tables))
    jitted, own_shapes = _program(kernel, structure, outside)
    function = functools.partial(jitted, *leaves)
    if count <= MAX_COPIED and len(own_shapes) < OWN_PROGRAMS:
        own_shapes.add(shapes)
    is_whole = count > MAX_COPIED and len(set(shapes)) == 1
    if shape == () or is_whole or shapes in own_shapes or set(shapes) == {(length,)}:
        # JAX may read a NumPy array after the call returns, when its owner could have changed it.
        is_borrowed = shape != () and not all(isinstance(each, Array) for each in x)
        return (lambda *x: jax.block_until_ready(function(*x))) if is_borrowed else function

    def reshaped(*x: Any) -> Array:
        with jax.core.eval_context():
            if is_sharded(x):
                return function(*x)
            if count > MAX_COPIED:
                return _in_blocks(function, x, shape)
            values = function(*(_padded(each, shape, length) for each in x))
            is_on_device = any(isinstance(each, Array) for each in x)
            return _trimmed(values, count, shape + store.series.value_shape, is_on_device)

    return reshaped


def _without_tabled_terms(kernel: Kernel, series: Series) -> Series:
    """Drop the coefficients that tables replace, so that more series share one program."""
    pairs = zip(series.axes, kernel.readings, strict=True)
    axes = [axis.with_size(1) if reading.is_tabled else axis for axis, reading in pairs]
    return series.fitted(axes, kernel.padded_ranks)


def _shared_length(count: int) -> int:
    """Round up to 2^k or 3 · 2^k."""
    return round_up(count, 1 << max(count.bit_length() - 2, 0))


def _in_blocks(function: Callable[..., Array], x: Sequence[Any], shape: tuple[int, ...]) -> Array:
    """Broadcast a block of the longest axis at a time."""
    axis = int(np.argmax(shape)) - len(shape)
    step = max(MAX_COPIED * shape[axis] // math.prod(shape), 1)

    def block(each: Any, start: int) -> Any:
        if np.ndim(each) < -axis or each.shape[axis] == 1:
            return each
        return each[(..., slice(start, start + step), *(slice(None),) * (-axis - 1))]

    blocks = [function(*(block(each, k) for each in x)) for k in range(0, shape[axis], step)]
    return jnp.concatenate(blocks, len(shape) + axis)


def is_sharded(tree: Any) -> bool:
    """Whether any array lies on several devices."""
    return any(isinstance(x, Array) and len(x.devices()) > 1 for x in jax.tree.leaves(tree))


# Points on the device stay there. For others NumPy does these steps, and compiles nothing.
@backend.kernel("shape", "length", is_large=lambda x, *_: isinstance(x, Array))
def _padded(x: Any, shape: tuple[int, ...], length: int) -> Array:
    flat = xp.broadcast_to(x, shape).ravel()
    return xp.concatenate([flat, xp.zeros(length - len(flat), flat.dtype)])


@backend.kernel("count", "shape", "is_on_device", is_large=lambda *arguments: arguments[-1])
def _trimmed(values: Array, count: int, shape: tuple[int, ...], is_on_device: bool) -> Array:
    return values[:count].reshape(shape)
