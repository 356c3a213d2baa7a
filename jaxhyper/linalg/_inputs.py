"""Checks of the arguments that the matrix functions share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._core.arrays import is_traced
from jaxhyper._core.checks import check_integer, per_axis
from jaxhyper._core.contexts import replicated
from jaxhyper._core.inputs import as_array, to_inexact


def check_matrix(matrix: Any) -> Array:
    """Return a real or complex floating matrix that is not empty."""
    array = replicated(as_array("`matrix`", matrix))
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"`matrix` must have two axes and not be empty; got shape {array.shape}.")
    if not is_traced(array) and not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise ValueError(f"`matrix` must be finite; entry {place} is {array[place]}.")
    return jnp.asarray(to_inexact(array))


def check_rank(rank: Any, most: int) -> int:
    """Return a count of rows, columns or singular values, from 1 to `most`."""
    count = check_integer("rank", rank, 1)
    if count > most:
        raise ValueError(f"`rank` can be at most {most} for this matrix; got {count}.")
    return count


def check_counts(rank: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the numbers of rows and of columns to choose, from one number or a pair."""
    counts = per_axis("rank", rank, 2)
    if not np.iterable(rank):
        shape = (min(shape),) * 2
    return tuple(check_rank(count, most) for count, most in zip(counts, shape, strict=True))


def check_key(key: Any) -> Array:
    """Return one random key, of the typed or the raw kind."""
    if isinstance(key, Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
            return key  # type: ignore[return-value]
        if key.dtype == np.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"`key` must be one random key, such as jax.random.key(0); got {key!r}.")
