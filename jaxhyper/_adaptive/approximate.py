"""The public edge of the adaptive construction.

The algorithm is in `search/step.py`. With a budget, `regression/schedule.py` comes before it.
"""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxhyper._adaptive import options, scales
from jaxhyper._adaptive.derivatives.rule import build
from jaxhyper._adaptive.drivers import eager
from jaxhyper._adaptive.drivers.result import Built, to_approximant
from jaxhyper._adaptive.drivers.traced import Driver, traced_chunk_size
from jaxhyper._adaptive.regression import schedule
from jaxhyper._adaptive.tolerance import Tolerance
from jaxhyper._adaptive.validation.design import Design, initial_design
from jaxhyper._approximant import CURApproximant
from jaxhyper._core import loops
from jaxhyper._core.arrays import is_eager
from jaxhyper._core.backend import to_jax, to_numpy
from jaxhyper._core.checks import check_domain
from jaxhyper._core.contexts import standard_promotion
from jaxhyper._core.info import Info, Status, warn, warn_unless_converged
from jaxhyper._sampling.eager.evaluator import Evaluator, check_cache_and_workers
from jaxhyper._sampling.mixture import has_concrete_primals
from jaxhyper._sampling.outputs import Leaf
from jaxhyper._sampling.progress import Progress
from jaxhyper._sampling.target import Target, num_trial_calls, stage


@standard_promotion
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
    min_samples: int | None = None,
    max_samples: int | None = None,
    hints: ArrayLike | Sequence[Sequence[ArrayLike]] | None = None,
    workers: int | Callable[..., Any] | None = None,
    cache: str | os.PathLike[str] | None = None,
    breaks: Sequence[ArrayLike | Sequence[ArrayLike] | None] | None = None,
    skip_failures: bool = False,
) -> tuple[Any, Info]:
    """Approximate f to a tolerance, finding the degrees and the ranks from a few lines of samples.

    The aim is max |f − g| ≤ atol + rtol · max |f|. The call works under `jit`, `vmap` and `scan`,
    and g is differentiable in `args`, in values that f closes over, in the domain and in `breaks`.

    Args:
        f: called as `f(x, y, ..., *args)` on scalars. It returns a real or complex scalar, an
            array of fixed shape, or a dict of those at any depth. If JAX cannot trace it, it is
            called on the host.
        domain: one `(lower, upper)` pair for each variable.
        args: further arguments of f, a tuple of pytrees.
        basis: `"chebyshev"`, `"fourier"`, `"legendre"` or `"piecewise"`, for all axes or for each.
            A piecewise axis finds its own breaks, for kinks, jumps and singular ends.
        rtol: the tolerance relative to max |f|. None aims at 1e-13 (1e-5 in float32), and settles
            for up to 30 times that where rounding in f is larger.
        atol: the absolute tolerance, for an f that may be only noise about zero.
        min_degree: makes the initial design as fine as a grid of this degree, for features
            narrower than 2% of the domain.
        max_degree: the capacity of each axis. By default 4096, 2048 and 256 in one, two and three
            variables, and 128 in more. On a piecewise axis it bounds the coefficients of all
            pieces, which have 16 each.
        max_rank: the capacity for ranks. By default 256 in two variables, 64 in three or four, and
            48 in more. An eager call passes either default, unless it converges too slowly.
        batch_size: the most points that f gets at once.
        mesh: the devices over which to share out the samples.
        progress: whether to show the samples, rank, degree and error as they change.
        min_samples: the samples of the initial design, which finds features and tests g. More find
            narrower ones. By default 9,216 in two variables and 2,048 otherwise, but at most a
            tenth of `max_samples`.
        max_samples: f is called no more often. If that is too few, g is the best that was tested.
            An eager call with a budget starts by regression, which has an answer from few samples.
        hints: points of shape `(n, ndim)` at or near features, such as the modes of a density.
        workers: a number of processes (−1 for all cores) or a map-like callable, for eager calls
            of an f that JAX cannot trace.
        cache: the path of a file that keeps every sample of an eager call, for later calls.
        breaks: for each axis, None or the known kinks and jumps of a piecewise one. They may be
            traced. Others are still found.
        skip_failures: whether to leave out a point at which f raises an `Exception` or is not
            finite. It counts towards `max_samples`, which must be given, and the report speaks for
            where f worked. For eager calls only. If f fails nearly everywhere, its first failure
            is raised.

    Returns:
        g, and an `info` with the measured error and the status. Under a transformation g is padded
        with zeros to its capacity. Called eagerly it is trimmed. If f returns a dict, g is a dict
        of approximants, each with a tolerance relative to its own size, and `info` speaks for the
        worst of them.

    Raises:
        ValueError: if f is not finite at a sample. Under a transformation the status is
            `NOT_FINITE` instead, and g gives NaN.

    Warns:
        ConvergenceWarning: if, called eagerly, g misses the tolerance, every sample is zero, or
            some entries of an array are too small beside the others to be resolved.
        UserWarning: if `skip_failures` has left out any point.

    Examples:
        >>> import jax.numpy as jnp, jaxhyper as jh
        >>> g, info = jh.approximate(lambda x, y: jnp.sin(x + y), [(0, 1), (0, 2)], rtol=1e-10)
        >>> bool(info.converged), g.rank
        (True, 2)
        >>> bool(abs(g(0.3, 0.4) - jnp.sin(0.7)) < 1e-10)
        True
    """
    bounds = check_domain(domain)
    plan = options.check_plan(
        bounds, basis, min_degree, max_degree, max_rank, min_samples, max_samples
    )
    ends, hints = options.check_breaks(plan, bounds, breaks), options.check_hints(bounds, hints)
    options.check_options(rtol, atol, progress)
    inputs = bounds, ends, hints, rtol, atol
    check_cache_and_workers(cache, workers, args, inputs)
    schedule.check_skip_failures(skip_failures, max_samples, (args, inputs))
    design = initial_design(bounds, *plan.design_size, hints, plan.max_samples)
    # Inside `shard_map` the points vary with all that steers the search, and f must know it.
    target = stage(
        f,
        loops.vary(bounds, loops.varying_axes(inputs)),
        args,
        batch_size=batch_size,
        mesh=mesh,
        max_samples=plan.max_samples,
        skip_failures=skip_failures,
        allows_dict=True,
    )
    tolerance = options.tolerance(target, rtol, atol)

    if not is_eager((target, inputs)):
        check_cache_and_workers(cache, workers, args, (target, inputs))
        schedule.check_skip_failures(skip_failures, max_samples, (target, inputs))
        chunk, spent = traced_chunk_size(target, plan.max_samples), num_trial_calls(target)
        if target.outputs is not None:
            target, num_sizing = scales.in_units(target, tolerance, hints, plan.max_samples)
            # Nothing checks the leaves afterwards, so no slack may go by the largest of them.
            tolerance = scales.absolute(tolerance._replace(rtol=tolerance.loosest_rtol))
            spent += num_sizing
        padding = 1 if target.on_host else chunk
        is_concrete = has_concrete_primals((target, inputs))
        layout, settings, _, _ = plan.problem(
            ends, design, tolerance, target, chunk=padding, spent=spent, is_eager=is_concrete
        )
        driver = Driver(
            layout, chunk, plan.max_samples, Progress(plan.max_samples) if progress else None
        )
        built = build(driver, target, settings, tolerance, design)
        info = built.info
        if spent:
            info = dataclasses.replace(info, num_samples=info.num_samples + spent)
        if target.units is not None:
            built = scales.without_units(built, target.units)
        return _unpack(built, bounds, plan.names, target), info

    with Evaluator(
        target,
        f=f,
        args=args,
        rtol=tolerance.rtol,
        atol=tolerance.atol,
        cache=cache,
        workers=workers,
        max_samples=plan.max_samples,
        design_size=design.num_samples,
        progress=progress,
        skip_failures=skip_failures,
    ) as evaluate:
        box, ends, hints = to_numpy((bounds, ends, hints))
        call = EagerCall(plan, box, ends, hints, design, target, skip_failures, progress)
        search = functools.partial(_search_eagerly, call)
        if target.outputs is None:
            built = search(evaluate, tolerance)
        else:
            has_budget = plan.max_samples is not None
            built = scales.build_by_leaf(search, evaluate, target.outputs, tolerance, has_budget)
    _warn(built, target, tolerance)
    return _unpack(built, bounds, plan.names, target), to_jax(built.info)


class EagerCall(NamedTuple):
    """The checked arguments of an eager call."""

    plan: options.SearchPlan
    bounds: np.ndarray
    ends: np.ndarray
    hints: np.ndarray | None
    design: Design
    target: Target
    skip_failures: bool
    progress: bool


def _search_eagerly(call: EagerCall, evaluate: Any, tolerance: Tolerance) -> Built:
    """Run the cross. With a budget, regression comes first and decides when to call it."""
    plan, bounds, ends, hints, design, target, skip_failures, progress = call

    def cross(design: Design, spent: int, evaluate: Any) -> Built:
        problem = plan.problem(
            ends, design, tolerance, target, chunk=evaluate.chunk, spent=spent, is_eager=True
        )
        return eager.build(problem, evaluate, progress)

    if schedule.serves(plan, evaluate, skip_failures):
        task = schedule.Task(plan, bounds, ends, hints, to_numpy(tolerance), target.dtype)
        return schedule.build(task, evaluate, cross)
    if target.outputs is not None:
        # The first request sets the units of a dict's leaves, so it must hold more than corners.
        design = design._replace(num_corners=0)
    return cross(design, evaluate.overhead, evaluate)


def _warn(built: Built, target: Target, tolerance: Tolerance) -> None:
    warn_unless_converged(built.info, built.advice)
    if built.info.status != Status.CONVERGED:
        return
    if not built.entry_sizes.any() and tolerance.atol == 0:
        warn(
            f"f was exactly zero at all {built.info.num_samples:,} samples, so g is zero. If f has "
            "a narrow peak, give a point near it in `hints`, or raise `min_samples`. If f may be "
            "zero, set `atol`."
        )
    if target.outputs is None:
        scales.warn_of_small_entries(built, target.shape, tolerance)
        return
    for leaf in target.outputs.leaves:
        scales.warn_of_small_entries(scales.part(built, leaf), leaf.shape, tolerance, leaf.path)


def _unpack(built: Built, bounds: Any, names: tuple[str, ...], target: Target) -> Any:
    """The approximant, or one for each leaf of a dict."""
    if target.outputs is None:
        return to_approximant(built, bounds, names, target.shape)

    def of_leaf(leaf: Leaf) -> CURApproximant:
        g = to_approximant(scales.part(built, leaf), bounds, names, leaf.shape)
        return g.real if leaf.is_real else g

    return target.outputs.nest(map(of_leaf, target.outputs.leaves))
