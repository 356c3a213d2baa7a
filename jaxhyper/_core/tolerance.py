"""Default tolerances, and the warning for one that rounding rules out."""

from typing import Any

import jax.numpy as jnp

from jaxhyper._core.arrays import is_traced, real_dtype
from jaxhyper._core.checks import check_nonnegative
from jaxhyper._core.info import warn

# By bytes of the real type. Rounding in an ordinary f reaches tens of eps, so these leave room.
DEFAULT_RTOL = {4: 1e-5, 8: 1e-13}
# Sums of rounded samples are never more exact than this many eps.
REACHABLE_EPS = 4


def check_rtol(rtol: Any, dtype: Any, atol: Any = 0.0) -> Any:
    """Return the relative tolerance to use for values of `dtype`."""
    real = real_dtype(dtype)
    if rtol is None:
        return DEFAULT_RTOL[real.itemsize]
    rtol = check_nonnegative("rtol", rtol)
    floor = REACHABLE_EPS * float(jnp.finfo(real).eps)
    if not is_traced((rtol, atol)) and rtol < floor and atol == 0:
        advice = (
            ' For float64, call jax.config.update("jax_enable_x64", True) at start-up, and let f'
            " and the domain be float64."
        )
        warn(
            f"`rtol`={rtol:g} is out of reach in {real}, which allows {floor:.0e} at best."
            + (advice if real.itemsize == 4 else " That is the limit with jax_enable_x64 on.")
        )
    return rtol
