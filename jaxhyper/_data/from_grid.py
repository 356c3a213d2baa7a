"""An approximant from a table of values on a tensor grid."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._approximant import Approximant, DenseApproximant
from jaxhyper._approximant.pytree import with_error
from jaxhyper._basis import BASES, check_basis_names
from jaxhyper._core import loops
from jaxhyper._core.arrays import along_axis, is_traced
from jaxhyper._core.backend import lax, to_jax, uses_numpy, using_jax, xp
from jaxhyper._core.checks import check_domain, check_integer, per_axis
from jaxhyper._core.contexts import standard_promotion
from jaxhyper._core.info import Info
from jaxhyper._core.inputs import rounding_matters, warn_of_unit
from jaxhyper._core.tolerance import check_rtol
from jaxhyper._data.data import (
    as_coordinates,
    as_inexact,
    as_numbers,
    check_inside,
    misfit,
    regime,
    report,
)
from jaxhyper._data.grid_axis import fit_axis
from jaxhyper._data.grid_status import judge_table, judge_tolerance
from jaxhyper._data.spline import fit_spline, judge_swings

# `compress` bounds a mean-square error and `rtol` the largest one. So its tolerance is divided by
# TIGHTENING until the misfit is met, at most MAX_TIGHTENINGS times.
TIGHTENING = 4.0
MAX_TIGHTENINGS = 6
# An axis of one point spans this share of its coordinate each way: a few eps of float32.
POINT_RADIUS = 1e-6


@standard_promotion
def from_grid(
    grid: Sequence[ArrayLike],
    values: ArrayLike,
    *,
    domain: Any = None,
    basis: str | Sequence[str] = "chebyshev",
    degree: int | Sequence[int | None] | None = None,
    rtol: float | None = None,
) -> tuple[Approximant, Info]:
    """Fit a series to a table of values on a tensor grid.

    Along an axis whose coordinates come from `nodes`, this is hyperinterpolation. Along any other
    it is least squares. Along a piecewise axis it is the spline through every value, with SciPy's
    not-a-knot ends. Without `rtol`, g is linear in `values`.

    Args:
        grid: one vector of distinct coordinates for each variable, in any order and spacing. A
            periodic axis may hold both its ends, which then count as one point.
        values: of shape `(*lengths, *value)`, with `values[i, j]` at `(grid[0][i], grid[1][j])`.
        domain: one `(lower, upper)` pair for each variable. The default is the grid's extent.
            Give it for Gauss nodes, which stop short of the ends. A Fourier axis needs it, since
            the grid does not tell the period. A spline's end pieces reach out to it. Along an axis
            of one point g is constant, and the default holds little more than that point.
        basis: `"chebyshev"`, `"fourier"`, `"legendre"` or `"piecewise"`, or one for each axis.
        degree: one for all axes, or one for each. The default is the highest at which the rule is
            exact or, on other grids, at which noise grows at most threefold along the axis. It
            is needed if `grid` or `domain` is traced, and then no axis uses hyperinterpolation. A
            spline is cubic by default, and its degree is at most one less than its number of
            points.
        rtol: if given, g is compressed to a low rank at which the misfit meets it.

    Returns:
        `(g, info)`. `info.error` is the misfit max |g − values| / max |values| on the grid. The
        status is `MAX_DEGREE` if it is above `rtol` or, without one, if it is structure rather
        than noise and over a thousandth of the data's range. On fewer than 32 points the two
        cannot be told apart, and a misfit of over a tenth counts (a hundredth if uneven spacing
        keeps the default degree low). The status is `STALLED` if the degree is so high that noise
        spoils g between the points, or if a spline swings there to 27 times the data's range.
        `g.absolute_error` is None unless the misfit is within a thousandth of that range and
        every axis has four points to spare, which a spline never has.

    Examples:
        >>> import numpy as np
        >>> import jaxhyper as jh
        >>> x, y = np.linspace(0, 1, 30), np.linspace(0, 2, 40)
        >>> g, info = jh.from_grid((x, y), np.exp(x[:, None] * y))
        >>> print(f"{g(0.5, 0.5):.8f}")
        1.28402542
    """
    vectors = _check_grid(grid)
    names = check_basis_names(basis, len(vectors))
    bounds = _check_bounds(domain, vectors, names)
    data = _check_values(values, vectors)
    degrees = _check_degrees(degree, vectors)
    rtol = None if rtol is None else check_rtol(rtol, data.dtype)
    maps = []
    for axis, name in enumerate(names):
        # In ascending order, so that a reversed table gives the same bits.
        with regime(vectors[axis]):
            order = xp.argsort(vectors[axis])
            vectors[axis] = vectors[axis][order]
        with regime(data, order):
            data = xp.take(data, order, axis)
        fit = functools.partial(fit_axis, BASES[name]) if name in BASES else fit_spline
        with regime(vectors[axis], bounds):
            maps.append(fit(vectors[axis], xp.asarray(bounds)[axis], degrees[axis], axis))
    with regime(data, bounds):
        tensor = data
        for axis, each in enumerate(maps):
            tensor = along_axis(each.apply, tensor, axis)
        if not uses_numpy():
            tensor = tensor * xp.where(xp.isfinite(data).all(), 1, np.nan).astype(tensor.dtype)
        pieces = to_jax(tuple(each.pieces for each in maps))
        g: Approximant
        with using_jax():
            g = DenseApproximant(to_jax(tensor), bounds, names, pieces if any(pieces) else ())
            fitted = g.on_grid(*vectors)
        fitted = xp.asarray(fitted, data.dtype)
        error, rank = misfit(fitted, data), g.rank
        status, errors = judge_table(maps, vectors, data, fitted, tensor, rtol is not None)
        if any(pieces):
            status = judge_swings(g, vectors, data, status)
    g = with_error(g, errors)
    if rtol is not None:
        with regime(g, rtol):
            g, error, rank = _compress(g, vectors, data, rtol, error)
            status = judge_tolerance(g, error, rtol, status)
    return g, report(g, error, math.prod(len(x) for x in vectors), status, rank)


def _check_grid(grid: Any) -> list[Any]:
    form = "`grid` must be a tuple with one coordinate vector for each variable, as in (x, y)"
    if not isinstance(grid, list | tuple) and np.ndim(grid) == 2:
        warn_of_unit("`grid`", grid)
        grid = list(as_numbers("grid", grid))
    if not isinstance(grid, list | tuple) or len(grid) == 0:
        raise TypeError(f"{form}, or (x,) for one variable.")
    vectors = [as_coordinates(f"grid[{axis}]", x) for axis, x in enumerate(grid)]
    for axis, x in enumerate(vectors):
        if x.ndim != 1:
            raise ValueError(f"{form}, and not a meshgrid; `grid[{axis}]` has shape {x.shape}.")
        if not is_traced(x):
            _check_distinct(x, grid[axis], axis)
    return vectors


def _check_distinct(x: np.ndarray, given: Any, axis: int) -> None:
    """Refuse coordinates that are equal, as they were given or since they were rounded to `x`."""
    ascending = np.sort(x)
    for repeated in ascending[1:][np.diff(ascending) == 0][:1]:
        rounding = "subtract an offset from that axis"
        rounding += ", or use float64 with jax_enable_x64" if x.dtype == np.float32 else ""
        if len(np.unique(as_numbers("grid", given))) == len(x):
            raise ValueError(
                f"`grid[{axis}]` has coordinates near {repeated} that {x.dtype} cannot tell apart. "
                f"To keep them distinct, {rounding}."
            )
        may_be_rounded = x.dtype == np.float32 or rounding_matters(ascending[[0, -1]], x.dtype)
        raise ValueError(
            f"`grid[{axis}]` has a repeated coordinate, {repeated} in {x.dtype}. Average the "
            "values there, or use `fit`."
            + (f" If they were distinct before rounding, {rounding}." if may_be_rounded else "")
        )


def _check_bounds(domain: Any, vectors: Sequence[Any], names: Sequence[str]) -> Array:
    if domain is None:
        if any(BASES[name].periodic for name in names if name in BASES):
            raise ValueError(
                "A Fourier axis needs `domain`: the grid does not tell whether its last point "
                "ends the period or falls one step short of it."
            )
        dtype = np.result_type(*(x.dtype for x in vectors))
        domain = [_extent(x.astype(dtype)) for x in vectors]
    bounds = check_domain(domain)
    if len(bounds) != len(vectors):
        raise ValueError(f"`domain` has {len(bounds)} variables, but `grid` has {len(vectors)}.")
    for axis, x in enumerate(vectors):
        check_inside("grid", x, bounds, axis)
    return bounds


def _extent(x: Any) -> tuple[Any, Any]:
    if len(x) > 1:
        return x.min(), x.max()
    radius = POINT_RADIUS * (abs(x) + (x == 0))
    return (x - radius)[0], (x + radius)[0]


def _check_degrees(degree: Any, vectors: Sequence[Any]) -> list[int | None]:
    degrees = [
        None if each is None else check_integer("degree", each)
        for each in per_axis("degree", degree, len(vectors))
    ]
    is_common = not isinstance(degree, list | tuple) and np.ndim(degree) == 0
    # Along an axis of one point g is constant, whatever suits the other axes.
    return [
        0 if len(x) == 1 and (is_common or each is None) else each
        for x, each in zip(vectors, degrees, strict=True)
    ]


def _check_values(values: Any, vectors: Sequence[Any]) -> Any:
    data, lengths = as_inexact("values", values), tuple(len(x) for x in vectors)
    leading = data.shape[: len(lengths)]
    if leading != lengths:
        hint = (
            ' It looks transposed: axes are in the order of `grid`, as with indexing="ij".'
            if sorted(leading) == sorted(lengths)
            else ""
        )
        raise ValueError(
            f"The shape of `values`, {data.shape}, must start with the lengths of `grid`, "
            f"{lengths}.{hint}"
        )
    return data


def _compress(
    full: Approximant, vectors: Sequence[Any], data: Any, rtol: Any, least: Any
) -> tuple[Approximant, Any, Any]:
    """g at the lowest rank that the misfit allows, that misfit, and the rank in use.

    `least` is the misfit of the full series.
    """
    rtol, fixed = xp.asarray(rtol, least.dtype), with_error(lax.stop_gradient(full), None)

    def compressed(g: Approximant, count: Any) -> tuple[Approximant, Any]:
        tightened = rtol / TIGHTENING ** xp.asarray(count, rtol.dtype)
        with using_jax():
            g = g.compress(rtol=tightened)
            fitted = g.on_grid(*vectors)
        return g, misfit(xp.asarray(fitted), data)

    def too_loose(count: Any) -> Any:
        return (least <= rtol) & (compressed(fixed, count)[1] > rtol) & (count < MAX_TIGHTENINGS)

    g, error = compressed(full, loops.while_loop(too_loose, lambda count: count + 1, 0))
    ranks = [
        (xp.asarray(core) != 0).reshape(len(core), -1 if core.size else 0).any(1).sum()
        for core in g.params[1:]
    ]
    return g, error, xp.asarray(ranks or [1]).max()
