"""Values of an approximant at points and on grids: the checks, the caches and the eager loop."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._approximant import eager, pointwise
from jaxhyper._approximant.points import OUTSIDE_RULES, check_coordinates
from jaxhyper._approximant.pointwise import Operands, Plan, Tables
from jaxhyper._core.arrays import bucket, can_afford_padding, fit_shape, is_traced
from jaxhyper._core.checks import check_choice, check_memory

if TYPE_CHECKING:
    from jaxhyper._approximant.base import Approximant

T = TypeVar("T")

# An eager call works in slabs of one of these lengths, so that all counts share four programs.
SLABS = (1, 128, 1024, 8192)
# The tables kept for traced points: of the values, and of first and second derivatives.
KEPT_ORDERS = 3


def at_points(g: "Approximant", x: Sequence[ArrayLike], outside: str) -> Array:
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
        return _at_points(g, (None,) * (len(g._ranks) + 1), arrays, outside)
    if is_traced(arrays):
        return _at_points(*_prepared(g, KEPT_ORDERS, outside), arrays, outside)
    orders = int(_slab(math.prod(shape)) >= pointwise.TABLE_POINTS)
    with jax.core.eval_context():
        arrays = [np.broadcast_to(each, shape) for each in arrays]
        return _in_slabs(*_prepared(g, orders, outside), arrays, outside)


def on_grid(g: "Approximant", axes: Sequence[ArrayLike], outside: str) -> Array:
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
        return _on_grid(g, vectors, outside)
    lengths = [bucket(n) for n in shape]
    with jax.core.eval_context():
        if can_afford_padding(math.prod(shape), math.prod(lengths)):
            vectors = [np.resize(x, n) for x, n in zip(vectors, lengths, strict=True)]
        return fit_shape(_on_grid(g, vectors, outside), shape)


def _check_arguments(g: "Approximant", x: Sequence[ArrayLike], outside: str) -> list[Any]:
    if g.domain.ndim > 2:
        raise ValueError("This is a batch of approximants; map over it with `jax.vmap`.")
    check_choice("outside", outside, OUTSIDE_RULES)
    return check_coordinates(x, g.ndim)


def _check_result(g: "Approximant", shape: tuple[int, ...]) -> None:
    check_memory("The coordinates", math.prod(shape + g._value_shape) * g.dtype.itemsize)


def _cores(g: "Approximant") -> tuple[Any, ...]:
    if isinstance(g.params, tuple):
        return g.params
    return ((g.params if is_traced(g.params) else np.asarray(g.params))[None],)


def _cached(g: "Approximant", name: str, compute: Callable[[], T]) -> T:
    """Keep a result on a concrete g. It cannot go stale, as no JAX array ever changes."""
    if name not in vars(g):
        with jax.core.eval_context():
            result = compute()
        if not all(isinstance(leaf, Array) for leaf in jax.tree.leaves(g)):
            return result
        vars(g)[name] = result
    return vars(g)[name]


def _prepared(g: "Approximant", orders: int, outside: str) -> tuple["Approximant", Tables]:
    """A concrete g with only its part in use, in bucket sizes, and tables of `orders` orders."""

    def tables() -> Tables:
        return tuple(
            pointwise.make_table(basis, core, orders)
            if pointwise.suits_table(basis, core, orders, outside)
            else None
            for basis, core in zip(g._bases, _cores(small), strict=False)
        )

    small = _cached(g, "_cached_compact", lambda: eager.part_in_use(g)._bucketed())
    return small, _cached(g, f"_cached_tables_{orders}_{outside == 'extrapolate'}", tables)


def _slab(count: int) -> int:
    return next((length for length in SLABS if 2 * length >= count), SLABS[-1])


def _in_slabs(g: "Approximant", tables: Tables, x: Sequence[np.ndarray], outside: str) -> Array:
    shape, count = x[0].shape, x[0].size
    if shape == ():
        return _at_points(g, tables, x, outside)
    length = _slab(count)
    flat = [each.reshape(-1) if each.flags.c_contiguous else each.flat for each in x]
    values = np.empty((count, *g._value_shape), g.dtype)
    for start in range(0, count, length):
        slab = [np.resize(each[start : start + length], length) for each in flat]
        result = np.asarray(_at_points(g, tables, slab, outside))
        values[start : start + length] = result[: count - start]
    return jax.device_put(values.reshape(shape + g._value_shape))


@functools.partial(jax.jit, static_argnames="outside")
def _at_points(g: "Approximant", tables: Tables, x: Sequence[Any], outside: str) -> Array:
    x = jnp.broadcast_arrays(*x)
    series = Operands(_cores(g), g.domain, tables)
    values = pointwise.evaluate(Plan(g._bases, outside), series, tuple(a.ravel() for a in x))
    return values.reshape(x[0].shape + g._value_shape)


@functools.partial(jax.jit, static_argnames="outside")
def _on_grid(g: "Approximant", vectors: Sequence[Any], outside: str) -> Array:
    def along(axis: int, coefficients: Array) -> Array:
        series = Operands((coefficients[None],), g.domain[axis : axis + 1], (None,))
        return pointwise.evaluate(Plan((g._bases[axis],), outside), series, (vectors[axis],))

    # With a rank of 0 there would be no factor to carry a NaN.
    factors = g._resized(g.degree, [max(rank, 1) for rank in g._ranks])
    # The axes that shrink most go first, which keeps a dense array small on the way.
    for axis in sorted(range(g.ndim), key=lambda k: len(vectors[k]) / g._sizes[k]):
        factors = factors._map_axis(axis, functools.partial(along, axis))
    return factors._array()
