"""The full series: every coefficient, by a tensor-product quadrature rule."""

import math
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxhyper._approximant import DenseApproximant
from jaxhyper._approximant.pytree import wrap
from jaxhyper._basis.quadrature import Projection
from jaxhyper._core import loops
from jaxhyper._core.arrays import along_axis, is_eager, is_traced
from jaxhyper._core.backend import checkpoint, lax, xp
from jaxhyper._core.checks import check_domain
from jaxhyper._core.compact import overwrite, window
from jaxhyper._core.contexts import standard_promotion
from jaxhyper._core.info import Info, Status
from jaxhyper._hyperinterpolation.grids import (
    check_axes,
    check_cost,
    count_samples,
    tiled_nodes,
    tiling,
)
from jaxhyper._hyperinterpolation.on_host import HostGrids, with_report
from jaxhyper._hyperinterpolation.probing import (
    LargestSample,
    Measurement,
    measure_error,
    num_probes,
    raise_if_not_finite,
)
from jaxhyper._sampling.target import Target, stage
from jaxhyper._series import DenseSeries

# The work arrays of a transform, as a multiple of its input or its output.
WORK_FACTOR = 8


@standard_promotion
def hyperinterpolate(
    f: Callable[..., Any],
    domain: Any,
    degree: Any,
    *,
    args: tuple[Any, ...] = (),
    basis: Any = "chebyshev",
    quadrature: Any = None,
    num_nodes: Any = None,
) -> tuple[DenseApproximant, Info]:
    """Project f on the series of a given degree, with each inner product taken by quadrature.

    `degree`, `basis`, `quadrature` and `num_nodes` take one value, or one for each axis.

    Args:
        f: `f(x, y, ..., *args)` takes scalars, and returns a scalar or an array of fixed shape.
        domain: one `(lower, upper)` pair for each variable.
        degree: the highest degree. On a Fourier axis, I means the frequencies −I … I.
        args: a tuple of further arguments for f.
        basis: `"chebyshev"`, `"fourier"` or `"legendre"`.
        quadrature: a rule that suits the basis, by default the first named here. Chebyshev:
            `"gauss_chebyshev"`. Fourier: `"trapezoid"`, `"clenshaw_curtis"` or `"gauss_legendre"`.
            Legendre: `"gauss_legendre"` or `"clenshaw_curtis"`.
        num_nodes: by default enough to reproduce any series of this degree. Fewer give a warning.

    Returns:
        `(g, info)`. `info.error` is measured off the grid. `info.converged` says that the degree
        resolves f: the error is at most √eps, which is 1.5e-8, or 3.5e-4 in float32. If not, the
        status is `MAX_DEGREE`. Since no tolerance was asked for, that gives no warning.

    Examples:
        >>> import jax.numpy as jnp, jaxhyper as jh
        >>> g, info = jh.hyperinterpolate(lambda x, y: jnp.exp(x * y), [(0, 1), (0, 1)], 14)
        >>> print(f"{g(0.5, 0.5):.4f}", info.converged)
        1.2840 True
    """
    bounds = check_domain(domain)
    axes = check_axes(len(bounds), degree, basis, quadrature, num_nodes)
    target = stage(f, bounds, args)
    check_cost(axes, _num_bytes(target, axes), "`degree` and `num_nodes`")
    source = HostGrids(target, f, args) if target.on_host and is_eager(target) else target
    tensor, info, measured = with_report(_project, source, axes)
    if not is_traced((target, info)):
        raise_if_not_finite(measured.peak, bounds, f, args)
    series = DenseSeries(tensor, bounds, tuple(axis.basis.name for axis in axes), ())
    return wrap(series.with_error(measured.absolute_error)), info


def _num_bytes(target: Target, axes: tuple[Projection, ...]) -> int:
    first, *rest = axes
    halfway = 2 * (first.num_nodes + first.size) * math.prod(axis.size for axis in rest)
    slab = math.prod(max(axis.num_nodes, axis.size) for axis in rest)
    work = WORK_FACTOR * max(slab, first.num_nodes, first.size)
    return (halfway + work) * math.prod(target.shape) * target.dtype.itemsize


def _project(
    target: Target | HostGrids, axes: tuple[Projection, ...], num_trials: int
) -> tuple[Array, Info, Measurement]:
    """Each tile of samples is projected on the later axes, and then on the first."""
    first, *rest = axes
    entries = math.prod([max(axis.num_nodes, axis.size) for axis in rest] + [*target.shape])
    tiles, valid = tiled_nodes(first, entries)

    @checkpoint
    def project_rest(tile: tuple[Array, Array]) -> tuple[Array, LargestSample]:
        grid: list[Any] = [tile[0], *(axis.nodes for axis in rest)]
        values = target.sample_grid(grid, tile[1].reshape(-1, *(1,) * len(rest)))
        peak = LargestSample.of(grid, values)
        for k, axis in enumerate(rest, 1):
            values = along_axis(axis, values, k)
        return values, peak

    halfway, peaks = lax.map(project_rest, (tiles, valid))
    tensor = _project_first(first, halfway.reshape(tiles.size, -1))
    tensor = tensor.reshape(first.size, *halfway.shape[2:]).astype(target.dtype)
    domain: Any = target.domain
    g = DenseSeries(tensor, domain, tuple(axis.basis.name for axis in axes), ())

    measured = measure_error(target, axes, g, peaks.highest())
    error = measured.error
    broken = measured.peak.is_fault | xp.isnan(error)
    is_resolved = error <= math.sqrt(xp.finfo(target.dtype).eps)
    status = xp.where(is_resolved, Status.CONVERGED, Status.MAX_DEGREE)
    rows = first.num_nodes if target.on_host else tiles.size
    grid_size = rows * math.prod(axis.num_nodes for axis in rest)
    info = Info(
        status=xp.where(broken, Status.NOT_FINITE, status).astype(xp.int32),
        error=xp.where(broken, xp.nan, error),
        degree=xp.array(g.degree),
        rank=xp.array(g.rank, int),
        num_samples=count_samples(grid_size, 1, num_probes(axes) + num_trials),
    )
    return tensor * xp.where(broken, xp.nan, 1).astype(error.dtype), info, measured


def _project_first(axis: Projection, matrix: Array) -> Array:
    """Project the columns of a matrix in blocks, so that the work arrays stay small."""
    total = matrix.shape[1]
    count, width = tiling(total, max(axis.num_nodes, axis.size))
    if count == 1:
        return axis(matrix[: axis.num_nodes])

    def block(index: Array, result: Array) -> Array:
        # The last block overlaps the one before, and writes the same values again.
        start = xp.minimum(index * width, total - width)
        return overwrite(result, axis(window(matrix, (axis.num_nodes, width), 0, start)), 0, start)

    return loops.fori_loop(0, count, block, xp.zeros((axis.size, total), matrix.dtype))
