"""Derivatives, integrals and slices, each a linear map of one axis's coefficients."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._approximant.eager import operation, padded
from jaxhyper._arrays import einsum, is_traced, real_dtype
from jaxhyper._basis.interval import half_width
from jaxhyper._checks import check_integer

if TYPE_CHECKING:
    from jaxhyper._approximant.base import Approximant


def check_axis(g: "Approximant", axis: Any) -> int:
    """Return `axis` as an index from 0. Negative values count from the end."""
    index = check_integer("axis", axis, -g.ndim)
    if index >= g.ndim:
        raise ValueError(f"`axis` must be less than the {g.ndim} variables; got {index}.")
    return index % g.ndim


def stretch(g: "Approximant", axis: int) -> Array:
    """dx/dt along `axis`, in the precision of g."""
    return half_width(g.domain[axis]).astype(real_dtype(g.dtype))


@operation
def integrate(g: "Approximant", axis: Any) -> Any:
    """The integral over some axes, or over all."""
    if axis is None:
        axis = range(g.ndim)
    axes = sorted(check_axis(g, k) for k in (axis if np.iterable(axis) else [axis]))
    if len(set(axes)) != len(axes):
        raise ValueError(f"`axis` names an axis twice: {axis!r}.")
    return _trim_rest(_integrate(padded(g), tuple(axes)), g, axes)


@functools.partial(jax.jit, static_argnames="axes")
def _integrate(g: "Approximant", axes: tuple[int, ...]) -> Any:
    for axis in axes:
        weights = jnp.asarray(g._bases[axis].integrals(g._sizes[axis]), real_dtype(g.dtype))
        g = _weigh(g, axis, weights * stretch(g, axis))
    return g._squeezed(axes)


def _weigh(g: "Approximant", axis: int, weights: Array) -> "Approximant":
    """Sum the coefficients along `axis`, which leaves it with one."""
    return g._map_axis(axis, functools.partial(einsum, "pi,i...->p...", weights[None]))


def _trim_rest(result: Any, g: "Approximant", axes: Sequence[int]) -> Any:
    """Undo the padding of what is left of g once `axes` are gone."""
    kept = [k for k in range(g.ndim) if k not in axes]
    if not kept:
        return result
    ranks = [g._ranks[k] for k in kept[:-1]] if g._ranks else []
    result = result._resized([g.degree[k] for k in kept], ranks)
    if is_traced(g.domain):
        return result
    with jax.core.eval_context():
        return result._replace(domain=jax.device_put(np.asarray(g.domain)[kept]))
