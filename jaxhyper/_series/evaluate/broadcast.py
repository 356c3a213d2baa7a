"""Values of a series at broadcast points and on grids, with NaN where the `outside` rule says."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from jaxhyper._core import backend
from jaxhyper._core.backend import lax, uses_numpy, xp
from jaxhyper._core.devices import on_each_device
from jaxhyper._series.evaluate import chain, rules
from jaxhyper._series.evaluate.cost import Kernel
from jaxhyper._series.evaluate.kernels import Query, Tables, run
from jaxhyper._series.evaluate.sums import is_at_most
from jaxhyper._series.evaluate.tables import TableSource
from jaxhyper._series.outside import is_lost, spoil
from jaxhyper._series.series import DenseSeries, Series

# Up to this many points, and this many multiplications for all of them, NumPy answers in a tenth
# of the time that compiling takes.
NUMPY_POINTS = 2**14
NUMPY_WORK = 2**30
# A grid is matrix products, at which NumPy is as quick as XLA until copies of the result show.
NUMPY_GRID = 2**20


def _over_points(
    at_vectors: Callable[..., Array], series: Series, x: Sequence[Any], outside: str
) -> Array:
    def local(series: Series, x: Sequence[Array]) -> Array:
        if chain.suits(series, x):
            return chain.at_points(series, x, outside)
        values = at_vectors(series, tuple(each.ravel() for each in x))
        masks = (is_lost(*pair, outside) for pair in zip(series.axes, x, strict=True))
        values = values.reshape(x[0].shape + series.value_shape)
        return spoil(values, functools.reduce(xp.logical_or, masks))

    return on_each_device(local, series, xp.broadcast_arrays(*x))


def from_store(store: TableSource | None, series: Series, x: Sequence[Any], outside: str) -> Array:
    """The values `(*points, *value)`, under any transformation. `store` is that of the series."""
    at_vectors = functools.partial(rules.evaluate, Query(outside), store)
    return _over_points(at_vectors, series, x, outside)


def most_for_numpy(series: Series) -> float:
    """The most points that do not repay compiling."""
    shares = [(a.degree + 1) / a.size if a.is_piecewise else 1 for a in series.axes]
    if series.is_train:
        work = sum(core.size * share for core, share in zip(series.params, shares, strict=True))
    else:
        work = series.params.size * math.prod(shares)
    return min(NUMPY_POINTS, NUMPY_WORK / max(work, 1))


def _has_many_points(series: Series, x: Sequence[Any], outside: str) -> bool:
    count = math.prod(xp.broadcast_shapes(*(each.shape for each in x)))
    return not (uses_numpy() or is_at_most(count, most_for_numpy(series)))


def _is_large_grid(series: Series, vectors: Sequence[Any], outside: str) -> bool:
    count = math.prod(tuple(x.shape[0] for x in vectors) + series.value_shape)
    return not (uses_numpy() or is_at_most(count, NUMPY_GRID))


@backend.kernel("outside", is_large=_has_many_points)
def at_points(series: Series, x: Sequence[Any], outside: str) -> Array:
    """The same for any series, with no tables kept."""
    return from_store(None, series, x, outside)


def by_kernel(kernel: Kernel, series: Series, tables: Tables, x: Any, outside: str) -> Array:
    """The same for concrete points, which need no rules for derivatives."""

    def at_vectors(series: Series, x: Any) -> Array:
        return run(Query(outside), kernel, series, tables, x)

    return _over_points(at_vectors, series, x, outside)


@backend.kernel("outside", is_large=_is_large_grid)
def on_grid(series: Series, vectors: Sequence[Any], outside: str) -> Array:
    """The values `(*lengths, *value)` on a tensor grid."""
    # XLA would otherwise fold work on a large constant.
    series = lax.optimization_barrier(series)
    return on_each_device(functools.partial(_on_grid, outside), series, vectors, is_grid=True)


def _on_grid(outside: str, series: Series, vectors: Sequence[Array]) -> Array:
    axes, factors = series.axes, series

    def along(k: int, coefficients: Array) -> Array:
        line = DenseSeries(coefficients, series.domain[k : k + 1], ()).with_axes([axes[k]])
        return rules.evaluate(Query(outside), None, line, (vectors[k],))

    def growth(k: int) -> float:
        length = vectors[k].shape[0]
        return 1 if jax.export.is_symbolic_dim(length) else length / axes[k].size

    # The axes that shrink most go first, which keeps a dense array small on the way.
    for k in sorted(range(series.ndim), key=growth):
        factors = factors.map_axis(k, functools.partial(along, k))
    masks = xp.meshgrid(
        *(is_lost(*pair, outside) for pair in zip(axes, vectors, strict=True)),
        indexing="ij",
        sparse=True,
    )
    return spoil(factors.array(), functools.reduce(xp.logical_or, masks))
