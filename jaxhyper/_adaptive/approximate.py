"""The public edge of the adaptive construction."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxhyper._adaptive.build import build
from jaxhyper._adaptive.progress import Progress
from jaxhyper._adaptive.skeleton import Plan, Tolerance
from jaxhyper._approximant import CURApproximant
from jaxhyper._basis import BASES, check_bases
from jaxhyper._basis.interval import half_width
from jaxhyper._basis.ladder import Ladder
from jaxhyper._core.arrays import bucket, is_traced, real_dtype
from jaxhyper._core.checks import (
    check_domain,
    check_integer,
    check_memory,
    check_nonnegative,
    per_axis,
)
from jaxhyper._core.info import Info, warn_unless_converged
from jaxhyper._core.tolerance import check_rtol
from jaxhyper._sampling.sampling import Target, num_trial_calls, raise_faults, stage

# (max_degree, max_rank) by the number of variables. A core holds rank² · degree numbers.
DEFAULT_CAPACITIES = {1: (4096, 1), 2: (2048, 256), 3: (256, 64), 4: (128, 64)}
MANY_VARIABLES_CAPACITY = (128, 48)
# With `rtol=None`, how far above its aim the search may settle when rounding in f is larger.
DEFAULT_SLACK = 30


def approximate(
    f: Callable[..., Any],
    domain: ArrayLike | Sequence[Sequence[ArrayLike]],
    *,
    args: tuple[Any, ...] = (),
    basis: str | Sequence[str] = "chebyshev",
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    min_degree: int | Sequence[int] | None = None,
    max_degree: int | Sequence[int] | None = None,
    max_rank: int | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> tuple[CURApproximant, Info]:
    """Approximate f to a tolerance, finding the degrees and the ranks from a few lines of samples.

    The aim is max |f − g| ≤ atol + rtol · max |f|. The call works under `jit`, `vmap` and `scan`,
    and g is differentiable in `args`, in values that f closes over and in the domain's bounds.

    Args:
        f: called as `f(x, y, ..., *args)` on scalars. It returns a real or complex scalar, or an
            array of fixed shape. If JAX cannot trace it, it is called on the host.
        domain: one `(lower, upper)` pair for each variable.
        args: further arguments of f, a tuple of pytrees.
        basis: `"chebyshev"`, `"fourier"` or `"legendre"`, for all axes or for each.
        rtol: the tolerance relative to max |f|. None aims at 1e-13 (1e-5 in float32), and settles
            for up to 30 times that where rounding in f is larger.
        atol: the absolute tolerance, for an f that may be only noise about zero.
        min_degree: makes the first look at f as fine as a grid of this degree, for features
            narrower than 2% of the domain.
        max_degree: the capacity of each axis. By default 4096, 2048 and 256 in one, two and three
            variables, and 128 in more.
        max_rank: the capacity for ranks. By default 256 in two variables, 64 in three or four, and
            48 in more.
        batch_size: the most points that f gets at once.
        mesh: the devices over which to share out the samples.
        progress: whether to show the samples, rank, degree and error as they change.

    Returns:
        g, and an `info` with the measured error and the status. Under a transformation g is padded
        with zeros to its capacity. Called eagerly it is trimmed.

    Raises:
        ValueError: if f is not finite at a sample. Under a transformation the status is
            `NOT_FINITE` instead, and g gives NaN.

    Warns:
        ConvergenceWarning: if, called eagerly, g misses the tolerance.

    Examples:
        >>> import jax.numpy as jnp, jaxhyper as jh
        >>> g, info = jh.approximate(lambda x, y: jnp.sin(x + y), [(0, 1), (0, 2)], rtol=1e-10)
        >>> bool(info.converged), g.rank
        (True, 2)
        >>> bool(abs(g(0.3, 0.4) - jnp.sin(0.7)) < 1e-10)
        True
    """
    bounds = check_domain(domain)
    bases = check_bases(basis, len(bounds))
    if not isinstance(progress, bool | np.bool_):
        raise TypeError(f"`progress` must be True or False; got {progress!r}.")
    fast = tuple(each.fast for each in bases)
    degrees, max_rank = _capacities(len(bounds), min_degree, max_degree, max_rank)
    plan = Plan(Ladder(fast, *degrees), max_rank, Progress() if progress else None)
    atol = check_nonnegative("atol", atol)
    if rtol is not None:
        check_nonnegative("rtol", rtol)
    _check_size(plan, (), bounds.dtype)
    target = stage(f, bounds, args, batch_size=batch_size, mesh=mesh)
    _check_size(plan, target.shape, target.dtype)

    tolerance = _tolerance(target, rtol, atol)
    cores, ranks, info, fault = build(plan, target, tolerance, num_trial_calls(target))
    raise_faults(target, fault)
    g = CURApproximant(cores, bounds, tuple(each.name for each in fast))
    names = tuple(each.name for each in bases)
    if is_traced((cores, info)):
        return _change_bases(g, names), info
    warn_unless_converged(info)
    used = np.asarray(info.degree).tolist(), np.asarray(ranks).tolist()
    if names != g.basis:
        g = _change_bases(g._resized(*([bucket(n) for n in each] for each in used)), names)
    return g._resized(*used), info


def _capacities(ndim: int, min_degree: Any, max_degree: Any, max_rank: Any) -> tuple[Any, int]:
    """The lowest and the highest degree of each axis, and the highest rank."""
    default_degree, default_rank = DEFAULT_CAPACITIES.get(ndim, MANY_VARIABLES_CAPACITY)
    lowest = tuple(
        0 if n is None else check_integer("min_degree", n)
        for n in per_axis("min_degree", min_degree, ndim)
    )
    highest = tuple(
        max(default_degree, low) if n is None else check_integer("max_degree", n)
        for low, n in zip(lowest, per_axis("max_degree", max_degree, ndim), strict=True)
    )
    if any(low > high for low, high in zip(lowest, highest, strict=True)):
        raise ValueError(f"`min_degree` {lowest} must not be above `max_degree` {highest}.")
    rank = default_rank if max_rank is None else check_integer("max_rank", max_rank, 1)
    return (lowest, highest), rank if ndim > 1 else 1


def _check_size(plan: Plan, shape: tuple[int, ...], dtype: Any) -> None:
    ladder, rank, ndim = plan.ladder, plan.max_rank, len(plan.ladder.bases)
    size = max(ladder.max_sizes)
    entries = 3 * size * rank * math.prod(shape) + 400 * size
    if ndim == 2:
        entries += 8 * rank * (size + rank) + 4 * (max(ladder.min_degrees) * 2) ** 2
    else:
        entries += (3 * ndim + 3) * size * rank**2
    check_memory("`max_degree`, `min_degree` and `max_rank`", entries * np.dtype(dtype).itemsize)


def _tolerance(target: Target, rtol: Any, atol: Any) -> Tolerance:
    real = real_dtype(target.dtype)
    aim = loosest = check_rtol(rtol, real, atol)
    numbers: Any = jnp if is_traced((aim, atol, target.domain)) else np
    if rtol is None:
        # Far from the origin the coordinates themselves are coarse.
        bounds, eps = numbers.asarray(target.domain), np.finfo(real).eps
        coarseness = eps * (abs(bounds).max(axis=1) / half_width(bounds)).max()
        loosest = DEFAULT_SLACK * numbers.clip(coarseness, aim, max(aim, math.sqrt(eps)))
    return Tolerance(*(numbers.asarray(each, real) for each in (aim, atol, loosest)))


@functools.partial(jax.jit, static_argnums=1, inline=True)
def _change_bases(g: CURApproximant, names: tuple[str, ...]) -> CURApproximant:
    for axis, name in enumerate(names):
        if name != g.basis[axis]:
            g = g._map_axis(axis, BASES[name].from_fast)
    return dataclasses.replace(g, basis=names)
