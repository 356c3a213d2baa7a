"""Test the result of a sweep, and any derivatives that are asked of it, against f.

The test takes a few rounds of points between the sweep's nodes. In each round some are spread over
the domain, some lie near the pivots, where f has its features, and some near the worst points so
far. Their number is fixed, so the compiled test is one short loop with f in it once.

A sweep's derivative is right only while f keeps its rank. So a random derivative of each order is
tested at the same points.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhyper._adaptive.refit.grids import Grid
from jaxhyper._adaptive.refit.sweep import Fit, Skeleton
from jaxhyper._adaptive.tolerance import Tolerance
from jaxhyper._core import loops, random
from jaxhyper._core.arrays import fit_shape, nan_to_inf, real_dtype, round_up
from jaxhyper._core.backend import lax, using_numpy, xp
from jaxhyper._core.compact import reduce_together, take
from jaxhyper._core.info import Status
from jaxhyper._sampling.mixture import DERIVATIVE_SHARE

NUM_ROUNDS = 4
# The worst points that are followed side by side, since the error has many local maxima.
NUM_CLIMBS = 4
# The points of a round, by the number of variables.
ROUND_SIZES, ROUND_SIZE = {2: 768}, 512
# A step from a pivot or a worst point is between this share of the axis and all of it.
SHORTEST_STEP = 1 / 128
# The error of truncation is up to this many times the largest coefficient that it drops.
TAIL_FACTOR = 4


class Measured(NamedTuple):
    """For f, and then for each of its derivatives that was tested."""

    errors: Array  #: (derivatives, entries)
    sizes: Array
    tails: Array  #: the largest coefficient past the degrees of the axes
    num_samples: int


def measure(
    fits: Sequence[Fit],
    sample: Callable[[Array, Array], list[Array]],
    grids: Sequence[Grid],
    skeleton: Skeleton,
    factors: Sequence[Array] = (),
) -> Measured:
    """The largest errors that the test meets. NaN counts as infinite.

    Args:
        fits: the cores, and then their derivatives, in the order of `Mixture.with_derivatives`.
        sample: f and the same derivatives of it, at points and a mask of those that count.
        grids: of each run.
        skeleton: what the sweep found.
        factors: on the derivatives, so that all have like sizes. The result includes them.
    """
    nodes, in_use, counts = _test_nodes(grids)
    ndim, length = nodes.shape
    firsts = np.arange(ndim, dtype=np.int32) * length
    spots = xp.concatenate([nodes.T[:0], *(c.spots.reshape(-1, ndim) for c in skeleton.crosses)])
    spots = abs(spots[..., None] - nodes).argmin(axis=2).astype(np.int32)

    weights = xp.array([1, *factors], real_dtype(fits[0].values[0].dtype))[:, None, None]

    # A point is one index into the nodes of each axis.
    def one_round(state: tuple[Array, Array, Array], moves: _Moves) -> tuple[Any, None]:
        worst, errors, sizes = state
        parents = take(xp.concatenate([worst, spots]), moves.parents)
        steps = xp.sign(moves.steps) * xp.ceil(abs(moves.steps) * counts)
        points = xp.where(moves.is_fresh[:, None], -1, parents) + steps.astype(np.int32)
        points = xp.clip(points, 0, counts - 1)
        valid = xp.ones(len(points), bool)
        if any(grid.axis.is_piecewise for grid in grids):
            valid = take(in_use.ravel(), firsts + points).all(axis=1)
        exact = weights * xp.stack(sample(take(nodes.ravel(), firsts + points), valid))
        misses = _moduli(xp.where(valid[:, None], exact - weights * _evaluate(fits, points), 0))
        scores = misses.reshape(len(fits), NUM_CLIMBS, -1, misses.shape[2]).max(axis=(0, 3))
        worst = take(points, scores.argmax(axis=1) + np.arange(NUM_CLIMBS) * scores.shape[1])
        found = reduce_together((lax.max, misses.mT), (lax.max, _moduli(exact).mT))
        return (worst, xp.maximum(errors, found[0]), xp.maximum(sizes, found[1])), None

    # In one variable the points cover the nodes.
    count = ROUND_SIZES.get(ndim, ROUND_SIZE) if ndim > 1 else 2 * length // NUM_ROUNDS + 1
    count, last = round_up(count, 4 * NUM_CLIMBS), fits[0].values[-1]
    zeros = xp.zeros((len(fits), last.shape[3]), real_dtype(last.dtype))
    start = xp.zeros((NUM_CLIMBS, ndim), np.int32), zeros, zeros
    _, errors, sizes = loops.scan(one_round, start, _plan_moves(ndim, count, len(spots)))[0]
    tails = xp.stack([xp.concatenate([each.ravel() for each in fit.tails]) for fit in fits])
    (tails,) = reduce_together((lax.max, _moduli(weights[:, 0] * tails)))
    return Measured(errors, sizes.max(axis=1), tails, NUM_ROUNDS * count)


def judge(measured: Measured, tolerance: Tolerance, ndim: int) -> tuple[Array, Array]:
    """The status, and the relative error of f or of the derivative that does worst."""
    errors = xp.maximum(measured.errors.max(axis=1), measured.tails)
    # With their factors the derivatives share one tolerance, looser than f's as in a search.
    is_value = np.arange(len(errors)) == 0
    steepest = measured.sizes[1:].max(initial=0)
    sizes = xp.where(is_value, measured.sizes[0], steepest / DERIVATIVE_SHARE)
    allowed = tolerance.atol + tolerance.loosest_rtol * sizes
    misses = errors > allowed
    causes = {
        Status.MAX_RANK: misses,
        Status.MAX_DEGREE: misses & ((TAIL_FACTOR * measured.tails > allowed) | (ndim == 1)),
        Status.NOT_FINITE: ~xp.isfinite(errors),
    }
    status = xp.int32(Status.CONVERGED)
    for cause, applies in causes.items():
        status = xp.where(applies.any(), np.int32(cause), status)
    return status, xp.where(is_value | misses, errors / xp.where(sizes > 0, sizes, 1), 0).max()


def _test_nodes(grids: Sequence[Grid]) -> tuple[Array, Array, Array]:
    """The nodes of all axes as rows of one length, which are in use, and where those end."""
    parts = [grid.nodes(for_test=True) for grid in grids]
    length = max(len(in_use) for _, in_use in parts)
    nodes = xp.vstack([xp.pad(x, ((0, 0), (0, length - x.shape[1])), "edge") for x, _ in parts])
    in_use = xp.vstack(
        [xp.tile(xp.pad(mask, (0, length - len(mask))), (len(x), 1)) for x, mask in parts]
    )
    return nodes, in_use, xp.where(in_use, np.arange(1, length + 1, dtype=np.int32), 0).max(axis=1)


def _moduli(values: Array) -> Array:
    return nan_to_inf(abs(values))


def _evaluate(fits: Sequence[Fit], points: Array) -> Array:
    """The train and its derivatives at points, in shape `(derivatives, n, entries)`."""

    def through(runs: list[Array], weights: list[Array], core: tuple[Any, Array]) -> Any:
        count = runs[0].shape[1]
        factors = [take(lax.collapse(run.mT, 0, 2), core[1] * count + core[0]) for run in runs]
        # The product rule: the bits of a derivative's number say along which steps it is taken.
        terms: list[Any] = [
            sum(weights[j][:, None] * factors[k - j] for j in range(k + 1) if j & k == j)
            for k in range(len(fits))
        ]
        return list(reduce_together(*((lax.add, each) for each in terms))), None

    dtype, first = fits[0].values[0].dtype, 0
    weights = [xp.full((len(points), 1), k == 0, dtype) for k in range(len(fits))]
    for runs in map(list, zip(*(fit.values for fit in fits), strict=True)):
        _, count, before, _ = runs[0].shape
        weights = [fit_shape(each, [len(points), before]) for each in weights]
        if count == 1:
            weights, _ = through(runs, weights, (0, points[:, first]))
        else:
            cores = np.arange(count, dtype=np.int32), points.T[first : first + count]
            weights, _ = loops.scan(functools.partial(through, runs), weights, cores)
        first += count
    return xp.stack(weights)


class _Moves(NamedTuple):
    """How each point of each round is made."""

    is_fresh: Any  #: whether it starts before the first node of every axis, and not at a parent
    parents: Any  #: among the worst points and then the pivots
    steps: Any  #: along each axis, as a share of its nodes


@functools.lru_cache(maxsize=16)
def _plan_moves(ndim: int, count: int, num_spots: int) -> _Moves:
    """Half of the points are spread out, a quarter leave a pivot, and a quarter a worst point."""
    rounds, places = np.indices((NUM_ROUNDS, count))
    climbs, kinds = places // (count // NUM_CLIMBS), places % 4
    is_fresh, is_climbing = kinds % 2 == 1, kinds == 0
    if num_spots:
        is_climbing &= rounds > 0
    turns = np.cumsum(~is_fresh & ~is_climbing).reshape(places.shape) % max(num_spots, 1)
    parents = np.where(is_climbing | (num_spots == 0), climbs, NUM_CLIMBS + turns)

    with using_numpy():
        lengths, draws = random.uniform(0, 0, (2, *places.shape, ndim), np.float32)
    # Some steps move every coordinate, and some only one or two.
    chances = np.array([1, 0.5, 1.5 / ndim])[places % 3, None]
    steps = np.sign(lengths) * SHORTEST_STEP ** abs(lengths) * (abs(draws) < chances)
    # The first point of each climb is its worst so far, which it must not lose.
    steps[is_climbing & (places % (count // NUM_CLIMBS) == 0)] = 0
    num_fresh = int(is_fresh.sum())
    evenly = (np.arange(num_fresh)[:, None] + 0.5) / num_fresh
    spread = np.hstack([random.spread_points(num_fresh, ndim - 1), evenly])
    steps[is_fresh] = spread.reshape(-1, NUM_ROUNDS, ndim).swapaxes(0, 1).reshape(-1, ndim)
    return _Moves(is_fresh, parents.astype(np.int32), steps.astype(np.float32))
