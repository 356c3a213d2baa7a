"""Newton's method on zeros that are nearly known, and their derivatives in the series.

Let J = U Σ Vᵀ be the Jacobian of the functions F. At a simple zero the equations are UᵀF = 0. At a
double zero some σᵢ vanish, and the equations uᵢᵀ J vⱼ = 0 among those take the place of theirs. So
a double zero is polished, and followed, as the point where the zero sets touch.

Whether a σᵢ vanishes is first judged by the tolerance. If that finds no double zero in the cluster,
it is judged by rounding error, so a simple zero is polished however shallow it is.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhyper._basis.chebyshev import CHEBYSHEV
from jaxhyper._basis.interval import half_width, to_reference
from jaxhyper._core import loops
from jaxhyper._core.arrays import einsum, least_step, matmul, where_rows
from jaxhyper._core.backend import lax, xp
from jaxhyper._core.compact import put, window
from jaxhyper._core.rules import differentiated_as, follow_solution
from jaxhyper._series.evaluate.broadcast import at_points
from jaxhyper._series.series import Series
from jaxhyper._series.zeros.clusters import Clusters
from jaxhyper._series.zeros.subdivision import (
    COVER,
    CellTrain,
    batch_size,
    contract,
    leeway,
    of_cells,
)
from jaxhyper._series.zeros.tolerances import default_tolerance

# Most zeros take one or two steps. A shallow one starts far off, and may take this many.
MAX_STEPS = 12
# A cell's series is never summed further out than this, where it could overflow.
MAX_REACH = 1.1
# The rounding error of a value, in eps of the largest.
NOISE_EPS = 16
# A slope σ counts as zero if σ² is below this many times the tolerance times the curvature: then
# the two zeros of the parabola are found as one.
DOUBLE_ZERO = 16
# Near a triple zero with third derivative τ, the curvature is below this times ∛(tolerance · τ²).
TRIPLE_ZERO = 8
# The cluster of a simple zero ends before its tangent has risen by this many tolerances.
SIMPLE_REACH = 4
# A zero within the tolerance of where a period ends, up to this share of it, is put at its start.
MAX_SEAM = 1e-4


class Equations(NamedTuple):
    """The equations that fix each of n zeros."""

    combinations: Array  #: (n, d, d): the rows of Uᵀ
    directions: Array  #: (n, d, d): the rows of Vᵀ
    inverse: Array  #: (n, d, d + d²): from UᵀF and UᵀJV to the step that mends them
    is_fixed: Array  #: (n,): whether they have a simple solution


class Polished(NamedTuple):
    """Zeros, and what Newton's method learnt about each."""

    points: Array  #: (n, d)
    equations: Equations
    is_simple: Array  #: whether it stays one simple zero if the functions change by the tolerance
    is_past_end: Array  #: whether it lies outside the domain, and was put on the boundary
    height: Array  #: the largest modulus of the functions there
    slope: Array  #: the least σ, where a cell is [-1, 1]


@functools.cache
def _derivative_matrices(terms: int, dtype: np.dtype) -> np.ndarray:
    derive = np.polynomial.chebyshev.chebder(np.eye(terms + 1, terms))
    return np.hstack([np.linalg.matrix_power(derive, n) for n in range(4)]).astype(dtype)


def _taylor(train: CellTrain, cells: Array, s: Array) -> list[Array]:
    """The values and their first three derivatives at points of the cells."""
    terms = [axis.coefficients.shape[1] for axis in train.axes]
    rows = CHEBYSHEV.vandermonde(s, max(terms))
    matrices = [
        matmul(rows[:, k, :n], _derivative_matrices(n, s.dtype)).reshape(len(s), 4, n)
        for k, n in enumerate(terms)
    ]
    jets = contract(train, cells, matrices)
    once = 4 ** np.arange(len(terms))[::-1]
    return [jets[..., sum(np.ix_(*[once] * n))] for n in range(4)]


class _Shape(NamedTuple):
    """The functions about a point, along the singular vectors of their Jacobian."""

    combinations: Array  #: (n, d, d): the rows of Uᵀ
    directions: Array  #: (n, d, d): the rows of Vᵀ
    slopes: Array  #: (n, d): the σᵢ
    bends: Array  #: (n, d, d, d): the gradient of uᵢᵀ J vⱼ
    curvatures: Array  #: (n, d): the size of that of uᵢᵀ J vᵢ
    twists: Array  #: (n, d): the size of the third derivatives of uᵢᵀF


def _shape(jacobian: Array, hessian: Array, third: Array) -> _Shape:
    u, slopes, directions = xp.linalg.svd(jacobian)
    bends = einsum("niab,nja->nijb", einsum("nfi,nfab->niab", u, hessian), directions)
    curvatures = xp.abs(einsum("niib->nib", bends)).sum(2)
    twists = xp.abs(matmul(u.swapaxes(1, 2), lax.collapse(third, 2))).max(2)
    return _Shape(u.swapaxes(1, 2), directions, slopes, bends, curvatures, twists)


def _equations(shape: _Shape, tolerances: Array) -> tuple[Equations, Array]:
    """The equations that suit each point at its tolerance, and whether it looks multiple."""
    tolerances = tolerances[:, None]
    curvatures = shape.curvatures + tolerances
    is_null = shape.slopes**2 <= DOUBLE_ZERO * tolerances * curvatures
    is_used = xp.hstack([~is_null, lax.collapse(is_null[:, :, None] & is_null[:, None], 1)])

    # Each equation is scaled so that a slope of 1 is the least to trust. Those of UᵀF are firm.
    floors = TRIPLE_ZERO * xp.cbrt(tolerances * ((shape.twists + curvatures) ** 2 + tolerances))
    units = [shape.slopes * xp.cbrt(tolerances), xp.repeat(floors, floors.shape[1], axis=1)]
    weights = xp.where(is_used, 1 / xp.hstack(units), 0)
    rows = xp.hstack([shape.slopes[..., None] * shape.directions, lax.collapse(shape.bends, 1, 3)])
    left, firmness, right = xp.linalg.svd(weights[..., None] * rows, full_matrices=False)
    is_fixed = firmness[:, -1] > 1
    inverse = einsum("nia,nei->nae", right / firmness[..., None], left * weights[..., None])
    inverse = xp.where(is_fixed[:, None, None], inverse, 0)
    return Equations(shape.combinations, shape.directions, inverse, is_fixed), is_null.any(1)


def _correction(equations: Equations, values: Array, jacobian: Array) -> Array:
    combinations, directions, inverse, _ = equations
    slopes = matmul(matmul(combinations, jacobian), directions.swapaxes(1, 2))
    residuals = [einsum("nif,nf->ni", combinations, values), lax.collapse(slopes, 1, 3)]
    return einsum("nae,ne->na", inverse, xp.hstack(residuals))


def _is_simple(shape: _Shape, tolerance: Array, widths: Array) -> Array:
    """Whether the slopes keep their signs where F is within the tolerance, and explain `widths`."""
    reach = tolerance / shape.slopes
    is_straight = 2 * reach * (shape.curvatures + shape.twists * reach) < shape.slopes
    spans = einsum("nia,ni,nif->naf", shape.directions, reach, shape.combinations)
    return (is_straight & (widths <= SIMPLE_REACH * xp.abs(spans).sum(2))).all(1)


def periods_of(g: Series) -> Array:
    """The period of each axis, or 0."""
    return xp.where(np.array([axis.periodic for axis in g.axes]), 2 * half_width(g.domain), 0)


def _locate(g: Series, train: CellTrain, ranges: Array, x: Array) -> tuple[Array, Array]:
    """The cell of each point among those of its cluster, and the whole periods from it to that."""
    periods = periods_of(g)[None]
    wrapped = x + xp.where(x < g.domain[None, :, 0], periods, 0)
    passed = [
        xp.searchsorted(axis.ends[:, 0], each, "right")
        for axis, each in zip(train.axes, wrapped.T, strict=True)
    ]
    cells = xp.clip(xp.stack(passed, 1).astype(np.int32) - 1, ranges[..., 0], ranges[..., 1])
    turns = xp.round((of_cells(train, cells, "ends").mean(2) - x) / periods)
    return cells, xp.where(periods > 0, turns * periods, 0)


class _Iterate(NamedTuple):
    found: Polished
    is_fine: Array  #: whether slopes are judged by rounding error
    is_done: Array
    number: Array


def _blank(x: Array, dtype: np.dtype) -> Polished:
    count, ndim = x.shape
    no = xp.zeros(count, bool)
    square = xp.zeros((count, ndim, ndim), dtype)
    equations = Equations(square, square, xp.tile(square, ndim + 1), no)
    return Polished(x, equations, no, no, square[:, 0, 0], square[:, 0, 0])


def _polish_batch(g: Series, train: CellTrain, clusters: Clusters, tolerance: Array) -> Polished:
    eps = float(xp.finfo(g.dtype).eps)
    sides = clusters.sides
    is_periodic = periods_of(g)[None] > 0
    lower = xp.where(is_periodic, -xp.inf, g.domain[None, :, 0])
    upper = xp.where(is_periodic, xp.inf, g.domain[None, :, 1])
    # A multiple zero at a bound has only half of its box.
    start = xp.where(sides[..., 1] >= upper, upper, sides.mean(2))
    start = xp.where(sides[..., 0] <= lower, lower, start)

    def step(old: _Iterate) -> _Iterate:
        x = old.found.points
        cells, shifts = _locate(g, train, clusters.cells, x)
        ends = of_cells(train, cells, "ends") - shifts[..., None]
        stretch = half_width(ends).astype(g.dtype)
        s = xp.clip(to_reference(x, ends), -MAX_REACH, MAX_REACH).astype(g.dtype)
        values, jacobian, *higher = _taylor(train, cells, s)
        shape = _shape(jacobian, *higher)
        equations, is_multiple = _equations(
            shape, xp.where(old.is_fine, NOISE_EPS * eps, tolerance)
        )

        aim = x - stretch * _correction(equations, values, jacobian)
        inside = xp.clip(aim, lower, upper)
        new = xp.clip(inside, sides[..., 0], sides[..., 1])
        height = xp.abs(values).max(1)
        # The hump between two clusters is stationary too, and one of them may just reach it.
        is_at_rim = (xp.abs(x - sides.mean(2)) > half_width(sides) / 2).any(1)
        is_hump = is_multiple & is_at_rim & (height > COVER * tolerance)
        is_lost = ~equations.is_fixed | (new != inside).any(1) | is_hump
        retries = is_lost & is_multiple & ~old.is_fine
        # After so short a step, what is left of the error is rounding.
        short = eps**0.5 / 8 * stretch + 2 * xp.abs(xp.spacing(x))
        has_stopped = (xp.abs(new - x) <= short).all(1)
        is_fixed = has_stopped & ~is_lost
        widths = (half_width(sides) - 2 * leeway(train, cells)) / stretch
        found = Polished(
            points=xp.where(retries[:, None], start, new),
            equations=equations._replace(
                directions=equations.directions * stretch[:, None],
                inverse=equations.inverse * stretch[..., None],
                is_fixed=is_fixed,
            ),
            is_simple=is_fixed & _is_simple(shape, tolerance, widths),
            is_past_end=(xp.abs(aim - inside) > short).any(1),
            height=height,
            slope=shape.slopes[:, -1],
        )
        return _Iterate(
            found=where_rows(old.is_done, old.found, found),
            is_fine=old.is_fine | retries,
            is_done=old.is_done | (has_stopped & ~retries),
            number=old.number + 1,
        )

    is_spare = xp.arange(len(sides)) >= clusters.number
    first = _Iterate(_blank(start, g.dtype), is_spare, is_spare, xp.array(0))
    last = loops.while_loop(lambda s: ~s.is_done.all() & (s.number < MAX_STEPS), step, first)
    x = xp.where(last.found.equations.is_fixed[:, None], last.found.points, start)
    return last.found._replace(points=_in_domain(g, train, clusters, x, tolerance))


def _in_domain(
    g: Series, train: CellTrain, clusters: Clusters, x: Array, tolerance: Array
) -> Array:
    """A break belongs to the piece on its right, and the upper bound of a period is its lower."""
    pieces = of_cells(train, _locate(g, train, clusters.cells, x)[0], "piece_ends")
    lower, upper = g.domain.T[:, None]
    periods = periods_of(g)[None]
    seam = xp.clip(tolerance, default_tolerance(g.dtype), MAX_SEAM) * periods
    x = xp.where((clusters.sides[..., 0] <= lower) & (xp.abs(x - lower) < seam), lower, x)
    x = x + xp.where(x < lower, periods, 0)
    last = xp.where(pieces[..., 1] < upper, pieces[..., 1] - least_step(pieces[..., 1]), upper)
    return xp.maximum(xp.minimum(x, last), pieces[..., 0])


def polish(g: Series, train: CellTrain, clusters: Clusters, tolerance: Array) -> Polished:
    """One zero in each cluster. NaN fills the places that are left."""
    size = len(clusters.sides)
    batch = min(batch_size(train), size)

    def step(number: Array, found: Polished) -> Polished:
        first = xp.minimum(number * batch, size - batch)
        sides, cells, limits = (window(each, (batch,), first) for each in clusters[:-1])
        part = Clusters(sides, cells, limits, clusters.number - first)
        new = _polish_batch(g, train, part, tolerance)
        return jax.tree.map(lambda a, b: put(a, b, first), found, new)

    batches = -(-xp.minimum(clusters.number, size) // batch)
    found = loops.fori_loop(np.int32(0), batches, step, _blank(clusters.sides[..., 0], g.dtype))
    is_found = xp.arange(size) < clusters.number
    return found._replace(points=xp.where(is_found[:, None], found.points, xp.nan))


def _undefined(change: Array) -> Array:
    """Zero, with a derivative that is NaN wherever it is asked for, and spoils no other."""
    return lax.custom_linear_solve(
        lambda x: x,
        change - lax.stop_gradient(change),
        lambda _, b: xp.where(xp.abs(b) > 0, xp.nan, xp.zeros_like(b)),
        symmetric=True,
    )


def _moved(g: Series, points: Array, equations: Equations) -> Array:
    """The zeros as a function of the series, right to second order at the given one."""
    is_found = xp.isfinite(points)
    start = xp.where(is_found, points, lax.stop_gradient(g.domain[None, :, 0]))

    def values_twice(point: Array) -> tuple[Array, Array]:
        values = at_points(g, list(point), "clamp")
        return values, values

    def newton_step(x: Array) -> Array:
        jacobian, values = jax.vmap(jax.jacfwd(values_twice, has_aux=True))(x)
        return _correction(equations, values, jacobian.astype(values.dtype)).astype(x.dtype)

    x = xp.where(is_found, follow_solution(newton_step, start), points)
    change = xp.where(equations.is_fixed, 0, at_points(g, list(start.T), "clamp").sum(1))
    return x + _undefined(change.astype(x.dtype))[:, None]


def follow_zeros(g: Series, points: Array, equations: Equations) -> Array:
    """The points, with their derivatives in the series."""
    return differentiated_as(_moved, lambda g, points, _: points, g, points, equations)
