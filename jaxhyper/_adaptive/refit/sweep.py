"""One sweep of a tensor-train cross, with columns that come from an old approximant's cores.

1. From right to left, each bond takes as its columns J the points after it at which the old cores
   are most independent. That needs no sample.
2. From left to right, core k samples f at its rows so far, along axis k, and at those columns. An
   LU factorisation of that matrix C picks the next rows I. With P = C[I], the core is W = C P⁻¹.
3. The last core is f along the last axis, at the last rows.

This is one direction of the TT-cross of Oseledets and Tyrtyshnikov (2010), with partial pivoting in
place of maximal volume. Derivatives hold I and J fixed, and follow from W P = C. So no
factorisation is differentiated.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhyper._adaptive.refit.grids import Grid, Run, make_grids
from jaxhyper._core import loops, numpy_forms
from jaxhyper._core.arrays import einsum, fit_shape, matmul, solve_triangular
from jaxhyper._core.backend import custom_jvp, kernel, lax, numpy_form, uses_numpy, xp
from jaxhyper._core.compact import divide, get, take
from jaxhyper._core.rules import shielded
from jaxhyper._series import Series

#: From points `(n, ndim)` and a mask of those that count to values `(n, entries)`.
Sampler = Callable[[Array, Array], Array]

# What is smaller than this many eps of a matrix's largest entry is rounding.
ROUNDING_EPS = 4
# In more variables, storing the points of a core costs more than making them again.
MAX_STORED_VARIABLES = 4

_lu = numpy_form(numpy_forms.lu)(jax.lax.linalg.lu)


class Cross(NamedTuple):
    """What a sweep found for each core of a run. A point's coordinates on other axes are unused."""

    rows: Array  #: (cores, before, ndim): points before the axis
    columns: Array  #: (cores, after, ndim + 1): points after it, each with one of f's entries
    pivots: Array  #: (cores, after): I, as rows of C
    spots: Array  #: (cores, after, ndim): the diagonal of P, as whole points
    weights: Array  #: (cores, nodes · before, after): W
    #: U⁻¹ and L⁻¹ of P = L U, each (cores, after, after), for P's independent columns. They must
    #: stay apart: their product would lose a digit for each that the pivots fall.
    inverses: tuple[Array, Array]


class Skeleton(NamedTuple):
    """All that a sweep found."""

    crosses: list[Cross]  #: of each run but the last
    rows: Array  #: of the last core


class Fit(NamedTuple):
    """The new cores, stacked for each run."""

    coefficients: list[Array]
    values: list[Array]  #: at the test's nodes
    tails: list[Array]  #: the coefficients of the samples past the degrees of the axes


class _Core(NamedTuple):
    """One core's share of a run's grid and shapes."""

    variable: Any
    nodes: Any
    has_row: Any  #: (nodes, before): which rows of C are no padding
    has_column: Any


@kernel("runs")
def choose_columns(series: Series, runs: tuple[Run, ...]) -> list[Array]:
    """`Cross.columns` of each run but the last."""

    def step(after: tuple[Array, Array], given: tuple[_Core, Array]) -> tuple[Any, Array]:
        (columns, known), (core, values) = after, given
        # The old train from this core on, with a row for each pair of a node and a column.
        matrix = lax.collapse(einsum("nab,cb->nca", values, known), 0, 2)
        matrix = _of_full_rank(matrix, core.has_row[:, 0].repeat(len(columns)))
        chosen = _factor(matrix)[1]
        return (_extended(columns, core, chosen), take(matrix, chosen)), columns

    entries, lower = runs[-1].shape[2], series.domain[:, 0]
    numbers = np.arange(entries, dtype=lower.dtype)[:, None]
    columns = xp.hstack([xp.broadcast_to(lower, (entries, len(lower))), numbers])
    known = xp.eye(entries, dtype=series.dtype)
    found: list[Array] = []
    for grid in reversed(make_grids(series, runs)):
        rank = grid.run.shape[2]
        columns, known = _resized(columns, rank), fit_shape(known, [rank, rank])
        if grid.run.variables[-1] == 0:
            return [columns[None], *found][:-1]
        values = grid.evaluate(grid.run.stack(series.cores)).swapaxes(0, 1).astype(series.dtype)
        (columns, known), own = _scan(step, (columns, known), (_cores(grid), values), reverse=True)
        found.insert(0, own)
    return found[:-1]


def choose_rows(
    grids: Sequence[Grid], columns: Sequence[Array], sample: Sampler
) -> tuple[Skeleton, list[Array]]:
    """Sweep from left to right. Also returns the samples of each run, which have derivatives."""

    def step(sample: Sampler, rows: Array, given: tuple[_Core, Array]) -> tuple[Array, Any]:
        core, columns = given
        matrix = _sample_core(sample, core, rows, columns)
        weights, pivots, inverses = _interpolate(lax.stop_gradient(matrix), core.has_column)
        weights = xp.where(core.has_row.reshape(-1, 1), weights, 0)
        after = _extended(rows, core, pivots)
        spots = xp.where(np.arange(ndim) > core.variable, columns[:, :-1], after)
        return after, (Cross(rows, columns, pivots, spots, weights, inverses), matrix)

    ndim = grids[-1].run.first + 1
    rows = xp.zeros((1, ndim), grids[0].breaks.dtype)
    crosses, samples = [], []
    for grid, own in zip(grids, columns, strict=False):
        # f may have derivative rules of its own, which a `scan` could drop.
        own_step = functools.partial(step, shielded(sample) if len(own) > 1 else sample)
        rows = _resized(rows, grid.run.shape[0])
        rows, (cross, matrices) = _scan(own_step, rows, (_cores(grid), own))
        crosses.append(cross)
        samples.append(matrices)
    rows = _resized(rows, grids[-1].run.shape[0])
    return Skeleton(crosses, rows), [*samples, _sample_last(sample, grids[-1], rows)]


def sample_again(grids: Sequence[Grid], skeleton: Skeleton, sample: Sampler) -> list[Array]:
    """Another function at the places of a sweep's samples."""
    each_core = functools.partial(_map, functools.partial(_sample_core, sample))
    pairs = zip(grids, skeleton.crosses, strict=False)
    samples = [each_core(_cores(grid), cross.rows, cross.columns) for grid, cross in pairs]
    return [*samples, _sample_last(sample, grids[-1], skeleton.rows)]


def fit(grids: Sequence[Grid], skeleton: Skeleton, samples: Sequence[Array]) -> Fit:
    """The cores, with the derivatives that the samples give them."""
    parts = []
    for grid, cross, matrices in zip(grids, skeleton.crosses, samples, strict=False):
        at_pivots = _map(take, matrices, cross.pivots)
        weights = _map(
            shielded(_with_derivatives), cross.weights, cross.inverses, matrices, at_pivots
        )
        before, _, after = grid.run.shape
        series, tails = grid.fit(weights.reshape(len(weights), -1, before, after).swapaxes(0, 1))
        parts.append((series, _map(matmul, lax.collapse(tails.swapaxes(0, 1), 1, 3), at_pivots)))
    parts.append(grids[-1].fit(samples[-1]))
    coefficients = [series for series, _ in parts]
    values = [grid.evaluate(c, for_test=True) for grid, c in zip(grids, coefficients, strict=True)]
    return Fit(coefficients, values, [tails for _, tails in parts])


def _cores(grid: Grid) -> _Core:
    run, (nodes, has_node) = grid.run, grid.nodes()
    return _Core(run.variables, nodes, has_node[:, None] & run.in_use(0)[:, None], run.in_use(2))


def _scan(step: Callable[..., Any], state: Any, cores: Any, reverse: bool = False) -> Any:
    """`scan` over the cores of a run. A single core may change the shapes of the state."""
    if len(cores[1]) > 1:
        return loops.scan(step, state, cores, reverse=reverse)
    state, found = step(state, jax.tree.map(lambda leaf: leaf[0], cores))
    return state, jax.tree.map(lambda leaf: leaf[None], found)


def _map(function: Callable[..., Array], *cores: Any) -> Array:
    """`vmap` over the cores of a run. A single one is spared the axis, which costs XLA copies."""
    if len(cores[-1]) > 1:
        return jax.vmap(function)(*cores)
    return function(*jax.tree.map(lambda leaf: leaf[0], cores))[None]


def _resized(points: Array, count: int) -> Array:
    """Cut the points, or repeat the last one, which is known to be safe."""
    return points if len(points) == count else points[np.minimum(np.arange(count), len(points) - 1)]


def _extended(points: Array, core: _Core, pairs: Array) -> Array:
    """Some pairs of one of the core's nodes and one of the points, as points."""
    node, point = divide(pairs, len(points))
    is_own = np.arange(points.shape[1]) == core.variable
    return xp.where(is_own, take(core.nodes, node)[:, None], take(points, point))


def _row_points(core: _Core, rows: Array) -> Array:
    """Every pair of a node and a row."""
    is_before = np.arange(rows.shape[1]) < core.variable
    return xp.where(is_before, rows, core.nodes[:, None, None])


def _listed(x: Array) -> Array:
    """An array of points as a list, which XLA stores by coordinate if that is cheap.

    XLA makes the points again in each loop of f, and one at a time, unless a product gives them.
    """
    if uses_numpy() or x.shape[2] > MAX_STORED_VARIABLES:
        return lax.collapse(x, 0, 2)
    return matmul(np.eye(x.shape[2], dtype=x.dtype), lax.collapse(xp.moveaxis(x, 2, 0), 1)).T


def _sample_core(sample: Sampler, core: _Core, rows: Array, columns: Array) -> Array:
    """C, with zeros as its padding."""
    is_after = np.arange(rows.shape[1]) > core.variable
    x = xp.where(is_after, columns[:, :-1], lax.collapse(_row_points(core, rows), 0, 2)[:, None])
    valid = core.has_row.reshape(-1, 1) & core.has_column
    values = sample(_listed(x), valid.ravel()).reshape(*valid.shape, -1)
    if values.shape[2] > 1:
        values = xp.take_along_axis(values, columns[None, :, -1:].astype(np.int32), axis=2)
    return xp.where(valid, values[..., 0], 0)


def _sample_last(sample: Sampler, grid: Grid, rows: Array) -> Array:
    """The fibres of the last core, in shape `(nodes, 1, rows, entries)`."""
    core = jax.tree.map(lambda leaf: leaf[0], _cores(grid))
    valid = core.has_row.ravel()
    values = xp.where(valid[:, None], sample(_listed(_row_points(core, rows)), valid), 0)
    return values.reshape(len(core.nodes), 1, len(rows), -1)


def _of_full_rank(matrix: Array, in_use: Array) -> Array:
    """The matrix at unit size, plus waves as small as rounding, which spread out the spare rows.

    So a train that is padded with zeros, or has lost rank, still gives columns that can regain it.
    """
    real, size = xp.finfo(matrix.dtype), abs(matrix).max()
    counts = in_use.cumsum(dtype=real.dtype)
    angles = np.pi * (counts - 0.5) / counts[-1]
    waves = in_use[:, None] * xp.cos(angles[:, None] * np.arange(matrix.shape[1], dtype=real.dtype))
    return matrix / xp.where(size > 0, size, 1) + ROUNDING_EPS * real.eps * waves


def _factor(matrix: Array) -> tuple[Array, Array, Array]:
    """The LU factors in one array, the rows that hold the pivots, and each row's place in them."""
    height, rank = matrix.shape
    factors, swaps, _ = _lu(fit_shape(matrix, [max(height, rank)]))

    # JAX's own permutation takes twice the kernels, and is the inverse of this one.
    def swap(k: Array, places: Array) -> Array:
        other = get(swaps, k)
        return xp.where(places == k, other, xp.where(places == other, k, places))

    places = loops.fori_loop(np.int32(0), np.int32(rank), swap, xp.arange(height, dtype=np.int32))
    pivots = (places == np.arange(rank, dtype=np.int32)[:, None]).argmax(axis=1)
    return factors, pivots.astype(np.int32), places


def _interpolate(matrix: Array, in_use: Array) -> tuple[Array, Array, tuple[Array, Array]]:
    """W, I and the factors of P⁻¹ of a matrix, of which only some columns are in use.

    W comes from L alone, whose entries are at most 1. So it is right even where P is singular.
    """
    factors, pivots, places = _factor(matrix)
    rank = len(pivots)
    square, identity = factors[:rank], np.eye(rank, dtype=matrix.dtype)
    lower_inverse = solve_triangular(square, identity, lower=True, unit_diagonal=True)
    gaps = places[:, None] - np.arange(rank, dtype=np.int32)
    lower = xp.where(gaps > 0, take(factors, places), gaps == 0)
    weights = matmul(xp.where(in_use, lower, 0), lower_inverse)

    moduli = abs(xp.diagonal(factors))
    is_independent = moduli > ROUNDING_EPS * xp.finfo(matrix.dtype).eps * moduli.max()
    upper = xp.where(is_independent[:, None], square, identity)
    upper_inverse = xp.where(is_independent, solve_triangular(upper, identity, lower=False), 0)
    return weights, pivots, (upper_inverse, lower_inverse)


@custom_jvp
def _with_derivatives(
    weights: Array, inverses: tuple[Array, Array], matrix: Array, at_pivots: Array
) -> Array:
    """W, with the derivatives of every order that W P = C gives it."""
    return weights


@_with_derivatives.defjvp
def _weights_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, (upper_inverse, lower_inverse), _, at_pivots = primals
    *_, change, change_at_pivots = tangents
    weights = shielded(_with_derivatives)(*primals)
    return weights, jax.lax.custom_linear_solve(
        lambda moved: matmul(moved, at_pivots),
        change - matmul(weights, change_at_pivots),
        lambda _, misfit: matmul(matmul(misfit, upper_inverse), lower_inverse),
        lambda _, misfit: matmul(matmul(misfit, lower_inverse.T), upper_inverse.T),
    )
