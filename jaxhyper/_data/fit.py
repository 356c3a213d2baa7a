"""An approximant from values at scattered points."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._approximant import Approximant, CURApproximant, DenseApproximant
from jaxhyper._approximant.pytree import with_error, wrap
from jaxhyper._basis import Basis, check_bases
from jaxhyper._core.arrays import is_traced, real_dtype, scale_rows
from jaxhyper._core.backend import custom_jvp, kernel, lax, xp
from jaxhyper._core.checks import (
    check_domain,
    check_integer,
    check_integers,
    check_memory,
    check_nonnegative,
)
from jaxhyper._core.contexts import standard_promotion
from jaxhyper._core.info import Info
from jaxhyper._data import least_squares, stability, training
from jaxhyper._data.data import as_coordinates, as_inexact, check_inside, regime, report
from jaxhyper._data.fit_status import FitEvidence, judge_fit
from jaxhyper._data.regress import regress
from jaxhyper._series.outside import place, spoil

# Copies of the largest arrays that exist at once, in either solver.
WORK_COPIES = 3
# A fit of low rank is tested on one point in this many, and on at most this many.
HELD_OUT_SHARE, MAX_HELD_OUT = 10, 256


@standard_promotion
def fit(
    points: ArrayLike,
    values: ArrayLike,
    domain: Any,
    degree: int | Sequence[int] | None = None,
    *,
    basis: str | Sequence[str] = "chebyshev",
    rank: int | None = None,
    ridge: float = 0.0,
    optimizer: Any = None,
) -> tuple[Approximant, Info]:
    """Fit a series to scattered, possibly noisy data.

    With no `degree`, the data choose the degrees, the ranks and the level of noise, by the
    regression that `approximate` uses on a small budget. That needs an eager call, and at least
    `ndim + 2` points. With a `degree` it minimises the mean of |g(point) − value|², plus `ridge`
    times the sum of squares of the orthonormal coefficients.

    Args:
        points: of shape `(n, ndim)`, inside the domain. In one variable, `(n,)` will do.
        values: of shape `(n, *value)`, real or complex.
        domain: one `(lower, upper)` pair for each variable.
        degree: None, one for all axes, or one for each.
        basis: `"chebyshev"`, `"fourier"` or `"legendre"`, or one of them for each axis.
        rank: with no `degree`, the highest rank to allow. With one, None solves directly for every
            coefficient, and is differentiable. An integer trains factors of that rank, which need
            far fewer points, and is not differentiable.
        ridge: the weight of the penalty, with a `degree`.
        optimizer: the optax optimiser that trains the factors, from a start that alternating
            least squares gives. By default its sweeps go on until they make no progress.

    Returns:
        `(g, info)`. `info.error` is max |g − values| / max |values|, measured on points that were
        left out of the fit, so it includes their noise. With no `degree` it also allows for parts
        of the domain that are far from every point. The status is `STALLED` if the points leave
        g uncertain anywhere in the domain. It is `MAX_DEGREE` or `MAX_RANK` if the `degree` or the
        `rank` misses structure by a twentieth of the data's range.

    Examples:
        >>> import numpy as np
        >>> import jaxhyper as jh
        >>> points = np.random.default_rng(0).uniform(0, 1, (200, 2))
        >>> g, info = jh.fit(points, np.exp(points[:, 0] * points[:, 1]), [(0, 1), (0, 1)])
        >>> print(f"{g(0.5, 0.5):.5f}")
        1.28403
    """
    bounds = check_domain(domain)
    bases = check_bases(basis, len(bounds))
    rank = None if rank is None else check_integer("rank", rank, 1)
    ridge = check_nonnegative("ridge", ridge)
    _check_optimizer(optimizer, rank)
    x, data = _check_data(points, values, bounds)
    if degree is None:
        if optimizer is not None or is_traced(ridge) or ridge > 0:
            raise ValueError("`ridge` and `optimizer` need a `degree`. With none, leave them out.")
        return regress(x, data, bounds, tuple(each.name for each in bases), rank)
    degrees = check_integers("degree", degree, len(bounds))
    sizes = tuple(each.size(n) for each, n in zip(bases, degrees, strict=True))
    unknowns = _check_size(data, sizes, rank, ridge)
    spare = len(x) - unknowns
    # A ridge lets a fit do with fewer points than unknowns.
    held = min(len(x) // HELD_OUT_SHARE, spare // 2 if spare >= 0 else len(x), MAX_HELD_OUT)
    held = 0 if rank is None else held
    g, found = _fit(x, data, bounds, ridge, bases, sizes, rank, held, optimizer)
    with regime(found):
        status, errors, error = judge_fit(g, found, data, spare, ridge)
    return with_error(g, errors), report(g, error, len(x), status, g.rank)


def _check_optimizer(optimizer: Any, rank: int | None) -> None:
    if optimizer is None:
        return
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            f"`optimizer` must be an optax optimiser, such as optax.adam(1e-3); got {optimizer!r}."
        )
    if rank is None:
        raise ValueError("`optimizer` trains low-rank factors, so it needs a `rank`.")


def _check_data(points: Any, values: Any, bounds: Array) -> tuple[Any, Any]:
    x, data, ndim = as_coordinates("points", points), as_inexact("values", values), len(bounds)
    if x.ndim == ndim == 1:
        x = x[:, None]
    if x.shape[1:] != (ndim,):
        hint = " It looks transposed." if x.ndim == 2 and len(x) == ndim else ""
        raise ValueError(
            f"`points` must have shape (n, {ndim}), with a column for each variable of `domain`; "
            f"got {x.shape}.{hint}"
        )
    if data.shape[:1] != x.shape[:1]:
        raise ValueError(
            f"`values` needs one entry for each of the {len(x)} points along its first axis; its "
            f"shape is {data.shape}."
        )
    for axis in range(ndim):
        check_inside("points", x[:, axis], bounds, axis)
    return x, data


def _check_size(data: Any, sizes: Sequence[int], rank: int | None, ridge: Any) -> int:
    """Return the number of unknowns for each component of a value."""
    count, components = len(data), data.size // len(data)
    if rank is None:
        unknowns = math.prod(sizes)
        entries = unknowns * (unknowns + least_squares.ROWS_PER_BLOCK + components)
    else:
        bonds = training.bond_ranks(sizes, rank, components)
        free = sum(a * n * b for a, n, b in zip(bonds, sizes, bonds[1:], strict=False))
        unknowns = -(-(free - sum(bond**2 for bond in bonds[1:-1])) // components)
        entries = count * sum(b * (a + components) for a, b in itertools.pairwise(bonds))
    entries += count * sum(sizes)
    check_memory("`points`, `degree` and `rank`", WORK_COPIES * entries * data.dtype.itemsize)
    if count < unknowns and not is_traced(ridge) and ridge == 0:
        raise ValueError(
            f"`degree` and `rank` ask for {unknowns} unknowns, but there are only {count} points. "
            "Lower them, or leave `degree` out to have it chosen from the data."
        )
    return unknowns


@functools.partial(custom_jvp, nondiff_argnums=(1, 2, 3))
def _train(
    problem: training.RidgeProblem, held: int, rank: int, optimizer: Any
) -> tuple[training.Cores, Array]:
    """The train for all points, and at `held` of them the errors of one for the others."""

    def train(weights: Array) -> training.Cores:
        rows = [scale_rows(weights, each) for each in problem.rows]
        part = problem._replace(rows=rows, values=scale_rows(weights, problem.values))
        return training.train(part, rank, optimizer)

    is_held = np.random.default_rng(0).permutation(len(problem.values)) < held
    trains = lax.map(train, np.stack([np.ones_like(is_held), ~is_held][: 2 if held else 1]))
    errors = training.predict(problem.rows, [each[-1] for each in trains]) - problem.values
    return [each[0] for each in trains], errors[is_held]


@_train.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise TypeError(
        "`fit` with a `rank` is not differentiable in its inputs. Use `rank=None`, or pass them "
        "through `jax.lax.stop_gradient`."
    )


# An optimiser is JAX code, so with one the fit is compiled.
@kernel("bases", "sizes", "rank", "held", "optimizer", is_large=lambda *args: args[-1] is not None)
def _fit(
    points: Array,
    values: Array,
    domain: Array,
    ridge: Array,
    bases: tuple[Basis, ...],
    sizes: tuple[int, ...],
    rank: int | None,
    held: int,
    optimizer: Any,
) -> tuple[Approximant, FitEvidence]:
    """A fit of low rank is made again without `held` points, to measure its error there."""
    real = real_dtype(values.dtype)
    names = tuple(basis.name for basis in bases)
    scales = [1 / basis.norms(size) for basis, size in zip(bases, sizes, strict=True)]
    t, rows, probes = [], [], []
    for axis, others in enumerate(stability.box_probes(bases, sizes)):
        placed, lost = place(points[:, axis], domain[axis], bases[axis].periodic, "nan")
        both = bases[axis].vandermonde(xp.concatenate([placed, others], dtype=real), sizes[axis])
        both = both * scales[axis].astype(real)
        t.append(placed)
        rows.append(spoil(both[: len(points)], lost))
        probes.append(lax.stop_gradient(both[len(points) :]))
    peak = lax.stop_gradient(xp.abs(values).max())
    unit = xp.where(peak == 0, 1, peak)
    flat = values.reshape(len(values), -1) / unit
    ridge = xp.asarray(ridge, real)
    g: Approximant
    if rank is None:
        solution = least_squares.solve(rows, flat, len(flat) * ridge, probes)
        tensor, residual, left_out, is_determined, gain = solution
        g = DenseApproximant(unit * tensor.reshape(sizes + values.shape[1:]), domain, names)
    else:
        problem = training.RidgeProblem(rows, flat, ridge)
        cores, left_out = _train(problem, held, rank, optimizer)
        gain = training.noise_gain(problem, cores, probes)
        # Training only tends to zero, so for data that are all zero `peak` finishes the job.
        residual = peak / unit * training.predict(rows, cores) - flat
        left_out = peak / unit * left_out if held else residual
        is_determined = xp.asarray(True)
        last = peak * cores[-1].reshape(cores[-1].shape[:2] + values.shape[1:])
        g = CURApproximant((*cores[:-1], last), domain, names)
    found = FitEvidence(xp.stack(t, axis=1), unit * residual, unit * left_out, is_determined, gain)
    series = g._series
    for axis, scale in enumerate(scales):
        series = series.map_axis(axis, functools.partial(scale_rows, scale))
    return wrap(series), lax.stop_gradient(found)
