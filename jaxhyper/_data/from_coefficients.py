"""An approximant from its coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxhyper._approximant import DenseApproximant
from jaxhyper._basis import check_bases
from jaxhyper._core.arrays import along_axis, is_traced
from jaxhyper._core.backend import to_jax
from jaxhyper._core.checks import check_domain
from jaxhyper._core.contexts import standard_promotion
from jaxhyper._data.data import as_inexact, regime


@standard_promotion
def from_coefficients(
    array: ArrayLike, domain: Any, *, basis: str | Sequence[str] = "chebyshev"
) -> DenseApproximant:
    """The approximant with these coefficients: the inverse of `Approximant.coefficients`.

    Args:
        array: one axis for each variable, then the axes of the value, if any. Polynomial axes
            follow `numpy.polynomial`. On a Fourier axis of length 2I + 1, entry k + I belongs to
            exp(ikt), with t the variable mapped onto [−π, π].
        domain: one `(lower, upper)` pair for each variable.
        basis: `"chebyshev"`, `"fourier"` or `"legendre"`, or one of them for each axis.

    Returns:
        The approximant. With a Fourier axis it is real if `array` is exactly Hermitian, and
        otherwise complex. A traced `array` cannot be inspected, so it counts as not Hermitian.

    Examples:
        >>> import jaxhyper as jh
        >>> g = jh.from_coefficients([[1, 0], [0, 2]], [(-1, 1), (-1, 1)])  # 1 + 2xy
        >>> print(g(0.5, 0.25))
        1.25
    """
    bounds = check_domain(domain)
    bases = check_bases(basis, len(bounds))
    tensor = as_inexact("array", array)
    if tensor.ndim < len(bases):
        raise ValueError(
            f"`array` needs an axis for each of the {len(bases)} variables of `domain`; its shape "
            f"is {tensor.shape}."
        )
    periodic = tuple(axis for axis, each in enumerate(bases) if each.periodic)
    for axis in periodic:
        if tensor.shape[axis] % 2 == 0:
            raise ValueError(
                f"A Fourier axis holds the frequencies -I to I, so its length is odd; axis {axis} "
                f"of `array` has length {tensor.shape[axis]}."
            )
    is_hermitian = False
    if periodic and not is_traced(tensor):
        is_hermitian = np.array_equal(np.flip(tensor, periodic).conj(), tensor)
    names = tuple(each.name for each in bases)
    with regime(tensor):
        for axis in periodic:
            tensor = along_axis(bases[axis].from_public, tensor, axis)
    return DenseApproximant(to_jax(tensor.real if is_hermitian else tensor), bounds, names)
