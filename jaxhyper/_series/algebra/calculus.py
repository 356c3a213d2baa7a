"""Derivatives, integrals and slices, each a linear map of one axis's coefficients."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxhyper._core.arrays import is_traced, matmul, real_dtype, tensordot
from jaxhyper._core.backend import kernel, lax, to_jax, uses_numpy, xp
from jaxhyper._core.checks import check_choice, check_index, check_indices, check_integer
from jaxhyper._core.compact import window
from jaxhyper._series.algebra import errors
from jaxhyper._series.algebra.products import integral_from_factors
from jaxhyper._series.algebra.sizes import orthonormal
from jaxhyper._series.cores import length, tails
from jaxhyper._series.evaluate.call import read_coordinates
from jaxhyper._series.operation import algebraic, placed_like
from jaxhyper._series.outside import OUTSIDE_RULES, is_beyond, position, spoil
from jaxhyper._series.series import Series


@algebraic
def diff(g: Series, axis: Any, order: Any) -> Series:
    """A partial derivative."""
    index = check_index(axis, g.ndim)
    order = check_integer("order", order)
    axes = [a.differentiated(order) if k == index else a for k, a in enumerate(g.axes)]
    result = placed_like(_diff(g, index, order), g, axes)
    return result.with_error(errors.of_derivative(g, index, order))


@kernel("index", "order")
def _diff(g: Series, index: int, order: int) -> Series:
    axis = g.axes[index]
    result = g.map_axis(index, functools.partial(axis.differentiate, order=order))
    return result.with_axis(index, axis.differentiated(order))


@algebraic
def antiderivative(g: Series, axis: Any) -> Series:
    """The integral along an axis from its lower bound."""
    index = check_index(axis, g.ndim)
    result, drifts = _antiderivative(g, index)
    if not is_traced(drifts) and drifts:
        raise ValueError(
            f"The antiderivative along `axis` {index} is not periodic, since the mean along that "
            "axis is not zero, so a Fourier series cannot hold it. Subtract the mean, or use "
            'basis="chebyshev" on this axis.'
        )
    axes = [a.antidifferentiated if k == index else a for k, a in enumerate(g.axes)]
    return placed_like(result, g, axes).with_error(errors.of_integral(g, [index]))


@kernel("index")
def _antiderivative(g: Series, index: int) -> tuple[Series, Array]:
    """The result, and whether it is NaN because the basis cannot hold it."""

    def size(g: Series) -> Array:
        params = orthonormal(lax.stop_gradient(g)).params
        return length(tails(params)[0] if g.is_train else params)

    axis = g.axes[index]
    drifts = xp.array(False)
    if axis.periodic:
        # Half the digits: a mean of zero is known only to the accuracy that g was built with.
        drifts = size(g.map_axis(index, lambda c: c[:1])) > xp.finfo(g.dtype).eps ** 0.5 * size(g)
    result = g.map_axis(index, lambda c: spoil(axis.antidifferentiate(c), drifts))
    return result.with_axis(index, axis.antidifferentiated), drifts


@algebraic
def at(g: Series, axis: Any, value: Any, outside: str) -> Any:
    """g with one variable fixed."""
    index = check_index(axis, g.ndim)
    value = read_coordinates("`value`", value, g, index)
    if value.ndim != 0:
        raise ValueError(
            f"`value` must be one number; got shape {value.shape}. For several, use `jax.vmap`."
        )
    check_choice("outside", outside, OUTSIDE_RULES)
    value = np.asarray(value) if uses_numpy() else value
    error = g.absolute_error
    if error is not None and outside != "clamp" and not g.axes[index].periodic:
        error = None if is_beyond(np.asarray(value), np.asarray(g.domain)[index]) else error
    return _placed_without(_at(g, index, value, outside), g, [index], error)


@kernel("index", "outside")
def _at(g: Series, index: int, value: Array, outside: str) -> Any:
    axis = g.axes[index]
    place, lost = position(axis, value, outside, real_dtype(g.dtype))
    first, weights = axis.functions(place, axis.size)
    g = g.map_axis(index, lambda c: window(c, weights.shape, first))
    return weigh(g, index, spoil(weights, lost)).squeezed([index])


@algebraic
def integrate(g: Series, axis: Any) -> Any:
    """The integral over some axes, or over all."""
    indices = tuple(sorted(check_indices(axis, g.ndim)))
    if len(indices) == g.ndim and (value := integral_from_factors(g)) is not None:
        return value
    return _placed_without(_integrate(g, indices), g, indices, errors.of_integral(g, indices))


@kernel("indices")
def _integrate(g: Series, indices: tuple[int, ...]) -> Any:
    axes = g.axes
    for index in indices:
        g = weigh(g, index, axes[index].integrals())
    return g.squeezed(indices)


def weigh(g: Series, index: int, weights: Array) -> Series:
    """Sum the coefficients along an axis with real weights. That leaves one, to be `squeezed`."""
    row = weights.astype(real_dtype(g.dtype))[None]
    if not g.is_train:
        return g.map_axis(index, lambda c: tensordot(row, c, axes=1))
    # A product for each row of the core reads it in place, where `map_axis` would transpose it.
    cores, (rank, size, *after) = list(g.params), g.params[index].shape
    matrices = cores[index].reshape(rank, size, math.prod(after))
    if matrices.shape[2] == 1:
        sums = matmul(matrices[..., 0], row[0])
    else:
        sums = matmul(xp.broadcast_to(row, (rank, 1, size)), matrices)
    cores[index] = sums.reshape(rank, 1, *after)
    return g.with_params(cores)


def _placed_without(result: Any, g: Series, indices: Sequence[int], error: Any) -> Any:
    """`placed_like` for what is left of g once some axes are gone, which may be just a value."""
    kept = [k for k in range(g.ndim) if k not in indices]
    if not kept:
        return result
    if is_traced(result):
        axes = g.axes
        result = result.with_axes([axes[k] for k in kept])
        if not is_traced(g.domain):
            result = result.with_domain(to_jax(np.asarray(g.domain)[kept]))
    return result.with_error(error)
