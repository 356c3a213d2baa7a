"""A quadrature rule for a density that may be narrow, kinked or singular.

The axis is cut into panels, and those on which the density is least like a polynomial are halved.
Gauss–Legendre rules then integrate on the parts of those panels that lie in each cell. The density
is never called here: each step says which points it wants.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxhyper._basis.axis import Axis
from jaxhyper._basis.interval import from_reference, half_width
from jaxhyper._basis.pieces import ratio
from jaxhyper._basis.quadrature import rule
from jaxhyper._core.arrays import least_step, matmul
from jaxhyper._core.backend import at, kernel, lax, xp
from jaxhyper._core.tolerance import DEFAULT_RTOL
from jaxhyper._series.cells import cell_edges, intervals

# The panels to start with, and the most. A jump takes about 40, and a singular end about 80.
FIRST_PANELS, MAX_PANELS = 64, 512
# The points at which a panel is judged. They reach nearly to its ends, so no jump hides there.
TEST_NODES, TEST_REACH = 16, 1 - 1e-6
# These integrate a polynomial through those points, times the product of two series on a cell.
GAUSS_NODES = 24
# A panel is halved if its error is at least this share of the worst, and it is this many eps wide.
WORST_SHARE, NARROWEST_EPS = 1 / 8, 64


class Measure(NamedTuple):
    """Weighted nodes on an axis, each a vector. They integrate the product of any two series."""

    x: Array
    pieces: Array  #: the piece that holds each node
    t: Array  #: its place in that piece
    weights: Array


class Panels(NamedTuple):
    """A partition of an axis."""

    edges: Array  #: (MAX_PANELS + 1,); those not in use are at the upper bound
    error: Array  #: of the density's integral, relative
    is_final: Array


def _inside(x: Array, bounds: Array) -> Array:
    """Keep rounding from putting a point on a bound, where a density may be infinite."""
    step = least_step(bounds)
    return xp.clip(x, bounds[0] + step[0], bounds[1] - step[1])


@kernel()
def first_panels(bounds: Array) -> Panels:
    """Panels of equal width."""
    t = np.minimum(np.arange(MAX_PANELS + 1) / FIRST_PANELS, 1).astype(bounds.dtype) * 2 - 1
    edges = xp.where(t == 1, bounds[1], from_reference(xp.asarray(t), bounds))
    return Panels(at(edges)[0].set(bounds[0]), 0 * bounds[0], bounds[0] > bounds[1])


def trial_points(edges: Array) -> Array:
    """The points whose densities `judge` needs."""
    nodes = (TEST_REACH * rule("clenshaw_curtis", TEST_NODES).nodes).astype(edges.dtype)
    x = from_reference(xp.asarray(nodes)[None], intervals(edges)[:, None])
    return _inside(x.ravel(), edges[::MAX_PANELS])


def judge(edges: Array, values: Array) -> tuple[Array, Array]:
    """The mass on each panel, and its error by the last Chebyshev coefficients of the density."""
    sums = matmul(values.reshape(MAX_PANELS, -1), _test_matrix().astype(edges.dtype))
    widths = 2 * half_width(intervals(edges))
    return widths * sums[:, 0], widths * xp.abs(sums[:, 1:]).sum(1)


def halve_worst(edges: Array, errors: Array) -> Panels:
    """Halve the panels with the largest errors, which are shares of the whole mass."""
    ends = intervals(edges)
    widths = half_width(ends)
    can_split = widths > NARROWEST_EPS * xp.finfo(edges.dtype).eps * xp.abs(ends).max(1)
    worst = errors.max(where=can_split, initial=0)
    least = xp.maximum(WORST_SHARE * worst, DEFAULT_RTOL[edges.dtype.itemsize])
    is_split = can_split & (errors > least)
    is_split = is_split & (xp.cumsum(is_split) <= (widths == 0).sum())
    centres = xp.where(is_split, ends.mean(1), edges[-1])
    edges = xp.sort(xp.concatenate([edges, centres]))[: MAX_PANELS + 1]
    return Panels(edges, errors.sum(), ~is_split.any())


class GaussRule(NamedTuple):
    """Where to integrate. None of it has a derivative."""

    points: Array  #: the nodes of each part, and then two just inside each end of each piece
    half_widths: Array  #: (parts,)


def _offsets(axis: Axis) -> Array:
    """How far inside each end of each piece the density is read, `(pieces, 2)`."""
    step = xp.finfo(axis.breaks.dtype).eps ** 0.4 * lax.stop_gradient(axis.half_widths)
    return xp.stack([step, -step], 1)


@kernel()
def gauss_rule(axis: Axis, edges: Array) -> GaussRule:
    """The rule for the parts of the panels between `edges` that lie in each cell."""
    axis = lax.stop_gradient(axis)
    parts = intervals(xp.sort(xp.concatenate([edges, cell_edges(axis)[1][:, 1:].ravel()])))
    nodes = rule("gauss_legendre", GAUSS_NODES).nodes.astype(edges.dtype)
    near_ends = [intervals(axis.breaks) + k * _offsets(axis) for k in (1, 2)]
    x = [from_reference(xp.asarray(nodes)[None], parts[:, None]), *near_ends]
    points = _inside(xp.concatenate([each.ravel() for each in x]), axis.bounds)
    return GaussRule(points, half_width(parts))


@kernel()
def weigh(axis: Axis, gauss: GaussRule, values: Array) -> Measure:
    """The measure of a density that has these values at the points of the rule."""
    ends = intervals(axis.breaks)
    count = GAUSS_NODES * len(gauss.half_widths)
    weights = 2 * rule("gauss_legendre", GAUSS_NODES).weights.astype(values.dtype)
    masses = gauss.half_widths[:, None] * weights[None] * values[:count].reshape(-1, GAUSS_NODES)
    x = gauss.points[:count].reshape(masses.shape)
    pieces = axis.locate(x[:, 0])[0]
    lower, upper = ends[pieces, :1], ends[pieces, 1:]
    t = ratio((x - lower) - (upper - x), upper - lower)
    inner = Measure(x, xp.repeat(pieces, GAUSS_NODES), t, masses)

    # The nodes stay where they are when the end of a piece moves, and the sliver that it gains has
    # a node of its own. So no derivative of the density is needed, and one with a jump is right.
    near, far = values[count:].reshape(2, -1, 2)
    shifts = ends - lax.stop_gradient(ends)
    signs = np.array([[-1, 1]], ends.dtype)
    heights = near + (far - near) * (ratio(shifts / 2, _offsets(axis)) - 1)
    t = signs - ratio(shifts, ends[:, 1:] - ends[:, :1])
    pieces = xp.arange(ends.size, dtype=pieces.dtype) // 2
    slivers = Measure(ends, pieces, t, signs * shifts * heights)
    return Measure(*(xp.append(a, b) for a, b in zip(inner, slivers, strict=True)))


@functools.cache
def _test_matrix() -> np.ndarray:
    """From values at the test nodes to their mean and their last two Chebyshev coefficients."""
    nodes, weights = rule("clenshaw_curtis", TEST_NODES)
    tail = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, TEST_NODES - 1))[-2:]
    return np.c_[weights, tail.T]
