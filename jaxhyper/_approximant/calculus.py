"""Derivatives, integrals and slices, each a linear map of one axis's coefficients."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._approximant.compression import orthonormal
from jaxhyper._approximant.cores import length, tails
from jaxhyper._approximant.eager import operation, padded, trimmed
from jaxhyper._approximant.points import OUTSIDE_RULES, as_real, place, spoil
from jaxhyper._basis.interval import half_width
from jaxhyper._core.arrays import einsum, is_traced, real_dtype
from jaxhyper._core.checks import check_choice, check_integer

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
def diff(g: "Approximant", axis: Any, order: Any) -> Any:
    """A partial derivative, in the shape of g."""
    axis, order = check_axis(g, axis), check_integer("order", order)
    return trimmed(_diff(padded(g), axis, order), g, g.degree, g._ranks)


@functools.partial(jax.jit, static_argnames=("axis", "order"))
def _diff(g: "Approximant", axis: int, order: int) -> "Approximant":
    def step(_: Array, coefficients: Array) -> Array:
        return g._bases[axis].differentiate(coefficients) / stretch(g, axis)

    return g._map_axis(axis, functools.partial(jax.lax.fori_loop, 0, order, step))


@operation
def antiderivative(g: "Approximant", axis: Any) -> Any:
    """The integral along an axis from its lower bound."""
    axis, source = check_axis(g, axis), padded(g)
    result, drifts = _antiderivative(source, axis)
    if not is_traced(drifts) and drifts:
        raise ValueError(
            f"The antiderivative along `axis` {axis} is not periodic, since the mean along that "
            "axis is not zero, so a Fourier series cannot hold it. Subtract the mean, or use "
            'basis="chebyshev" on this axis.'
        )
    degrees = [
        n + new - old for n, new, old in zip(g.degree, result.degree, source.degree, strict=True)
    ]
    return trimmed(result, g, degrees, g._ranks)


@functools.partial(jax.jit, static_argnames="axis")
def _antiderivative(g: "Approximant", axis: int) -> tuple["Approximant", Array]:
    """The antiderivative, and whether it is NaN because the basis cannot hold it."""

    def size(g: "Approximant") -> Array:
        params = orthonormal(jax.lax.stop_gradient(g)).params
        return length(tails(params)[0] if g._is_train else params)

    basis, drifts = g._bases[axis], jnp.array(False)
    if basis.periodic:
        # Half the digits: a mean of zero is known only to the accuracy that g was built with.
        drifts = size(g._map_axis(axis, lambda c: c[:1])) > jnp.finfo(g.dtype).eps ** 0.5 * size(g)
    factor = spoil(stretch(g, axis), drifts)
    return g._map_axis(axis, lambda c: factor * basis.antidifferentiate(c)), drifts


@operation
def at(g: "Approximant", axis: Any, value: Any, outside: str) -> Any:
    """g with one variable fixed."""
    axis, value = check_axis(g, axis), as_real("`value`", value)
    if value.ndim != 0:
        raise ValueError(
            f"`value` must be one number; got shape {value.shape}. For several, use `jax.vmap`."
        )
    check_choice("outside", outside, OUTSIDE_RULES)
    return _trim_rest(_at(padded(g), axis, value, outside), g, [axis])


@functools.partial(jax.jit, static_argnames=("axis", "outside"))
def _at(g: "Approximant", axis: int, value: Array, outside: str) -> Any:
    basis = g._bases[axis]
    t, lost = place(value, g.domain[axis], basis.periodic, outside)
    weights = basis.vandermonde(t.astype(real_dtype(g.dtype)), g._sizes[axis])
    return _weigh(g, axis, spoil(weights, lost))._squeezed([axis])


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
