"""Where to sample next. The points depend on the samples so far, and on nothing else.

Each is the candidate at which the fit is least sure, given all points before it. So they are the
pivots of a Cholesky factorisation of the covariance, and any first few of them are a design too.

The prior takes f to be equally rough everywhere, which it seldom is. So the points come in turn
from the whole domain, from its inside, from where the fit is extreme, and from where it erred most.
"""

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxhyper._adaptive.regression.axes import Axis
from jaxhyper._adaptive.regression.posterior import Posterior, Prediction
from jaxhyper._adaptive.regression.prior import JITTER, kernel
from jaxhyper._core.arrays import one_blas_thread


class Region(enum.IntEnum):
    """Where a candidate comes from."""

    WHOLE = 0
    INSIDE = 1
    EXTREME = 2
    ROUGH = 3


TURNS = [Region(k) for k in (2, 0, 0, 3, 0, 0, 1, 0)]
# Candidates from the whole domain: so many, and so many more for each point that is wanted.
NUM_CANDIDATES, CANDIDATES_PER_POINT = 600, 4
# Each other region has this share of that number.
REGION_SHARE = 6
# Coordinates crowd to the ends as Chebyshev points do, and are drawn this far beyond, then clipped.
OVERSHOOT = 1.15
# The search for the fit's extremes tries these coordinates on each axis, in this many steps.
LINE, CLIMBS = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 9)), 2
# The points with the largest errors around which candidates are put.
NUM_ROUGH = 4
# A region gives up its turn while its largest variance is below this share of the largest of all.
LEAST_SHARE = 1e-3


class Candidates(NamedTuple):
    """Points that cover the domain, and the fit there."""

    points: np.ndarray
    regions: np.ndarray
    found: Prediction


def candidates(
    fit: Posterior, taken: np.ndarray, count: int, place: Callable[[np.ndarray], np.ndarray]
) -> Candidates:
    """Points among which to choose `count`. `place` gives the nearest at which f can be called."""
    random, ndim = np.random.default_rng(len(taken)), taken.shape[1]
    many = NUM_CANDIDATES + CANDIDATES_PER_POINT * count
    few = many // REGION_SHARE
    rough = fit.points[np.argsort(-fit.left_out, kind="stable")[:NUM_ROUGH]]
    parts = {
        Region.EXTREME: _around(_extremes(fit), few, random),
        Region.ROUGH: _around(rough, few, random),
        Region.INSIDE: random.uniform(-1, 1, (few, ndim)) * random.uniform(0.2, 0.8, (few, 1)),
        Region.WHOLE: across_domain(fit.prior.axes, many, random),
    }
    regions = np.repeat(list(parts), [len(part) for part in parts.values()])
    points = place(np.vstack(list(parts.values())))
    firsts = np.sort(np.unique(np.vstack([taken, points]), axis=0, return_index=True)[1])
    new = firsts[firsts >= len(taken)] - len(taken)
    return Candidates(points[new], regions[new], fit.predict(points[new]))


@one_blas_thread
def choose(
    fit: Posterior, among: Candidates, worth: np.ndarray, failed: np.ndarray, count: int
) -> np.ndarray:
    """The indices of the next points.

    Args:
        fit: the posterior.
        among: the candidates.
        worth: for each, a factor on its variance.
        failed: points that gave no value. They count as taken, or the design would return to them.
        count: how many to choose.
    """
    found, first = among.found, len(among.points)
    features, explained, variances = found.features, found.explained, found.variances.copy()
    if len(failed):
        more = fit.predict(failed)
        features = [np.vstack(pair) for pair in zip(features, more.features, strict=True)]
        explained = np.hstack([explained, more.explained])
        variances = np.append(variances, more.variances)
    count = min(count, first)
    # Weighing by the whole of the gain would leave small values too uncertain to stay small.
    worth = worth * found.gains / (found.gains.max() or 1)
    lines = np.zeros((len(failed) + count, len(variances)))
    is_free = np.ones(first, bool)
    chosen: list[int] = []
    for k in range(len(lines)):
        if k < len(failed):
            pivot = first + k
        else:
            is_due = is_free & (among.regions == TURNS[len(chosen) % len(TURNS)])
            scores = worth * np.maximum(variances[:first], JITTER * fit.level)
            is_due &= scores >= LEAST_SHARE * scores[is_free].max()
            pivot = int(np.where(is_due if is_due.any() else is_free, scores, -1).argmax())
            is_free[pivot] = False
            chosen.append(pivot)
        line = kernel([u[pivot : pivot + 1] for u in features], features)[0] + fit.level
        line -= explained[:, pivot] @ explained + lines[:k, pivot] @ lines[:k]
        # Rounding must not let a line remove more than the variance that is left.
        reach = np.sqrt(np.maximum(variances, 0))
        lines[k] = np.clip(line / np.sqrt(reach[pivot] ** 2 + fit.noise), -reach, reach)
        variances -= lines[k] ** 2
    return np.array(chosen, int)


def across_domain(axes: Sequence[Axis], count: int, random: np.random.Generator) -> np.ndarray:
    """Random points that crowd to the faces, where a polynomial is least sure."""
    even = random.uniform(-1, 1, (count, len(axes)))
    crowded = np.sin(np.pi / 2 * np.clip(OVERSHOOT * even, -1, 1))
    return np.where([axis.basis.periodic for axis in axes], even, crowded)


def _around(centres: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """The centres, and points near them: some coordinates move, by steps of every size."""
    points = centres[np.arange(count) % len(centres)]
    steps = random.normal(size=points.shape) * 10 ** random.uniform(-1.3, -0.3, (count, 1))
    moves = random.random(points.shape) < random.uniform(0.2, 1, (count, 1))
    return np.vstack([centres, np.clip(points + steps * moves, -1, 1)])


def _extremes(fit: Posterior) -> np.ndarray:
    """Points near those where the entry that varies most is largest and smallest."""
    values, ndim = fit(fit.points), fit.points.shape[1]
    entry, signs = np.ptp(values, axis=0).argmax(), np.array([1, -1])
    points = fit.points[[values[:, entry].argmax(), values[:, entry].argmin()]]
    found = [points]
    for _ in range(CLIMBS):
        lines = np.where(np.eye(ndim, dtype=bool)[:, None], LINE[:, None], points[:, None, None])
        heights = fit(lines.reshape(-1, ndim))[:, entry].reshape(lines.shape[:-1])
        points = LINE[(signs[:, None, None] * heights).argmax(axis=2)]
        found.append(points)
    return np.vstack(found)
