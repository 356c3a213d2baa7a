"""What the constructors that take data share: their checks and their report."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._approximant import Approximant
from jaxhyper._approximant.points import is_beyond
from jaxhyper._core.arrays import is_traced
from jaxhyper._core.info import Info, Status


def namespace(*arrays: Any) -> Any:
    """NumPy for concrete arrays, since JAX would compile for each shape; otherwise jax.numpy."""
    return jnp if is_traced(arrays) else np


def as_numbers(name: str, data: Any) -> Any:
    """Return an array of finite numbers in its own type: a NumPy one, unless it is traced."""
    if np.ma.is_masked(data):
        raise ValueError(f"`{name}` has masked entries. Fill them, or give the rest to `fit`.")
    try:
        array = namespace(data).asarray(data)
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` must be an array of numbers, with rows of one length."
        ) from None
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"`{name}` must hold numbers; got values of type {array.dtype}.")
    if array.size == 0:
        raise ValueError(f"`{name}` is empty: its shape is {array.shape}.")
    if not is_traced(array) and not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise ValueError(
            f"`{name}` must be finite, with no NaN or infinity; entry {index} is {array[index]}."
        )
    return array


def as_inexact(name: str, data: Any) -> Any:
    """Like `as_numbers`, in single precision if the data have no more, or else JAX's default."""
    array = as_numbers(name, data)
    is_complex = array.dtype.kind == "c"
    if jnp.issubdtype(array.dtype, jnp.inexact) and array.dtype.itemsize <= 4 * (1 + is_complex):
        dtype = np.dtype(np.complex64 if is_complex else np.float32)
    else:
        dtype = jnp.result_type(complex if is_complex else float)
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore"):
        array = array.astype(dtype)
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"`{name}` is beyond the range of {dtype}. Switch on jax_enable_x64.")
    return array


def as_coordinates(name: str, data: Any) -> Any:
    """Like `as_inexact`, for data that must be real."""
    array = as_inexact(name, data)
    if array.dtype.kind == "c":
        raise TypeError(f"`{name}` must be real; got values of type {array.dtype}.")
    return array


def check_inside(name: str, x: Any, domain: Array, axis: int) -> None:
    """Refuse concrete coordinates that lie outside a concrete domain."""
    if is_traced((x, domain)):
        return
    bounds = np.asarray(domain)[axis]
    for index in np.flatnonzero(is_beyond(x, bounds))[:1]:
        raise ValueError(
            f"`{name}` has a point outside the domain: on axis {axis}, entry {index} is "
            f"{x[index]}, and `domain` is ({bounds[0]}, {bounds[1]})."
        )


def misfit(fitted: Any, values: Any) -> Any:
    """max |fitted − values| / max |values|, which is 0 where both are zero."""
    xp = namespace(fitted, values)
    if xp is jnp:
        fitted, values = jax.lax.stop_gradient((fitted, values))
    scale = xp.abs(values).max()
    return xp.abs(xp.asarray(fitted) - values).max() / xp.where(scale == 0, 1, scale)


def report(g: Approximant, error: Any, count: int, status: Any, rank: Any) -> Info:
    """The `info` of a fit to `count` data, given its status if the error is finite."""
    xp = namespace(error, status, rank)
    status = xp.where(xp.isfinite(error), status, int(Status.NOT_FINITE))
    whole = (xp.asarray(each, np.int32) for each in (status, g.degree, rank, count))
    status, degree, rank, num_samples = whole
    return jax.device_put(Info(status, xp.asarray(error), degree, rank, num_samples))
