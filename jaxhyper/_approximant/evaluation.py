"""Values of an approximant at points and on grids."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._arrays import einsum, real_dtype
from jaxhyper._basis.interval import to_reference

if TYPE_CHECKING:
    from jaxhyper._approximant.base import Approximant


def _rows(g: "Approximant", axis: int, x: ArrayLike) -> Array:
    t = to_reference(jnp.ravel(x), g.domain[axis]).astype(real_dtype(g.dtype))
    return g._bases[axis].vandermonde(t, g._sizes[axis])


@functools.partial(jax.jit, static_argnames="outside")
def at_points(g: "Approximant", x: Sequence[ArrayLike], outside: str) -> Array:
    """The values at the broadcast points."""
    points = jnp.broadcast_arrays(*x)
    values = g._combine([_rows(g, axis, each) for axis, each in enumerate(points)])
    return values.reshape(points[0].shape + g._value_shape)


@functools.partial(jax.jit, static_argnames="outside")
def on_grid(g: "Approximant", axes: Sequence[ArrayLike], outside: str) -> Array:
    """The values on a tensor grid."""
    for axis, x in enumerate(axes):
        g = g._map_axis(axis, functools.partial(einsum, "pi,i...->p...", _rows(g, axis, x)))
    return g._array()
