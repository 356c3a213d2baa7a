"""`cur_hyperinterpolate`: its arguments, and the report on its result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhyper._approximant import CURApproximant
from jaxhyper._approximant.pytree import wrap
from jaxhyper._core import loops
from jaxhyper._core.arrays import along_axis, fit_shape, is_eager, is_traced, real_dtype
from jaxhyper._core.backend import xp
from jaxhyper._core.checks import check_choice, check_domain, check_integer, check_integers
from jaxhyper._core.contexts import standard_promotion
from jaxhyper._core.info import Info, Status, warn_unless_converged
from jaxhyper._core.tolerance import check_rtol
from jaxhyper._hyperinterpolation.cur import methods, shells
from jaxhyper._hyperinterpolation.cur.assembly import CURMethod, Draft
from jaxhyper._hyperinterpolation.cur.frequencies import FrequencyAxis
from jaxhyper._hyperinterpolation.cur.passes import (
    NUM_PROBES,
    Axes,
    num_components,
    samples_per_pass,
)
from jaxhyper._hyperinterpolation.grids import check_axes, check_cost, count_samples
from jaxhyper._hyperinterpolation.on_host import HostGrids, with_report
from jaxhyper._hyperinterpolation.probing import (
    Measurement,
    measure_error,
    num_probes,
    raise_if_not_finite,
)
from jaxhyper._sampling.target import Target, stage
from jaxhyper._series import TrainSeries
from jaxhyper.linalg._cur import CORES, CUR

METHODS = ("pivoted", *shells.STOP_TESTS)
DEFAULT_MAX_RANK = 256
# The middle of the block sizes that the paper picks.
DEFAULT_BLOCK_SIZE = 6
# The most arrays of the shape of C and of R that exist at once, a complex one counting as two.
BUFFER_COPIES = 10
# A larger grid of a host f is not held. Compiled code then calls f back, as it does under `jit`.
MAX_TABLE_BYTES = 2**30


@standard_promotion
def cur_hyperinterpolate(
    f: Callable[..., Any],
    domain: Any,
    degree: Any,
    *,
    args: tuple[Any, ...] = (),
    basis: Any = "chebyshev",
    quadrature: Any = None,
    num_nodes: Any = None,
    method: str = "pivoted",
    block_size: Any = None,
    rtol: Any = None,
    max_rank: int | None = None,
    indices: Any = None,
    core: str = "cross",
) -> tuple[CURApproximant, Info]:
    """Hyperinterpolate f(x, y) from a few rows and columns of its coefficient matrix A.

    A is what `hyperinterpolate` would give. It is replaced by C U R, with C some of its columns and
    R some of its rows. A is never held, and nor is the grid of samples of a JAX function. An eager
    call samples any other f once at each node, and holds up to 1 GiB of those samples.

    `degree`, `basis`, `quadrature`, `num_nodes` and `block_size` take one value, or one for each
    axis.

    Args:
        f: `f(x, y, *args)` takes scalars, and returns a scalar or an array of fixed shape.
        domain: the `(lower, upper)` pairs of x and of y.
        degree: the highest degree. On a Fourier axis, I means the frequencies −I … I.
        args: a tuple of further arguments for f.
        basis: `"chebyshev"`, `"fourier"` or `"legendre"`.
        quadrature: as in `hyperinterpolate`.
        num_nodes: as in `hyperinterpolate`.
        method: `"pivoted"` picks frequencies greedily until the error meets `rtol`. The others
            take shells of frequencies about zero until σ_min / ‖·‖_F is at most `rtol`: for C and R
            (`"factor"`, Algorithm 1 of the paper), for their intersection G (`"core"`, Algorithm 2)
            or for its diagonal blocks (`"block_diagonal"`, Algorithm C.1). Those rules often stop
            too soon, and the status is then `STALLED`.
        block_size: the degrees in one shell, by default 6. Only the shell methods use it.
        rtol: the tolerance for `info.coefficient_error`, by default 1e-13 (1e-5 in float32).
        max_rank: the most rows and the most columns to take, by default 256.
        indices: `(rows, columns)`, the frequencies to use in place of any search.
        core: U = G⁺ (`"cross"`), G⁺ G G⁺ (`"interpolative"`, the same matrix) or C⁺ A R⁺ (`"best"`,
            which takes one more pass over the samples).

    Returns:
        `(g, info)`. `info.converged` says that `info.coefficient_error`, an estimate of
        ‖A − C U R‖_F / ‖A‖_F, meets `rtol`. Whether the degree is high enough shows in
        `info.error`. `info.cur` holds `C`, `U`, `R` and the frequencies `rows` and `columns`,
        padded with zeros under a transformation.

    Examples:
        >>> import jax.numpy as jnp, jaxhyper as jh
        >>> box = [(0, 1), (0, 1)]
        >>> g, info = jh.cur_hyperinterpolate(lambda x, y: jnp.sin(x + y), box, 20)
        >>> print(info.rank, info.num_integrals, info.cur.C.shape, f"{g(0.5, 0.5):.4f}")
        2 80 (21, 2) 0.8415
    """
    bounds = check_domain(domain)
    if len(bounds) != 2:
        raise ValueError(
            f"`domain` must have two variables; got {len(bounds)}. `hyperinterpolate` and "
            "`approximate` take any number."
        )
    axes = tuple(
        FrequencyAxis(**vars(a)) for a in check_axes(2, degree, basis, quadrature, num_nodes)
    )
    check_choice("method", method, METHODS)
    check_choice("core", core, CORES)
    blocks = check_integers(
        "block_size", DEFAULT_BLOCK_SIZE if block_size is None else block_size, 2, 1
    )
    most = DEFAULT_MAX_RANK if max_rank is None else check_integer("max_rank", max_rank, 1)
    if indices is not None:
        indices = _check_indices(indices, axes, max_rank)
        most = max(len(each) for each in indices)
    # Inside `shard_map` the points vary with all that steers the search, and f must know it.
    target = stage(f, loops.vary(bounds, loops.varying_axes((rtol, indices))), args)
    real = real_dtype(target.dtype)
    rtol = check_rtol(rtol, real)
    rtol = rtol.astype(real) if is_traced(rtol) else real.type(rtol)
    check_cost(axes, _num_bytes(target, axes, most), "`degree`, `num_nodes` and `max_rank`")

    plan = CURMethod(axes, target.shape, core == "best")

    row_bytes = axes[1].num_nodes * num_components(target) * target.dtype.itemsize
    fits = axes[0].num_nodes * row_bytes <= MAX_TABLE_BYTES
    source: Any = target
    samples: Any = target
    if target.on_host and is_eager((target, rtol, indices)) and fits:
        source = HostGrids(target, f, args)
        samples = source.table(axes)

    if indices is not None:
        draft = methods.at_indices(samples, plan, indices, rtol)
    elif method == "pivoted":
        draft = methods.by_pivots(samples, plan, most, rtol)
    else:
        draft = methods.by_shells(samples, plan, method, blocks, most, rtol)
    # Without the CUR, whose type differs between methods, they all share one program.
    bare = draft._replace(cur=None)  # type: ignore[arg-type]
    cores, info, measured = with_report(_measure, source, axes, bare)
    info = dataclasses.replace(info, cur=draft.cur)
    g = TrainSeries(cores, target.domain, tuple(axis.basis.name for axis in axes), ())
    if is_traced((target, rtol, info)):
        return wrap(g), info
    raise_if_not_finite(measured.peak, bounds, f, args)
    g, info = _trimmed(g, info, draft)
    has_stalled = int(info.status) == Status.STALLED and method != "pivoted"
    advice = 'The stop rule fired too soon. Use `method="pivoted"`.' if has_stalled else None
    warn_unless_converged(dataclasses.replace(info, error=draft.error), advice)
    return wrap(g.with_error(measured.absolute_error)), info


def _measure(
    target: Any, axes: Axes, num_trials: int, draft: Draft
) -> tuple[Any, Info, Measurement]:
    """The padded cores, their report, and their error off the grid."""
    (first, second), sizes = axes, draft.sizes
    right = draft.right.reshape(len(draft.right), second.size, *target.shape)
    cores = first.to_series(draft.left)[None], along_axis(second.to_series, right, 1)
    g = TrainSeries(cores, target.domain, tuple(axis.basis.name for axis in axes), ())
    measured = measure_error(target, axes, g, draft.peak)
    broken = measured.peak.is_fault | xp.isnan(draft.error)
    spoiler = xp.where(broken, xp.nan, 1).astype(measured.error.dtype)
    others = num_probes(axes) + num_trials + draft.other_samples
    info = Info(
        status=xp.where(broken, Status.NOT_FINITE, draft.status).astype(xp.int32),
        error=measured.error * spoiler,
        degree=xp.array([axis.degree for axis in axes]),
        rank=xp.minimum(sizes[0], sizes[1] * num_components(target)),
        num_samples=count_samples(samples_per_pass(target, axes), draft.passes, others),
        coefficient_error=draft.error * spoiler,
        num_integrals=first.size * sizes[1] + second.size * sizes[0] - sizes.prod(),
    )
    return (cores[0], cores[1] * spoiler), info, measured


def _trimmed(g: TrainSeries, info: Info, draft: Draft) -> tuple[TrainSeries, Info]:
    """A concrete result without its padding."""
    (rows, columns), *ranks = jax.device_get((draft.sizes, draft.num_terms, info.rank))
    C, U, R, row_list, column_list = draft.cur
    cur = CUR(
        fit_shape(C, [len(C), columns]),
        fit_shape(U, [columns, *U.shape[1:-1], rows]),
        fit_shape(R, [rows]),
        fit_shape(row_list, [rows]),
        fit_shape(column_list, [columns]),
    )
    return g.fitted(g.axes, [int(max(ranks))]), dataclasses.replace(info, cur=cur)


def _check_indices(indices: Any, axes: Axes, max_rank: int | None) -> tuple[Any, ...]:
    form = "`indices` must be a pair (rows, columns) of lists of integers, neither empty"
    try:
        rows, columns = (jnp.asarray(k) if is_traced(k) else np.asarray(k) for k in indices)
    except (TypeError, ValueError):
        raise ValueError(f"{form}; got {indices!r}.") from None
    for name, k, axis in zip(("rows", "columns"), (rows, columns), axes, strict=True):
        if k.ndim != 1 or k.size == 0 or k.dtype.kind not in "iu":
            raise ValueError(f"{form}; got {name} {k!r}.")
        if is_traced(k):
            continue
        if int(k.min()) < axis.lowest or int(k.max()) > axis.degree or len(np.unique(k)) < len(k):
            raise ValueError(
                f"The {name} in `indices` must be distinct frequencies from {axis.lowest} to "
                f"{axis.degree}; got {k}."
            )
    if max_rank is not None and max_rank < min(len(rows), len(columns)):
        raise ValueError(f"`indices` ask for a rank above `max_rank`={max_rank}.")
    return rows.astype(np.int32), columns.astype(np.int32)


def _num_bytes(target: Target, axes: Axes, max_rank: int) -> int:
    width = min(max_rank, max(axis.size for axis in axes)) + NUM_PROBES
    entries = sum(BUFFER_COPIES * axis.size + 2 * axis.num_nodes for axis in axes) * width
    return entries * num_components(target) * target.dtype.itemsize
