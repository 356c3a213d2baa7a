"""Checks of the points that users pass."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxhyper._core.arrays import is_traced


def as_real(name: str, value: Any) -> Any:
    """Return coordinates as a floating array: a NumPy one, unless they are traced."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a real number or an array of them.") from None
    if jnp.issubdtype(array.dtype, jnp.floating):
        dtype = np.float32 if array.dtype.itemsize <= 4 else jnp.result_type(float)
    elif array.dtype.kind in "biu":
        dtype = jnp.result_type(float)
    else:
        raise TypeError(f"{name} must be real; got values of type {array.dtype}.")
    with np.errstate(over="ignore"):
        return array if array.dtype == dtype else array.astype(dtype)


def check_coordinates(coordinates: Sequence[Any], ndim: int) -> list[Any]:
    """Return one floating array for each variable."""
    if len(coordinates) != ndim:
        raise TypeError(
            f"The approximant takes one coordinate argument for each of its {ndim} variables; got "
            f"{len(coordinates)}. For an array `points` of shape (n, {ndim}), write g(*points.T)."
        )
    return [as_real(f"Coordinate {axis}", x) for axis, x in enumerate(coordinates)]
