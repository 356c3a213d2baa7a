"""The plain steps of evaluation: the functions of an axis at the points, and sums over them."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view

from jaxhyper._basis.axis import Axis
from jaxhyper._core import compact
from jaxhyper._core.arrays import einsum, matmul
from jaxhyper._core.backend import uses_numpy, vmap, xp
from jaxhyper._series import extent

# Up to this many points, work is not worth a loop or a thread of its own.
FEW_POINTS = 4
# From this many entries on, one point's time goes into reading a core.
LARGE_CORE = 2**13


def is_at_most(count: Any, limit: float) -> bool:
    """Whether a number of points, which may be symbolic, is known to be within a limit."""
    return not jax.export.is_symbolic_dim(count) and count <= limit


def _is_one(count: Any) -> bool:
    return is_at_most(count, 1) and count == 1


def function_rows(
    axis: Axis, place: Array, orders: int, outside: str, coefficients: Array, along: int
) -> tuple[Array, Array]:
    """The first function that each point meets, and the derivatives `(n, orders, width)`.

    The functions are for axis number `along` of `coefficients`, and come in its type.
    """
    has_formula = not (uses_numpy() or axis.is_piecewise)

    def up_to(order: int, place: Array) -> tuple[list[Array], Array]:
        if (
            order <= 1
            and has_formula
            and (pair := axis.basis.functions_and_slopes(place, axis.size))
        ):
            return list(pair[: order + 1]), xp.zeros_like(place, np.int32)
        if order > 0:
            lower = functools.partial(up_to, order - 1)
            rows, slopes, first = jax.jvp(lower, (place,), (xp.ones_like(place),), has_aux=True)
            return [*rows, slopes[-1]], first
        first, row = axis.functions(place, axis.size)
        return [row], first

    stack, first = up_to(orders - 1, place)
    rows = xp.stack(stack, axis=1)
    if outside == "extrapolate" and not (axis.periodic or axis.is_piecewise):
        # Far outside, the functions that belong to padding overflow, and 0 · inf would be NaN.
        harmless = xp.abs(rows) < math.sqrt(xp.finfo(rows.dtype).max)
        rows = xp.where(extent.occupied(coefficients, along)[None, None] | harmless, rows, 0)
    return first, rows.astype(coefficients.dtype)


def apply_core(values: Array | None, rows: Array, core: Array) -> Array:
    """The sums `(n, j, orders, b)` of values `(n, j, a)`, rows `(n, orders, size)` and a core."""
    a, size, b = core.shape
    is_one = _is_one(rows.shape[0])
    if is_one and b == 1 and values is not None and core.size >= LARGE_CORE:
        # In this order the core is read once, and along its rows.
        fibres = matmul(values[0], core[..., 0])
        return xp.stack([matmul(fibres, row) for row in rows[0]], axis=1)[None, ..., None]
    if not is_one or (a == 1 and core.size >= LARGE_CORE):
        return sum_products(values, einsum("pki,aib->pkab", rows, core))
    # A product with a vector starts far sooner than one with a matrix.
    if b == 1:
        sums = [matmul(core[..., 0], row) for row in rows[0]]
    else:
        sums = [matmul(row, core.swapaxes(0, 1).reshape(size, a * b)) for row in rows[0]]
    return sum_products(values, xp.stack(sums).reshape(*rows.shape[:2], a, b))


def take_blocks(array: Array, firsts: Sequence[Array], widths: Sequence[int]) -> Array:
    """For each point, the block of the leading axes that starts at `firsts`."""
    if uses_numpy():
        windows = sliding_window_view(array, widths, tuple(range(len(widths))))[tuple(firsts)]
        return xp.moveaxis(windows, range(-len(widths), 0), range(1, len(widths) + 1))
    return vmap(functools.partial(compact.window, array, tuple(widths)))(*firsts)


def sum_products(left: Array | None, right: Array) -> Array:
    """At each point, the products `(n, j, k, b)` of `(n, j, a)` and `(n, k, a, b)`."""
    if left is None:
        return right
    if _is_one(left.shape[0]):
        return (left[:, :, None, :, None] * right[:, None]).sum(3)
    if left.shape[1] * right.shape[1] * right.shape[3] != 1:
        return einsum("pja,pkab->pjkb", left, right)
    # XLA's kernel for a plain sum would have every row of a table stored, at five times the cost.
    products = left[:, 0] * right[:, 0, :, 0]
    return matmul(products, xp.ones(right.shape[2], right.dtype))[:, None, None, None]
