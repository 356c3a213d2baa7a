"""Lower the rank or the degree of an approximant, judged by its orthonormal coefficients."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxhyper._approximant.cores import join, length, tails
from jaxhyper._approximant.eager import operation, padded, trimmed
from jaxhyper._approximant.truncation import NOISE_EPS, Goal, Plan, truncate
from jaxhyper._core.arrays import bucket, is_traced, scale_rows
from jaxhyper._core.checks import check_choice, check_integer, check_memory, check_nonnegative
from jaxhyper.linalg._inputs import check_key

if TYPE_CHECKING:
    from jaxhyper._approximant.base import Approximant
    from jaxhyper._approximant.train import CURApproximant

METHODS = ("svd", "randomized", "nystrom")
# A sketch for an unknown rank starts this wide and grows by this factor: each width compiles.
FIRST_SKETCH, SKETCH_GROWTH = 64, 4
# Copies of the coefficients that an SVD holds at once.
SVD_COPIES = 4


def orthonormal(g: "Approximant", power: int = 1) -> Any:
    """Rescale the coefficients to those of orthonormal functions, or back with `power=-1`."""
    norms = (basis.norms(size) for basis, size in zip(g._bases, g._sizes, strict=True))
    return g._map_axes([functools.partial(scale_rows, each**power) for each in norms])


@operation
def compress(
    g: "Approximant",
    rtol: Any = None,
    rank: Any = None,
    method: str = "svd",
    key: Any = None,
    power_steps: Any = 0,
) -> "CURApproximant":
    """g as a train of the least rank that meets `rtol`, and of at most `rank`."""
    rtol = 0.0 if rtol is None else check_nonnegative("rtol", rtol)
    rank = None if rank is None else check_integer("rank", rank, 1)
    check_choice("method", method, METHODS)
    power_steps = check_integer("power_steps", power_steps)
    key = None if key is None else check_key(key)
    check_memory("`compress`", SVD_COPIES * sum(a.nbytes for a in jax.tree.leaves(g.params)))
    if g.rank == 0:
        return g._as_train()

    goal = Goal(rtol, g.rank if rank is None else min(rank, g.rank), key)
    if is_traced((g, goal)):
        # With no bound on the rank a sketch would be as large as the matrix.
        plan = Plan(method if rank else "svd", rank, power_steps, traced=True)
        return _compress(g, goal, plan)[0]._replace(domain=g.domain)

    capacity = bucket(rank) if rank else None if method == "svd" else FIRST_SKETCH
    while True:
        plan = Plan(method, capacity, power_steps, traced=False)
        result, ranks, met = _compress(padded(g), goal, plan)
        if rank or capacity is None or capacity >= g.rank or met:
            return trimmed(result, g, g.degree, [int(each) for each in ranks])
        capacity *= SKETCH_GROWTH


@functools.partial(jax.jit, static_argnames="plan")
def _compress(g: "Approximant", goal: Goal, plan: Plan) -> tuple["CURApproximant", Any, Array]:
    if goal.key is None and plan.method != "svd":
        goal = goal._replace(key=jax.random.key(0))
    cores, ranks, met = truncate(orthonormal(g).params, g._sizes, goal, plan)
    return orthonormal(g._with_cores(cores), -1), ranks, met


@jax.jit
def _profiles(g: "Approximant") -> tuple[list[Array], list[Array]]:
    params = orthonormal(g).params
    if not g._is_train:
        others = [tuple(j for j in range(params.ndim) if j != k) for k in range(g.ndim)]
        return [length(params, axes) for axes in others], []
    following = tails(params[1:])
    slices = [*map(join, params, following), params[-1]]
    by_index = [length(each, (0, *range(2, each.ndim))) for each in slices]
    return by_index, [length(tail, 1) for tail in following]


def profiles(g: "Approximant") -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The norm of the coefficients of each degree on each axis, and each bond's singular values.

    g must be concrete, and dense or the result of `compress`. A dense g has no bonds.
    """
    by_index, by_term = jax.device_get(_profiles(g._bucketed()))
    by_degree = []
    for norms, basis, size in zip(by_index, g._bases, g._sizes, strict=True):
        starts = [0, *(basis.size(n) for n in range(basis.degree(size)))]
        by_degree.append(np.hypot.reduceat(norms[:size], starts))
    return by_degree, [values[:rank] for values, rank in zip(by_term, g._ranks, strict=True)]


def chop(g: "Approximant") -> "Approximant":
    """Drop the trailing degrees that are rounding error. g must suit `profiles`."""
    degrees = []
    for norms in profiles(g)[0]:
        remaining = np.hypot.accumulate(norms[::-1])[::-1]
        is_noise = remaining <= NOISE_EPS * np.finfo(g.dtype).eps * remaining[0]
        degrees.append(int((~is_noise[1:]).sum()) if np.isfinite(remaining[0]) else len(norms) - 1)
    return g._resized(degrees, g._ranks)
