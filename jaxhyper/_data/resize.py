"""Rescale an image by hyperinterpolation (Appendix A of the paper)."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
import scipy.fft
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._core.arrays import is_traced
from jaxhyper._core.backend import xp
from jaxhyper._core.checks import check_integer, check_memory
from jaxhyper._core.contexts import standard_promotion
from jaxhyper._data.data import as_numbers, regime

# The coefficients, the transform's work space and the result.
WORK_COPIES = 3


@standard_promotion
def resize(image: ArrayLike, shape: Sequence[int]) -> Array:
    """Rescale an image, up or down, through its Chebyshev series.

    The pixels are taken as values at Gauss–Chebyshev nodes. Those are the centres of equal cells
    in the angle, so the picture is neither shifted nor warped. Scaling down drops the terms that
    the new grid cannot hold, which prevents aliasing.

    Args:
        image: of shape `(height, width)` or `(height, width, channels)`. Any other number of
            axes works too.
        shape: the new lengths of the leading axes, such as `(height, width)`.

    Returns:
        The image in its own type. Integers are rounded, and clipped to their type's range.
        Floats are not clipped, and may overshoot beside a sharp edge.

    Examples:
        >>> import numpy as np
        >>> import jaxhyper as jh
        >>> jh.resize(np.array([[0, 200]], np.uint8), (1, 4))
        Array([[  0,  46, 154, 231]], dtype=uint8)
    """
    pixels = as_numbers("image", image)
    if np.ndim(shape) != 1 or not 1 <= len(shape) <= pixels.ndim:
        raise ValueError(
            f"`shape` must hold the new lengths of the leading axes of `image`, whose shape is "
            f"{pixels.shape}; got {shape!r}."
        )
    lengths = [check_integer("shape", n, 1) for n in shape]
    final = np.prod([*lengths, *pixels.shape[len(lengths) :]], dtype=float)
    check_memory("`shape`", WORK_COPIES * 8 * max(final, pixels.size))
    dtype = jax.dtypes.canonicalize_dtype(pixels.dtype)
    changed = [axis for axis, n in enumerate(lengths) if n != pixels.shape[axis]]
    if dtype != pixels.dtype and dtype.kind in "iu" and (pixels.astype(dtype) != pixels).any():
        raise ValueError(f"`image` is beyond the range of {dtype}. Switch on jax_enable_x64.")
    if not changed:
        return jax.device_put(pixels)
    values = pixels.astype(_working_type(pixels))
    # Shrinking first keeps the arrays small on the way.
    with regime(values):
        for axis in sorted(changed, key=lambda k: lengths[k] / pixels.shape[k]):
            values = _resample(values, axis, lengths[axis])
    return jax.device_put(_restore_type(values, dtype))


def _working_type(pixels: Any) -> np.dtype:
    if jnp.issubdtype(pixels.dtype, jnp.inexact):
        return jnp.promote_types(pixels.dtype, np.float32)
    return jnp.result_type(float) if is_traced(pixels) else np.dtype(float)


def _resample(values: Any, axis: int, length: int) -> Any:
    """At these nodes the Chebyshev transform is a DCT."""
    if values.dtype.kind == "c":
        return _resample(values.real, axis, length) + 1j * _resample(values.imag, axis, length)
    fft = jax.scipy.fft if is_traced(values) else scipy.fft
    old = values.shape[axis]
    kept = fft.dct(xp.moveaxis(values, axis, -1), axis=-1)[..., :length] * (length / old)
    padded = xp.pad(kept, [(0, 0)] * (values.ndim - 1) + [(0, max(length - old, 0))])
    return xp.moveaxis(fft.idct(padded, axis=-1), -1, axis)


def _restore_type(values: Any, dtype: np.dtype) -> Any:
    if dtype.kind == "b":
        return values > 0.5
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        top = values.dtype.type(limits.max)
        # The largest integer may round up as a float, and would then wrap around.
        top = np.nextafter(top, 0 * top) if int(top) > limits.max else top
        values = values.round().clip(float(limits.min), top)
    return values.astype(dtype)
