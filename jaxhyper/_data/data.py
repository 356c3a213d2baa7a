"""What the constructors that take data share: their checks and their report."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxhyper._approximant import Approximant
from jaxhyper._core.arrays import is_traced
from jaxhyper._core.backend import lax, to_jax, using_jax, using_numpy, xp
from jaxhyper._core.contexts import replicated
from jaxhyper._core.info import Info, Status
from jaxhyper._core.inputs import as_array, has_masked, to_inexact, warn_if_rounded, warn_of_unit
from jaxhyper._series.outside import is_beyond

# An error below this share of the data's range is not worth a warning.
NEGLIGIBLE = 1e-3
# A stable fit, or a high difference, rounds by no more than this many eps of the largest value.
ROUNDING_EPS = 64


@contextlib.contextmanager
def regime(*arrays: Any) -> Iterator[None]:
    """Compute with NumPy unless an array is traced. What is concrete stays so, even in `jit`."""
    if is_traced(arrays):
        with using_jax():
            yield
    else:
        with using_numpy(), jax.core.eval_context():
            yield


def as_numbers(name: str, data: Any) -> Any:
    """Return an array of finite numbers in its own type: a NumPy one, unless it is traced."""
    if has_masked(data):
        raise ValueError(f"`{name}` has masked entries. Fill them, or give the rest to `fit`.")
    array = replicated(as_array(f"`{name}`", data))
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
    return _narrow(name, as_numbers(name, data))


def _narrow(name: str, array: Any) -> Any:
    rounded = to_inexact(array)
    if rounded is not array and not is_traced(array) and not np.isfinite(rounded).all():
        raise ValueError(
            f"`{name}` is beyond the range of {rounded.dtype}. Switch on jax_enable_x64."
        )
    return rounded


def as_coordinates(name: str, data: Any) -> Any:
    """Like `as_inexact`, for a real vector, or a matrix with a column for each variable."""
    warn_of_unit(f"`{name}`", data)
    array = as_numbers(name, data)
    if array.dtype.kind == "c":
        raise TypeError(f"`{name}` must be real; got values of type {array.dtype}.")
    rounded = _narrow(name, array)
    if rounded is not array and array.ndim in (1, 2) and not is_traced(array):
        columns = (each.reshape(len(array), -1).T for each in (array, rounded))
        for exact, column in zip(*columns, strict=True):
            warn_if_rounded(f"`{name}`", exact, column, (column.min(), column.max()))
    return rounded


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


def ranges(columns: Any) -> Any:
    """The range of each column, but so large that rounding is a negligible share of it."""
    spread = xp.hypot(xp.ptp(columns.real, axis=0), xp.ptp(columns.imag, axis=0))
    floor = ROUNDING_EPS * float(np.finfo(spread.dtype).eps) / NEGLIGIBLE * abs(columns).max()
    return xp.where(floor == 0, 1, xp.maximum(spread, floor))


def in_units(array: Any, units: Any, ndim: int) -> Any:
    """Flatten the axes after the first `ndim` into one, and divide each component by its unit."""
    flat = array.reshape(*array.shape[:ndim], -1)
    return flat / units.astype(flat.dtype).reshape((1,) * ndim + (-1,))


def misfit(fitted: Any, values: Any) -> Any:
    """max |fitted − values| / max |values|, which is 0 where both are zero."""
    fitted, values = lax.stop_gradient((fitted, values))
    scale = xp.abs(values).max()
    return xp.abs(xp.asarray(fitted, values.dtype) - values).max() / xp.where(scale == 0, 1, scale)


def report(g: Approximant, error: Any, count: Any, status: Any, rank: Any) -> Info:
    """The `info` of a fit to `count` data, given its status if the error is finite."""
    with regime(error, status, rank):
        status = xp.where(xp.isfinite(error), status, int(Status.NOT_FINITE))
        status, degree, rank, count = (
            xp.asarray(n, np.int32) for n in (status, g.degree, rank, count)
        )
        return to_jax(Info(status, xp.asarray(error), degree, rank, count))
