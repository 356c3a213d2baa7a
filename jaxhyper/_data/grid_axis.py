"""The linear map from values along one axis of a grid to coefficients."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxhyper._basis import Basis
from jaxhyper._basis.axis import Axis
from jaxhyper._basis.interval import half_width, to_reference
from jaxhyper._basis.quadrature import Projection, exact_count, rule
from jaxhyper._core.arrays import solve_triangular, tensordot, thin_qr
from jaxhyper._core.backend import lax, uses_numpy, xp
from jaxhyper._core.checks import check_memory
from jaxhyper._data.stability import MIN_SPARE, axis_probes
from jaxhyper._series.outside import place, spoil

# The default degree lets noise in the data grow by at most this factor anywhere on an axis. On n
# equispaced points that is a polynomial of degree about 3√n.
STABLE_GAIN = 3.0
# Coordinates this many eps apart are the same node, allowing for a few operations on them.
NODE_EPS = 8
# With fewer points, a rule's nodes are also those of an equispaced grid.
MIN_NODES = 4
# The Vandermonde matrices at the points and at the probes, and the factors of one.
WORK_COPIES = 10
# The terms past the degree that show the error between the points: at least these, and this share.
NEXT_TERMS, NEXT_SHARE = 4, 1 / 5


class AxisFit(NamedTuple):
    """How one axis is fitted."""

    apply: Callable[[Any], Any]  #: maps the first axis of an array from values to coefficients
    gain: Any = 1.0  #: the most that noise in the values grows anywhere on the axis
    #: The default degree's terms over the square root of the points. Even spacing gives about 3.
    evenness: float = math.inf
    pieces: Axis | None = None  #: the axis of the coefficients, if it is piecewise
    #: Maps a residual's first axis to the peaks of the next terms. None if no point is to spare.
    next_terms: Callable[[Any], Any] | None = None


def fit_axis(basis: Basis, x: Any, bounds: Any, degree: int | None, axis: int) -> AxisFit:
    """Hyperinterpolation if `x` are the nodes of a rule, and otherwise least squares.

    Args:
        basis: the axis's basis.
        x: distinct coordinates inside `bounds`, ascending.
        bounds: the axis's part of the domain.
        degree: None takes the highest that is exact, or stable.
        axis: its number, for messages.
    """
    if not uses_numpy():
        return _fit_traced(basis, x, bounds, degree, axis)
    eps = max(np.finfo(each.dtype).eps for each in (x, bounds))
    bounds = bounds.astype(float)
    close = min(NODE_EPS * eps * abs(bounds).max() / half_width(bounds), 0.1 / len(x))
    t = to_reference(x.astype(float), bounds)
    wraps = bool(basis.periodic and t[-1] - t[0] >= 2 - 2 * close)
    _check_degree(basis, degree, len(t) - wraps, axis)
    projection = _find_rule(basis, t, close, degree)
    if projection is not None:
        # A rule's nodes leave no gap in which g could stray, so its residual is all that counts.
        next_terms = (lambda r: r[:0]) if len(t) - projection.size >= MIN_SPARE else None
        return AxisFit(
            lambda values: projection(values).astype(values.dtype), next_terms=next_terms
        )
    weights = np.ones(len(t))
    if wraps:
        # The two ends are one point of the circle.
        weights[[0, -1]] = np.sqrt(0.5)
    matrix, gain, onward = _least_squares(basis, t, weights, len(t) - wraps, degree, axis)
    evenness = len(matrix) / math.sqrt(len(t) - wraps) if degree is None else math.inf
    next_terms = functools.partial(_multiply, onward) if len(onward) >= MIN_SPARE else None
    return AxisFit(functools.partial(_multiply, matrix), gain, evenness, next_terms=next_terms)


def _check_degree(basis: Basis, degree: int | None, distinct: int, axis: int) -> None:
    if degree is not None and basis.size(degree) > distinct:
        raise ValueError(
            f"`degree` {degree} needs {basis.size(degree)} distinct points, but axis {axis} of "
            f"`grid` has {distinct}."
        )


def _find_rule(basis: Basis, t: Any, close: float, degree: int | None) -> Projection | None:
    """The projection by a rule that has these nodes, if it is exact for the degree."""
    count = len(t)
    for name in basis.rules if count >= MIN_NODES else ():
        # Every rule's first node is this near the end, which spares computing most of them.
        if t[0] + 1 > 3 / count**2 + close or abs(rule(name, count).nodes - t).max() > close:
            continue
        exact = next(n for n in range(count, -1, -1) if exact_count(basis, name, n) <= count)
        if degree is None or degree <= exact:
            return Projection(basis, name, count, exact if degree is None else degree)
    return None


def _least_squares(
    basis: Basis, t: Any, weights: np.ndarray, distinct: int, degree: int | None, axis: int
) -> tuple[Any, float, Any]:
    """The matrix `(size, len(t))` that solves the problem, its gain, and that of `next_terms`."""

    def with_next(size: int) -> int:
        return size + max(NEXT_TERMS, int(NEXT_SHARE * size))

    highest = basis.degree(distinct + 1) - 1
    trial = 4 * math.isqrt(distinct) if degree is None else with_next(degree + 1)
    while True:
        trial = min(trial, highest)
        check_memory("`grid` and `degree`", WORK_COPIES * 8 * basis.size(trial) * len(t))
        q, r, functions = _factor(basis, weights[:, None] * basis.vandermonde(t, basis.size(trial)))
        gains = _gains(functions if degree is None else functions[: basis.size(degree)])
        if degree is not None or trial == highest or not gains[-NEXT_TERMS] <= STABLE_GAIN:
            break
        trial *= 4
    if degree is None:
        degree = basis.degree(int((gains <= STABLE_GAIN).sum()) + 1) - 1
    elif not gains[-1] * np.finfo(float).eps < 1:
        raise ValueError(f"`degree` {degree} is more than axis {axis} of `grid` can determine.")
    size = basis.size(degree)
    matrix = solve_triangular(r[:size, :size], q[:, :size].T * weights)
    onward = slice(size, with_next(size))
    peaks = abs(functions[onward]).max(axis=1, keepdims=True)
    return matrix, float(gains[size - 1]), peaks * q[:, onward].T * weights


def _factor(basis: Basis, rows: Any) -> tuple[Any, Any, Any]:
    """QR of a Vandermonde matrix, and at the probes the functions that are Q's columns."""
    q, r = thin_qr(rows)
    size = len(r)
    at_probes = basis.vandermonde(xp.asarray(axis_probes(basis, size), r.dtype), size)
    return q, r, solve_triangular(lax.stop_gradient(r), at_probes.T, trans="T")


def _gains(functions: Any) -> Any:
    """The gain in noise of a fit by each leading part of some orthonormal functions."""
    return xp.sqrt(xp.cumsum(functions**2, axis=0).max(axis=1))


def _multiply(matrix: Any, values: Any) -> Any:
    return tensordot(matrix.astype(values.dtype), values, axes=1)


def _fit_traced(basis: Basis, x: Any, bounds: Any, degree: int | None, axis: int) -> AxisFit:
    """Plain least squares, since coordinates with no values cannot be inspected."""
    if degree is None:
        raise TypeError(
            "`degree` is needed when `grid` or `domain` is traced, as it sets array shapes. Or "
            "make them outside `jit`, and close over them."
        )
    _check_degree(basis, degree, len(x), axis)
    dtype = np.promote_types(x.dtype, bounds.dtype)
    t, lost = place(xp.asarray(x, dtype), xp.asarray(bounds, dtype), basis.periodic, "nan")
    q, r, functions = _factor(basis, spoil(basis.vandermonde(t, basis.size(degree)), lost))
    return AxisFit(functools.partial(_multiply, solve_triangular(r, q.T)), _gains(functions)[-1])
