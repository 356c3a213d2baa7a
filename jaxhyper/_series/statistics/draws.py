"""Draws from the density that is proportional to a train.

With the later cores integrated and the earlier ones fixed at what has been drawn, one core is the
conditional density of its variable. The draw is a point where its integral rises through a uniform
share of the whole. A small negative value only makes that integral dip. This is the method of
Dolgov, Anaya-Izquierdo, Fox and Scheichl, "Approximation and sampling of multivariate probability
distributions in the tensor train decomposition" (2020).
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhyper._basis.chebyshev import CHEBYSHEV
from jaxhyper._basis.interval import from_reference, half_width, to_reference
from jaxhyper._core import loops
from jaxhyper._core.arrays import along_axis, einsum, fit_shape, is_traced, matmul, scale_rows
from jaxhyper._core.backend import at, checkpoint, kernel, lax, numpy_form, uses_numpy, vmap, xp
from jaxhyper._core.checks import check_integer, check_memory
from jaxhyper._core.compact import take
from jaxhyper._core.rules import differentiated_as, follow_solution
from jaxhyper._series.cells import on_cells
from jaxhyper._series.extent import on_series_in_use
from jaxhyper._series.operation import operation
from jaxhyper._series.outside import spoil
from jaxhyper._series.series import DenseSeries, Series
from jaxhyper._series.statistics import threefry
from jaxhyper._series.statistics.moments import as_train
from jaxhyper._series.statistics.nodes import at_fft_nodes
from jaxhyper.linalg._inputs import check_key
from jaxhyper.linalg._subspace import magnitude

# Negative values are only the error of g up to this share of ∫|g|, and this share of max |g|.
NEGATIVE_SHARE, NEGATIVE_DEPTH = 0.01, 0.05
# Entries of the work arrays for one chunk of draws: a few megabytes, which stay in cache.
CHUNK_ENTRIES = 2**20
# NumPy pays for each call, so its chunks are longer.
NUMPY_CHUNK_ENTRIES = 2**22
# The lines of each axis on which to look for negative values, and the least degree of their grid.
TRIAL_LINES, TRIAL_DEGREE = 256, 32
# The entries that a draw reads from its cell, for each rank.
CELL_ENTRIES = 32
# More than bisection alone would need in float64.
MAX_STEPS = 64


@operation
def sample(g: Series, key: Any, shape: Any) -> Array:
    """Independent draws, in shape `(*shape, ndim)`."""
    key = check_key(key)
    shape = tuple(check_integer("shape", n) for n in (shape if np.iterable(shape) else [shape]))
    if g.value_shape or g.dtype.kind == "c":
        raise ValueError(
            f"`sample` needs one real value at each point; g has {g.dtype} values of shape "
            f"{g.value_shape}. See `g[index]` and `g.real`."
        )
    check_memory("`shape`", 3 * math.prod(shape) * g.ndim * g.dtype.itemsize)
    g = as_train(g)
    share, depth = operation(_negativity)(g)
    if not is_traced(share):
        _check_sign(float(share), float(depth))
    uniform = jax.random.uniform if is_traced((g, key)) else threefry.uniform
    points = _draws(g, uniform(key, (*shape, g.ndim), g.dtype))
    if not is_traced(share):
        return points
    return spoil(points, ~((share <= NEGATIVE_SHARE) & (depth <= NEGATIVE_DEPTH)))


def _check_sign(share: float, depth: float) -> None:
    if not np.isfinite(share):
        raise ValueError("`sample` needs a g that is finite, and not zero everywhere.")
    if share > NEGATIVE_SHARE or depth > NEGATIVE_DEPTH:
        raise ValueError(
            f"`sample` needs a density, but g is negative on about {100 * share:.2g}% of ∫|g|, and "
            f"down to {-depth:.2g} of its largest modulus. If f is not negative, approximate "
            "it to a lower `rtol`, or on a smaller box."
        )


class Cumulative(NamedTuple):
    """The integral of a core from its lower bound, with the later cores integrated over all."""

    before: Array  #: (cells + 1, rank): at the lower end of each cell, and at the upper bound
    within: Array  #: (cells, terms, rank): from the lower end of each cell, as a Chebyshev series
    ends: Array  #: (cells, 2)


def _marginals(g: Series) -> list[Array]:
    """For each core, the mean of the product of those after it, up to a positive factor."""
    result = [xp.ones(1, g.dtype)]
    for axis, core in zip(g.axes[:0:-1], g.cores[:0:-1], strict=True):
        means = (axis.integrals() / half_width(axis.bounds)).astype(g.dtype)
        column = einsum("i,aib,b->a", means, core, result[0])
        result.insert(0, column / magnitude(column))
    return result


def _as_scalar_train(g: Series) -> Series:
    return g.with_params((*g.cores[:-1], g.cores[-1][..., None]))


@kernel()
def _negativity(g: Series) -> tuple[Array, Array]:
    """The share of ∫|g| that is negative, and the least value over the largest modulus.

    Both are the worst over the conditional densities on a fixed set of lines, which are drawn from
    the modulus of those densities at the nodes of a rule. They are NaN if g is zero or not finite.
    """
    g = _as_scalar_train(lax.stop_gradient(g))
    rows, shares, depths = xp.ones((TRIAL_LINES, 1), g.dtype), [], []
    quantiles = np.random.default_rng(0).random((g.ndim, TRIAL_LINES, 1)).astype(g.dtype)
    for axis, core, column, quantile in zip(g.axes, g.cores, _marginals(g), quantiles, strict=True):
        degree = max(2 * axis.degree, TRIAL_DEGREE // axis.num_pieces)
        values, weights = at_fft_nodes(axis, core, degree)
        lines = einsum("na,qa->nq", rows, einsum("qab,b->qa", values, column))
        lines = xp.where(weights[None] > 0, lines, 0)
        masses = xp.cumsum(xp.abs(lines) * weights[None], axis=1)
        negative = (xp.maximum(-lines, 0) * weights[None]).sum(1)
        shares.append((negative / masses[:, -1]).mean())
        depths.append(-lines.min() / xp.abs(lines).max())
        chosen = (masses < quantile * masses[:, -1:]).sum(1)
        rows = einsum("na,nab->nb", rows / magnitude(rows), values[chosen])
    return xp.stack(shares).max(), xp.stack(depths).max()


def _runs(g: Series) -> list[tuple[Series, Array]]:
    """Each core as a series of one variable, with its marginal. Like neighbours are stacked.

    A loop then compiles one step for all of them.
    """

    def form(pair: tuple[Series, Array]) -> Any:
        return jax.tree.structure(pair), [leaf.shape for leaf in jax.tree.leaves(pair)]

    lines = [
        DenseSeries(core.swapaxes(0, 1), g.domain[k : k + 1], ()).with_axes([axis])
        for k, (axis, core) in enumerate(zip(g.axes, g.cores, strict=True))
    ]
    runs = itertools.groupby(zip(lines, _marginals(g), strict=True), form)
    return [jax.tree.map(lambda *leaves: xp.stack(leaves), *run) for _, run in runs]


def _cumulative(line: Series, column: Array) -> Cumulative:
    (axis,) = line.axes
    cells = on_cells(axis, einsum("iab,b->ai", line.params, column)[..., None])
    within = along_axis(CHEBYSHEV.antidifferentiate, cells.coefficients[..., 0], 1)
    within = scale_rows(half_width(cells.ends) / half_width(axis.bounds), within)
    before = xp.pad(xp.cumsum(within.sum(1), axis=0), ((1, 0), (0, 0)))
    return Cumulative(before, within, cells.ends)


def _value_and_slope(series: Array, s: Array) -> tuple[Array, Array]:
    """Of one Chebyshev series for each point, by Clenshaw's recurrence."""

    def step(state: Any, coefficient: Array) -> tuple[Any, None]:
        b, later, db, d_later = state
        return (coefficient + twice * b - later, b, 2 * b + twice * db - d_later, db), None

    twice = 2 * s
    zero = xp.zeros_like(series[0])
    b, later, db, d_later = loops.scan(step, (zero,) * 4, series[1:], reverse=True)[0]
    return series[0] + s * b - later, b + s * db - d_later


class Bracket(NamedTuple):
    """The state of a search for a rising zero."""

    s: Array
    lower: Array
    upper: Array
    slope: Array
    is_done: Array
    number: Array


def _rising_zero(series: Array) -> Array:
    """A zero of each of the series `(terms, n)`, which are not above 0 at −1, nor below it at 1."""
    frozen = lax.stop_gradient(series)
    noise = 2 * xp.finfo(series.dtype).eps * xp.abs(frozen).sum(0)

    def step(old: Bracket) -> Bracket:
        value, slope = _value_and_slope(frozen, old.s)
        lower = xp.where(value <= 0, old.s, old.lower)
        upper = xp.where(value > 0, old.s, old.upper)
        newton = old.s - value / slope
        s = xp.where((lower < newton) & (newton < upper), newton, (lower + upper) / 2)
        is_done = ~(xp.abs(value) > noise) | (s == old.s)
        return Bracket(xp.where(is_done, old.s, s), lower, upper, slope, is_done, old.number + 1)

    zero = xp.zeros_like(noise)
    # The search starts where the chord between the ends crosses zero.
    chord = -frozen[::2].sum(0) / frozen[1::2].sum(0)
    start = Bracket(
        xp.where(xp.abs(chord) < 1, chord, 0), zero - 1, zero + 1, zero, zero > 0, xp.array(0)
    )
    last = loops.while_loop(lambda b: ~b.is_done.all() & (b.number < MAX_STEPS), step, start)
    inverse = xp.where(last.slope > 0, 1 / last.slope, 0)
    return follow_solution(lambda s: inverse * _value_and_slope(series, s)[0], last.s)


@numpy_form(functools.partial(np.einsum, "...a,...a"))
def _dot(left: Array, right: Array) -> Array:
    """The sum of products along the last axis, in a form that XLA fuses with a gather."""
    return (left * right).sum(-1)


def _quantile(cumulative: Cumulative, rows: Array, shares: Array) -> Array:
    """For each row of the earlier cores, a point below which lies that share of its density."""
    before, within, ends = cumulative
    targets = shares * einsum("na,a->n", rows, before[-1])

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) // 2
        is_below = _dot(rows, before[middle]) <= targets
        return xp.where(is_below, middle, low), xp.where(is_below, high, middle)

    first = xp.zeros_like(targets, np.int32)
    cell = loops.fori_loop(0, len(ends).bit_length(), halve, (first, first + len(ends)))[0]
    series = _dot(rows[:, None], within[cell]).T
    series = at(series)[0].add(_dot(rows, before[cell]) - targets)
    return from_reference(_rising_zero(series).astype(ends.dtype), ends[cell])


def _times_core(rows: Array, line: Series, x: Array) -> Array:
    """Each row times the core at its own point. Plain sums compile far sooner than tables."""
    (axis,), core = line.axes, line.params
    place = x if axis.is_piecewise else to_reference(x, axis.bounds).astype(core.dtype)
    first, weights = axis.functions(place, axis.size)
    weights = weights.astype(core.dtype)
    if weights.shape[1] == axis.size:
        return matmul(rows[:, None], einsum("ni,iab->nab", weights, core))[:, 0]
    terms = (weights[:, j, None, None] * take(core, first + j) for j in range(weights.shape[1]))
    return matmul(rows[:, None], functools.reduce(xp.add, terms))[:, 0]


def _quantiles(g: Series, shares: Array) -> Array:
    runs = [(lines, vmap(_cumulative)(lines, columns)) for lines, columns in _runs(g)]
    width = max(map(len, g.cores))

    def draw(rows: Array, variable: tuple[Series, Cumulative, Array]) -> tuple[Array, Array]:
        """The rows are padded to one width, since a loop's state must keep its shape."""
        line, cumulative, shares = variable
        rows = rows[:, : line.value_shape[0]]
        x = _quantile(cumulative, rows, shares)
        rows = _times_core(rows, line, x)
        return fit_shape(rows / magnitude(rows, 1)[:, None], (len(rows), width)), x

    @checkpoint
    def chunk(shares: Array) -> Array:
        rows, points = xp.ones((len(shares), width), g.dtype), []
        splits = np.cumsum([len(lines.domain) for lines, _ in runs])[:-1]
        for run, part in zip(runs, xp.split(shares.T, splits), strict=True):
            rows, x = loops.scan(draw, rows, (*run, part))
            points.append(x)
        return xp.concatenate(points).T

    entries = max(len(core) * (core.shape[2] + CELL_ENTRIES) + core.shape[1] for core in g.cores)
    count = -(-len(shares) * entries // (NUMPY_CHUNK_ENTRIES if uses_numpy() else CHUNK_ENTRIES))
    if count <= 1:
        return chunk(shares)
    chunks = xp.resize(shares, (count, -(-len(shares) // count), g.ndim))
    return lax.map(chunk, chunks).reshape(-1, g.ndim)[: len(shares)]


@kernel()
def _draws(g: Series, shares: Array) -> Array:
    """Map points `(..., ndim)` of the unit cube to draws from a real scalar train."""

    def without_padding(g: Series, shares: Array) -> Array:
        return on_series_in_use(lambda part: _quantiles(part, shares), g)

    # A coefficient that is zero may still change, so a derivative takes the whole of g.
    rows = shares.reshape(-1, g.ndim)
    points = differentiated_as(_quantiles, without_padding, _as_scalar_train(g), rows)
    return points.astype(g.domain.dtype).reshape(shares.shape)
