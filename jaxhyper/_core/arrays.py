"""Array helpers for padded buffers and for telling eager calls from traced ones."""

import contextlib
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import threadpoolctl
from jax import Array

from jaxhyper._core import numpy_forms
from jaxhyper._core.backend import checkpoint, custom_jvp, lax, numpy_form, uses_numpy, xp
from jaxhyper._core.contexts import standard_promotion

# Accelerators multiply matrices in low precision unless told otherwise.
_matmul = standard_promotion(functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST))
_einsum = standard_promotion(functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST))
matmul = numpy_form(np.matmul)(_matmul)
einsum = numpy_form(numpy_forms.einsum)(_einsum)
cho_solve = numpy_form(functools.partial(scipy.linalg.cho_solve, check_finite=False))(
    jax.scipy.linalg.cho_solve
)
solve_triangular = numpy_form(numpy_forms.solve_triangular)(jax.scipy.linalg.solve_triangular)
tensordot = numpy_form(np.tensordot)(
    functools.partial(jnp.tensordot, precision=jax.lax.Precision.HIGHEST)
)


class _OneBlasThread(contextlib.ContextDecorator):
    """For work on small matrices. It must not call f, which is to keep the user's threads.

    NumPy and SciPy each bring a BLAS whose idle threads spin, so code that calls both in turn is
    several times slower on all cores than on one. The last caller to leave lifts the limit.
    """

    def __init__(self) -> None:
        self._lock, self._num_callers = threading.Lock(), 0

    @functools.cached_property
    def _libraries(self) -> Any:
        return threadpoolctl.ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._num_callers:
                self._limit = self._libraries.limit(limits=1)
            self._num_callers += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._num_callers -= 1
            if not self._num_callers:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


@custom_jvp
def thin_qr(matrix: Array) -> tuple[Array, Array]:
    """The QR factors of a tall matrix. JAX's own derivative multiplies in the default precision."""
    q, r = xp.linalg.qr(matrix)
    return q, r


@thin_qr.defjvp
def _thin_qr_rule(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    (q, r), (change,) = thin_qr(*primals), tangents
    # With X = dA R⁻¹, Qᴴ X is a skew-Hermitian turn of Q plus the triangle dR R⁻¹.
    x = jax.lax.linalg.triangular_solve(r, change)
    inner = matmul(q.conj().T, x)
    triangle = jnp.triu(inner, 1) + jnp.tril(inner, -1).conj().T
    triangle += jnp.diag(jnp.diag(inner).real).astype(inner.dtype)
    return (q, r), (x - matmul(q, triangle), matmul(triangle, r))


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_eager(inputs: Any) -> bool:
    """Whether a call with these inputs is outside `jit` and every other transformation."""
    # Inside `jit` a copy to the device gives a tracer, even if no input is one.
    return not is_traced(inputs) and not is_traced(jax.device_put(np.True_))


@functools.cache
def real_dtype(dtype: Any) -> np.dtype:
    """The floating type of the real part of `dtype`."""
    return np.dtype(jnp.finfo(dtype).dtype)


def least_step(x: Array) -> Array:
    """About the least step that changes x. At zero it is normal, as hardware may drop any less."""
    return xp.maximum(xp.finfo(x.dtype).eps * xp.abs(x), xp.finfo(x.dtype).tiny)


def round_up(value: Any, multiple: int) -> Any:
    """The least multiple of `multiple` that is at least `value`."""
    return -(-value // multiple) * multiple


def fit_shape(array: Array, shape: Sequence[int]) -> Array:
    """Cut the leading axes of `array` to `shape`, or pad them with zeros.

    A concrete array is handled by NumPy, since JAX would compile once for each shape.
    """
    shape = (*shape, *array.shape[len(shape) :])
    if shape == array.shape:
        return array
    kept = tuple(slice(min(old, new)) for old, new in zip(array.shape, shape, strict=True))
    if is_traced(array):
        widths = [(0, max(new - old, 0)) for old, new in zip(array.shape, shape, strict=True)]
        return jnp.pad(array[kept], widths)
    result = np.zeros(shape, array.dtype)
    result[kept] = np.asarray(array)[kept]
    return cast(Array, result) if uses_numpy() else jax.device_put(result)


def scale_rows(factors: Any, array: Array) -> Array:
    """Multiply `array[k]` by the real `factors[k]`, keeping its precision."""
    factors = xp.asarray(factors, real_dtype(array.dtype))
    return factors.reshape(-1, *(1,) * (array.ndim - 1)) * array


def true_first(flags: Array) -> Array:
    """The places along the last axis, in order, with those whose flag is true first."""
    # XLA sorts one array of integers far faster than flags with their places.
    count = flags.shape[-1]
    places = np.arange(count, dtype=np.int32).reshape(*(1,) * (flags.ndim - 1), count)
    keys = xp.sort(xp.where(flags, places, places + count), stable=False)
    return xp.where(keys < count, keys, keys - count)


def nan_to_inf(moduli: Array) -> Array:
    """Before a maximum: a reduction may lose a NaN on some backends, but never an infinity."""
    return xp.where(xp.isnan(moduli), np.inf, moduli)


def where_rows(mask: Array | np.ndarray, if_true: Any, if_false: Any) -> Any:
    """`where` along the first axis of each leaf of two pytrees."""

    def choose(first: Array, second: Array) -> Array:
        return xp.where(mask.reshape(-1, *(1,) * (first.ndim - 1)), first, second)

    return jax.tree.map(choose, if_true, if_false)


def map_blocks(function: Callable[[Array], Array], count: int, height: int) -> Array:
    """`function(arange(count))`, with the work of at most `height` rows in memory at once."""
    height = min(height, count)
    blocks = xp.minimum(xp.arange(round_up(count, height)), count - 1).reshape(-1, height)
    return lax.collapse(lax.map(checkpoint(function), blocks), 0, 2)[:count]


def on_real_parts(linear_map: Callable[[Array], Array], array: Array) -> Array:
    """Apply a real linear map of the first axis to an array that may be complex."""
    if not xp.iscomplexobj(array):
        return linear_map(array)
    parts = linear_map(xp.stack([array.real, array.imag], axis=-1))
    return lax.complex(parts[..., 0], parts[..., 1])


def along_axis(function: Callable[[Array], Array], array: Array, axis: int) -> Array:
    """Apply a map of the first axis to another axis."""
    return xp.moveaxis(function(xp.moveaxis(array, axis, 0)), 0, axis)
