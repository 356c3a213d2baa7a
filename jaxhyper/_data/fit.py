"""An approximant from values at scattered points."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._approximant import Approximant, CURApproximant, DenseApproximant
from jaxhyper._basis import Basis, check_bases
from jaxhyper._core.arrays import bucket, fit_shape, is_traced, real_dtype, scale_rows
from jaxhyper._core.checks import (
    check_domain,
    check_integer,
    check_integers,
    check_memory,
    check_nonnegative,
)
from jaxhyper._core.contexts import standard_promotion
from jaxhyper._core.info import Info, Status, warn
from jaxhyper._data import least_squares, stability, training
from jaxhyper._data.data import (
    as_coordinates,
    as_inexact,
    check_inside,
    in_units,
    misfit,
    namespace,
    ranges,
    report,
)
from jaxhyper._data.structure import is_structured_scatter
from jaxhyper._series.points import place, spoil

# Copies of the largest arrays that exist at once, in either solver.
WORK_COPIES = 3
# Evenly spread points, some dozens for each unknown, have about this gain at the corners.
HARMLESS_GAIN = 10.0
# The degree is the user's own choice, so only a misfit of this share of the range is questioned.
MAX_MISS = 0.05


class _Diagnosis(NamedTuple):
    """The measurements of a fit. `stability` defines the gain and the swing."""

    error: Array
    is_determined: Array
    gain: Array
    swing: Array
    miss: Array  #: the misfit in units of the data's range if it is structure, and otherwise 0


@standard_promotion
def fit(
    points: ArrayLike,
    values: ArrayLike,
    domain: Any,
    degree: int | Sequence[int],
    *,
    basis: str | Sequence[str] = "chebyshev",
    rank: int | None = None,
    ridge: float = 0.0,
    optimizer: Any = None,
) -> tuple[Approximant, Info]:
    """Fit a series to scattered, possibly noisy data by least squares.

    It minimises the mean of |g(point) − value|², plus `ridge` times the sum of squares of the
    orthonormal coefficients.

    Args:
        points: of shape `(n, ndim)`, inside the domain. In one variable, `(n,)` will do.
        values: of shape `(n, *value)`, real or complex.
        domain: one `(lower, upper)` pair for each variable.
        degree: one for all axes, or one for each.
        basis: `"chebyshev"`, `"fourier"` or `"legendre"`, or one of them for each axis.
        rank: None solves directly for every coefficient, and is differentiable. An integer trains
            factors of that rank, which need far fewer points, and is not differentiable.
        ridge: the weight of the penalty. It steadies g where there are few points.
        optimizer: the optax optimiser that trains the factors, from a start that alternating
            least squares gives. The default is L-BFGS.

    Returns:
        `(g, info)`. `info.error` is the misfit max |g − values| / max |values| at the points.
        The status is `STALLED` if the points leave g undetermined or let noise spoil it anywhere
        in the domain. It is `MAX_DEGREE` if g misses structure by a twentieth of the data's range.

    Example:
        >>> import numpy as np
        >>> import jaxhyper as jh
        >>> points = np.random.default_rng(0).uniform(0, 1, (200, 2))
        >>> g, info = jh.fit(points, np.exp(points[:, 0] * points[:, 1]), [(0, 1), (0, 1)], 6)
        >>> print(f"{g(0.5, 0.5):.5f}")
        1.28403
    """
    bounds = check_domain(domain)
    bases = check_bases(basis, len(bounds))
    degrees = check_integers("degree", degree, len(bounds))
    sizes = tuple(each.size(n) for each, n in zip(bases, degrees, strict=True))
    rank = None if rank is None else check_integer("rank", rank, 1)
    ridge = check_nonnegative("ridge", ridge)
    _check_optimizer(optimizer, rank)
    x, data = _check_data(points, values, bounds)
    _check_size(data, sizes, rank, ridge)
    length = len(x) if is_traced((x, data)) else bucket(len(x))
    padded = fit_shape(x, [length]), fit_shape(data, [length])
    g, found = _fit(*padded, len(x), bounds, ridge, bases, sizes, rank, optimizer)
    found = found if is_traced(found) else jax.device_get(found)
    return g, report(g, found.error, len(x), _judge(found, rank), g.rank)


def _judge(found: _Diagnosis, rank: int | None) -> Any:
    """The status, with a warning if it is concrete and bad."""
    xp, size = namespace(found), "`degree`" if rank is None else "`degree` or `rank`"
    is_unstable = stability.is_unstable(found.gain, found.swing, HARMLESS_GAIN)
    is_missed = found.miss > MAX_MISS
    remedy = f"Lower {size}, shrink `domain` to the points, add points, or raise `ridge`."
    if xp is not jnp:
        if not found.is_determined:
            warn(
                "`points` do not determine every coefficient, so g is arbitrary away from them. "
                + remedy
            )
        elif is_unstable:
            warn(f"The fit is unstable: {stability.describe(found.gain, found.swing)}. {remedy}")
        elif is_missed:
            warn(
                f"MAX_DEGREE: g misses `values` by {found.miss:.1e} times their range, and that is "
                f"structure, not noise. Raise {size}, or lower any `ridge`."
            )
    status = xp.where(is_missed, int(Status.MAX_DEGREE), int(Status.CONVERGED))
    return xp.where(is_unstable | ~found.is_determined, int(Status.STALLED), status)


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


def _num_unknowns(sizes: Sequence[int], rank: int | None, components: int) -> int:
    """The degrees of freedom for each component of a value."""
    if rank is None:
        return math.prod(sizes)
    bonds = training.bond_ranks(sizes, rank, components)
    free = sum(a * n * b for a, n, b in zip(bonds, sizes, bonds[1:], strict=False))
    return -(-(free - sum(bond**2 for bond in bonds[1:-1])) // components)


def _check_size(data: Any, sizes: Sequence[int], rank: int | None, ridge: Any) -> None:
    count, components = len(data), data.size // len(data)
    unknowns = _num_unknowns(sizes, rank, components)
    if rank is None:
        entries = unknowns * (unknowns + least_squares.ROWS_PER_BLOCK + components)
    else:
        bonds = training.bond_ranks(sizes, rank, components)
        entries = count * sum(b * (a + components) for a, b in itertools.pairwise(bonds))
    entries += count * sum(sizes)
    check_memory("`points`, `degree` and `rank`", WORK_COPIES * entries * data.dtype.itemsize)
    if count < unknowns and not is_traced(ridge) and ridge == 0:
        raise ValueError(
            f"`degree` and `rank` ask for {unknowns} unknowns, but there are only {count} points. "
            "Lower them, or set `ridge` above zero."
        )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _train(problem: training.RidgeProblem, rank: int, optimizer: Any) -> training.Cores:
    return training.train(problem, rank, optimizer)


@_train.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise TypeError(
        "`fit` with a `rank` is not differentiable in its inputs. Use `rank=None`, or pass them "
        "through `jax.lax.stop_gradient`."
    )


@functools.partial(jax.jit, static_argnames=("bases", "sizes", "rank", "optimizer"))
def _fit(
    points: Array,
    values: Array,
    count: Array,
    domain: Array,
    ridge: Array,
    bases: tuple[Basis, ...],
    sizes: tuple[int, ...],
    rank: int | None,
    optimizer: Any,
) -> tuple[Approximant, _Diagnosis]:
    """Points from `count` on are padding."""
    real, names = real_dtype(values.dtype), tuple(basis.name for basis in bases)
    used = jnp.arange(len(points)) < count
    points, values = (_where_used(used, each, each[:1]) for each in (points, values))
    scales = [1 / basis.norms(size) for basis, size in zip(bases, sizes, strict=True)]
    t, rows, probes = [], [], stability.box_probes(bases, sizes, real)
    wide = np.promote_types(points.dtype, domain.dtype)
    for axis, basis in enumerate(bases):
        x, bounds = points[:, axis].astype(wide), domain[axis].astype(wide)
        placed, lost = place(x, bounds, basis.periodic, "nan")
        t.append(placed.astype(real))
        plain = spoil(basis.vandermonde(t[-1], sizes[axis]), lost)
        rows.append(scale_rows(used, plain) * scales[axis].astype(real)[None])
        probes[axis] *= scales[axis].astype(real)[None]
    peak = jax.lax.stop_gradient(jnp.abs(values).max())
    unit = jnp.where(peak == 0, 1, peak).astype(values.dtype)
    flat = values.reshape(len(values), -1) / unit
    units, flat = ranges(jax.lax.stop_gradient(flat)), _where_used(used, flat, 0)
    problem = training.RidgeProblem(rows, flat, jnp.asarray(count, real), jnp.asarray(ridge, real))
    g: Approximant
    if rank is None:
        weight = problem.num_points * problem.ridge
        tensor, is_determined, gain = least_squares.solve(rows, flat, weight, probes)
        g = DenseApproximant(unit * tensor.reshape(sizes + values.shape[1:]), domain, names)
    else:
        cores, is_determined = _train(problem, rank, optimizer), jnp.asarray(True)
        # Training only tends to zero, so for data that are all zero `peak` finishes the job.
        last = peak.astype(values.dtype) * cores[-1].reshape(cores[-1].shape[:2] + values.shape[1:])
        g = CURApproximant((*cores[:-1], last), domain, names)
    fitted = jax.lax.stop_gradient(g._combine(rows).reshape(flat.shape) / unit)
    residual = in_units(jax.lax.stop_gradient(flat) - fitted, units, 1)
    spare = problem.num_points - float(_num_unknowns(sizes, rank, flat.shape[1]))
    deviation = stability.deviation(residual, spare)
    if rank is None:
        tail = stability.last_terms(in_units(tensor, units, len(sizes)), range(len(sizes)))
        # A ridge leaves a residual however few the points are.
        is_blind = (spare < stability.MIN_SPARE) & (problem.ridge == 0)
        swing = jnp.maximum(gain * deviation, jnp.where(is_blind, jax.lax.stop_gradient(tail), 0))
    else:
        errors = _where_used(used, stability.random_signs(flat.shape, real), 0)
        shaken = problem._replace(
            values=flat + (deviation * units[None] * errors).astype(flat.dtype)
        )
        change = training.predict(probes, training.refit(shaken, cores))
        swing = abs(in_units(change - training.predict(probes, cores), units, 1)).max()
        gain = jnp.where(swing == 0, 0, swing / deviation)
    is_structure = is_structured_scatter(jax.lax.stop_gradient(jnp.stack(t, 1)), residual, count)
    miss = jnp.where(is_structure, abs(residual).max(), 0)
    for axis, scale in enumerate(scales):
        g = g._map_axis(axis, functools.partial(scale_rows, scale))
    return g, _Diagnosis(misfit(fitted, flat), is_determined, gain, swing, miss)


def _where_used(used: Array, array: Array, padding: Any) -> Array:
    return jnp.where(used.reshape(-1, *(1,) * (array.ndim - 1)), array, padding)
