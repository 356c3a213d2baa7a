"""Indexing and reductions that compile to one kernel each.

On a CPU, `array.at[i].set(x)` and `array.max()` each become three or four kernels, and a loop's
time to compile and to run grows with their number. Indices here must be in range.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._core import numpy_forms
from jaxhyper._core.arrays import matmul
from jaxhyper._core.backend import numpy_form, xp
from jaxhyper._core.buffers import for_range, scatter
from jaxhyper._core.contexts import on_one_mesh

# A reduction in one kernel is not vectorised, so longer vectors take the plain way.
MAX_SHORT = 4096
IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _corner(array: Any, index: tuple[Any, ...]) -> list[Any]:
    starts = [np.int32(i) if isinstance(i, int) else i.astype(np.int32) for i in index]
    return starts + [np.int32(0)] * (array.ndim - len(index))


@numpy_form(numpy_forms.window)
def window(array: Any, shape: tuple[int, ...], *index: Any) -> Array:
    """The block of the given leading sizes that starts at `index`."""
    sizes = shape + array.shape[len(shape) :]
    return jax.lax.dynamic_slice(array, _corner(array, index), sizes, allow_negative_indices=False)


@numpy_form(numpy_forms.get)
def get(array: Any, *index: Any) -> Array:
    """`array[index]`, for integers."""
    return window(array, (1,) * len(index), *index).reshape(array.shape[len(index) :])


@numpy_form(numpy_forms.take)
def take(array: ArrayLike, *index: Any) -> Array:
    """`array[index]`, for arrays of integers."""
    return jnp.asarray(array).at[index].get(**IN_RANGE)


def _row_starts(array: Array) -> np.ndarray:
    return np.arange(0, array.size, array.shape[-1], dtype=np.int32).reshape(*array.shape[:-1], 1)


def along_last(array: Any, places: Array) -> Array:
    """`take_along_axis` on the last axis, for places that are in range."""
    return take(array.ravel(), _row_starts(array) + places)


def set_along_last(array: Array, places: Array, values: Array, is_wanted: Array) -> Array:
    """`put_along_axis` on the last axis, where wanted. On NumPy it is done in place."""
    return scatter(array, xp.where(is_wanted, _row_starts(array) + places, array.size), values)


@numpy_form(numpy_forms.put)
def put(array: Array, block: ArrayLike, *index: Any) -> Array:
    """`array` with `block` written at `index`. Axes that the block lacks are the leading ones."""
    block = jnp.asarray(block, array.dtype)
    block = block.reshape((1,) * (array.ndim - block.ndim) + block.shape)
    array, block = on_one_mesh(array, block)
    return jax.lax.dynamic_update_slice(
        array, block, _corner(array, index), allow_negative_indices=False
    )


@numpy_form(numpy_forms.overwrite)
def overwrite(array: Array, block: ArrayLike, *index: Any) -> Array:
    """`put`, for a buffer that nothing else reads. On NumPy it is changed in place."""
    return put(array, block, *index)


@numpy_form(divmod)
def divide(count: Array, step: Array | int) -> tuple[Array, Array]:
    """`divmod`, for a count that is not negative."""
    count, step = jnp.int32(count), jnp.int32(step)
    return jax.lax.div(count, step), jax.lax.rem(count, step)


@numpy_form(numpy_forms.reduce_together)
def reduce_together(*pairs: tuple[Callable[[Array, Array], Array], Array]) -> tuple[Array, ...]:
    """Reduce the last axis of arrays of one shape, each by its own operation, starting from 0."""
    operations, arrays = zip(*pairs, strict=True)

    def combine(left: Any, right: Any) -> tuple[Array, ...]:
        return tuple(each(a, b) for each, a, b in zip(operations, left, right, strict=True))

    zeros = tuple(np.zeros((), array.dtype) for array in arrays)
    return jax.lax.reduce(arrays, zeros, combine, (arrays[0].ndim - 1,))


@numpy_form(numpy_forms.largest)
def largest(vector: Array) -> tuple[Array, Array]:
    """The index and the modulus of the first largest entry. The modulus has no derivative."""
    moduli = jnp.abs(jax.lax.stop_gradient(vector))
    places, last = jnp.arange(len(vector), dtype=jnp.int32), np.int32(len(vector) - 1)
    if len(vector) > MAX_SHORT:
        size = moduli.max()
        return jnp.where(moduli == size, places, last).min(), size

    def combine(left: Any, right: Any) -> tuple[Array, Array]:
        is_left = (left[1] > right[1]) | ((left[1] == right[1]) & (left[0] < right[0]))
        return jax.lax.select(is_left, left[0], right[0]), jax.lax.max(left[1], right[1])

    return jax.lax.reduce((places, moduli), (last, np.zeros((), moduli.dtype)), combine, (0,))


@numpy_form(lambda matrices: matrices.max(axis=-2))
def column_maxima(matrices: Array) -> Array:
    """The largest entry of each column, for a number of rows that is a small power of two."""
    while matrices.shape[-2] > 1:
        matrices = jnp.maximum(*jnp.split(matrices, 2, axis=-2))
    return matrices[..., 0, :]


@numpy_form(lambda first, second: np.stack([first, second], axis=1))
def pair(first: Array, second: Array) -> Array:
    """Two matrices stacked on a new middle axis. A concatenation compiles to a loop for each."""
    return jnp.where(np.array([True, False])[None, :, None], first[:, None], second[:, None])


@numpy_form(np.sort)
def ascending(array: Array) -> Array:
    """`sort`, for floats that are not NaN. XLA sorts their bits ten times as fast."""
    integer = np.dtype(f"int{8 * array.dtype.itemsize}")

    def flip_negative(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ np.iinfo(integer).max, bits)

    return flip_negative(jnp.sort(flip_negative(array.view(integer)), stable=False)).view(
        array.dtype
    )


@numpy_form(lambda array: np.cumsum(array[:, ::-1], axis=1)[:, ::-1])
def tail_sums(array: Array) -> Array:
    """Each entry plus those after it in its row, by products with triangles of ones."""
    count, length = array.shape
    side = math.isqrt(length) + 1
    blocks = jnp.pad(array, [(0, 0), (0, side * side - length)]).reshape(count, side, side)
    within = matmul(blocks, np.tri(side, dtype=array.dtype))
    beyond = matmul(within[..., 0], np.tri(side, k=-1, dtype=array.dtype))
    return (within + beyond[..., None]).reshape(count, -1)[:, :length]


@numpy_form(lambda above, count: np.linalg.inv(above + np.eye(above.shape[-1], dtype=above.dtype)))
def invert_unit_upper(above: Array, count: Any) -> Array:
    """The inverses of the first `count` rows and columns of I + `above`, by back substitution.

    LAPACK's solve would wake the threads of the BLAS, which then spin while XLA's need the cores.
    """
    batch = above.shape[:-2]
    corner, shape = (0,) * len(batch), (*batch, 1)

    def substitute(done: Array, inverses: Array) -> Array:
        k = count - 1 - done
        later = matmul(window(above, shape, *corner, k), inverses)
        is_diagonal = jax.lax.broadcasted_iota(np.int32, later.shape, later.ndim - 1) == k
        return put(inverses, jnp.where(is_diagonal, 1, -later), *corner, k)

    return for_range(0, count, 1, substitute, jnp.zeros_like(above))


@numpy_form(numpy_forms.multiple_angles)
def multiple_angles(cos: Array, sin: Array, multiples: Array, most: int) -> tuple[Array, Array]:
    """cos kθ and sin kθ, with a row for each k of `multiples`, which are at most `most`.

    Cosines are slow, so these are powers of exp(iθ).
    """
    real, imaginary = jnp.ones_like(cos)[None], jnp.zeros_like(cos)[None]
    for bit in range(most.bit_length()):
        is_set = (multiples >> bit & 1 == 1)[:, None]
        c, s = jnp.where(is_set, cos[None], 1), jnp.where(is_set, sin[None], 0)
        real, imaginary = real * c - imaginary * s, real * s + imaginary * c
        cos, sin = cos * cos - sin * sin, 2 * cos * sin
    return real, imaginary
