"""Values of an approximant at points and on grids: the checks, the caches and the eager loop."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._approximant import eager
from jaxhyper._approximant.points import check_coordinates
from jaxhyper._core.arrays import bucket, can_afford_padding, fit_shape, is_traced
from jaxhyper._core.checks import check_choice, check_memory
from jaxhyper._series import Series, pointwise
from jaxhyper._series.points import OUTSIDE_RULES
from jaxhyper._series.pointwise import Tables

T = TypeVar("T")

# An eager call works in slabs of one of these lengths, so that all counts share four programs.
SLABS = (1, 128, 1024, 8192)
# The tables kept for traced points: of the values, and of first and second derivatives.
KEPT_ORDERS = 3


def at_points(g: Series, x: Sequence[ArrayLike], outside: str) -> Array:
    """The values at the broadcast points, in shape `(*points, *value)`."""
    arrays = _check_arguments(g, x, outside)
    try:
        shape = np.broadcast_shapes(*(each.shape for each in arrays))
    except ValueError:
        shapes = ", ".join(str(each.shape) for each in arrays)
        raise ValueError(
            f"The coordinates must broadcast together; got shapes {shapes}. For a tensor grid, "
            "use `on_grid`."
        ) from None
    _check_result(g, shape)
    if is_traced(g):
        return pointwise.at_points(g, (None,) * (len(g.ranks) + 1), arrays, outside)
    if is_traced(arrays):
        return pointwise.at_points(*_prepared(g, KEPT_ORDERS, outside), arrays, outside)
    orders = int(_slab(math.prod(shape)) >= pointwise.TABLE_POINTS)
    with jax.core.eval_context():
        arrays = [np.broadcast_to(each, shape) for each in arrays]
        return _in_slabs(*_prepared(g, orders, outside), arrays, outside)


def on_grid(g: Series, axes: Sequence[ArrayLike], outside: str) -> Array:
    """The values on a tensor grid, in shape `(*lengths, *value)`."""
    vectors = _check_arguments(g, axes, outside)
    for axis, x in enumerate(vectors):
        if x.ndim != 1:
            raise ValueError(
                f"`on_grid` takes a vector for each variable; coordinate {axis} has shape "
                f"{x.shape}. To broadcast arrays of points, call the approximant itself."
            )
    shape = tuple(len(x) for x in vectors)
    _check_result(g, shape)
    g = g if is_traced(g) else _prepared(g, 0, outside)[0]
    if is_traced((g, vectors)):
        return pointwise.on_grid(g, vectors, outside)
    lengths = [bucket(n) for n in shape]
    with jax.core.eval_context():
        if can_afford_padding(math.prod(shape), math.prod(lengths)):
            vectors = [np.resize(x, n) for x, n in zip(vectors, lengths, strict=True)]
        return fit_shape(pointwise.on_grid(g, vectors, outside), shape)


def _check_arguments(g: Series, x: Sequence[ArrayLike], outside: str) -> list[Any]:
    if g.domain.ndim > 2:
        raise ValueError("This is a batch of approximants; map over it with `jax.vmap`.")
    check_choice("outside", outside, OUTSIDE_RULES)
    return check_coordinates(x, g.ndim)


def _check_result(g: Series, shape: tuple[int, ...]) -> None:
    check_memory("The coordinates", math.prod(shape + g.value_shape) * g.dtype.itemsize)


def _cached(g: Series, name: str, compute: Callable[[], T]) -> T:
    """Keep a result on a concrete g. It cannot go stale, as no JAX array ever changes."""
    if name not in vars(g):
        with jax.core.eval_context():
            result = compute()
        if not all(isinstance(leaf, Array) for leaf in jax.tree.leaves(g)):
            return result
        vars(g)[name] = result
    return vars(g)[name]


def _prepared(g: Series, orders: int, outside: str) -> tuple[Series, Tables]:
    """A concrete g with only its part in use, in bucket sizes, and tables of `orders` orders."""

    def tables() -> Tables:
        return tuple(
            pointwise.make_table(small.axes[k].basis, core, orders)
            if pointwise.suits_table(pointwise.axes_of(small, k), core, orders, outside)
            else None
            for k, core in enumerate(small.cores)
        )

    small = _cached(g, "_cached_compact", lambda: eager.part_in_use(g).bucketed())
    return small, _cached(g, f"_cached_tables_{orders}_{outside == 'extrapolate'}", tables)


def _slab(count: int) -> int:
    return next((length for length in SLABS if 2 * length >= count), SLABS[-1])


def _in_slabs(g: Series, tables: Tables, x: Sequence[np.ndarray], outside: str) -> Array:
    shape, count = x[0].shape, x[0].size
    if shape == ():
        return pointwise.at_points(g, tables, x, outside)
    length = _slab(count)
    flat = [each.reshape(-1) if each.flags.c_contiguous else each.flat for each in x]
    values = np.empty((count, *g.value_shape), g.dtype)
    for start in range(0, count, length):
        slab = [np.resize(each[start : start + length], length) for each in flat]
        result = np.asarray(pointwise.at_points(g, tables, slab, outside))
        values[start : start + length] = result[: count - start]
    return jax.device_put(values.reshape(shape + g.value_shape))
