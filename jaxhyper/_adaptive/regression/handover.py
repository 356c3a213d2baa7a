"""Whether the cross would make more of the rest of the budget than the regression.

The regression's errors so far are extrapolated. The cross's cost follows from the degrees, which
the prior knows, and from the rank. For that, f is sampled on a small matrix: its rows are points
of some variables and its columns are points of the others.
"""

import bisect
import functools
import math

import numpy as np

from jaxhyper._adaptive.regression.posterior import Posterior
from jaxhyper._adaptive.regression.rounds import FLOOR, Regression
from jaxhyper._adaptive.regression.samples import Samples
from jaxhyper._core.random import spread_points

# The cross does not start before the regression has had this share of the budget, or this many
# samples. Those are its initial design, so they add little to its count.
OPENING_SHARE, MAX_OPENING = 8, 216
# With fewer samples than this the cross has nothing to show.
FEWEST_FOR_CROSS = 40
# At best, the cross's error is this power of its forecast.
HOPE = 1.4
# The forecast of the regression's error is trusted only to within this factor.
DOUBT = 3
# The regression is trusted to meet the tolerance only within this many times its samples so far.
HORIZON = 3
# The cross's samples for its tests, and the fewest nodes on an axis.
TEST_SAMPLES, FEWEST_NODES = 40, 5
# The nodes of a piecewise axis, for each piece that is known. The cross finds more.
PIECE_NODES = 48
# The sides of the matrix. The larger is sampled only if the smaller leaves the rank open.
SIDES = 4, 6
# From this rank at every bond, the budget could also pay for twice as much at one.
AMPLE_RANK = 5
# So small a matrix overstates how fast the singular values fall. On random families, the cross's
# error is about this many times this power of the first that it would drop.
AMPLIFICATION, POWER = 200.0, 0.7
# A singular value below this many eps is rounding, so the rank is exact.
ROUNDING_EPS = 64


class Handover:
    """Decides by the forecasts. Errors are relative to the regression's unit."""

    def __init__(self, samples: Samples, regression: Regression, budget: int, eps: float) -> None:
        self._samples, self._regression, self._eps = samples, regression, eps
        self._opening = min(budget // OPENING_SHARE, MAX_OPENING)
        self._is_row: np.ndarray | None = None

    def is_due(self, goal: float, spare: int) -> bool:
        """Whether the cross should have the `spare` samples. A few may be taken to find out."""
        regression = self._regression
        count = regression.num_taken
        if spare < FEWEST_FOR_CROSS or not self._samples.works.all():
            return False
        if regression.error < FLOOR or regression.is_spent:
            return True
        # What passes for noise may be a kink or a short wave, and the cross can tell.
        if regression.is_down_to_noise and spare > HORIZON * count:
            return True
        if count + regression.batch_size // 2 < self._opening:
            return False

        at_end = regression.forecast(spare)
        to_beat = max(goal, at_end)
        cost = functools.partial(_cross_cost, regression.fit, to_beat)
        errors = self._cross_errors(bisect.bisect_right(range(1, spare + 1), spare, key=cost))
        # A fair chance of meeting the tolerance is worth more than an error that may be smaller.
        wins = (errors <= to_beat) | ((errors**HOPE <= goal) & (DOUBT * at_end > goal))
        if not wins[1:].any():
            return False
        # Where both would meet the tolerance, the one that needs fewer samples goes on.
        return regression.forecast(min(cost(1 + wins[1:].argmax()), (HORIZON - 1) * count)) > goal

    def _cross_errors(self, max_rank: int) -> np.ndarray:
        """The error that the cross is expected to have at each rank."""
        samples, errors = self._samples, np.ones(1)
        # A cross of rank one does no better than the fit of a logarithm.
        if max_rank < 2:
            return errors
        if self._is_row is None:
            self._is_row = _row_variables(self._regression.fit, max_rank)
        for side in SIDES:
            points = samples.in_domain(_matrix_points(self._is_row, side))
            rows = samples.take(points, is_even=True)
            if len(rows) < len(points) or not samples.works.all():
                return np.ones(1)
            values = samples.values[rows] / self._regression.unit
            errors = _errors_by_rank(values, max_rank, self._eps)
            if errors[-1] == 0 or max_rank < side:
                break
        return errors


def _cross_cost(fit: Posterior, error: float, rank: int) -> int:
    """The samples of a cross of one rank throughout: its fibres, cores, bonds and tests."""
    ndim, nodes = len(fit.prior.axes), 0
    unit = np.sqrt(np.mean(fit.surprises**2))
    for axis, scales in zip(fit.prior.axes, fit.prior.scales(), strict=True):
        # The cross's grids double.
        size = np.flatnonzero(unit * scales > error).max(initial=1) + 1
        whole = max(2 ** int(size).bit_length() + 1, FEWEST_NODES)
        nodes += whole if axis.breaks is None else PIECE_NODES * (len(axis.ends) - 1)
    return TEST_SAMPLES + rank * nodes + (ndim - 2) * rank**3 + (ndim - 1) * (rank + 2) ** 2


def _row_variables(fit: Posterior, rank: int) -> np.ndarray:
    """Which variables to put in the rows, if the cross can pay for some rank at every bond.

    With a high rank, the middle bond stands for all, as one hard bond can borrow from the others.
    With a low one it cannot, so the variables that matter most, and may interact, are parted.
    """
    if rank >= AMPLE_RANK:
        return np.arange(len(fit.prior.axes)) < len(fit.prior.axes) // 2
    importance = np.array([(scales**2).sum() for scales in fit.prior.scales()])
    return np.argsort(np.argsort(-importance)) % 2 == 0


def _matrix_points(is_row: np.ndarray, side: int) -> np.ndarray:
    """The matrix's points, row by row. A smaller matrix is a corner of a larger one."""
    ndim = len(is_row)
    steps = np.cos(np.pi * spread_points(max(SIDES), 1))
    lines = np.random.default_rng(0).permuted(np.tile(steps, ndim), axis=0)[:side]
    return np.where(is_row, lines[:, None], lines[None]).reshape(-1, ndim)


def _errors_by_rank(values: np.ndarray, max_rank: int, eps: float) -> np.ndarray:
    """The cross's error at each rank up to `max_rank`, from f / max |f| at the matrix's points."""
    side = math.isqrt(len(values))
    # A square matrix's last singular value is small by chance.
    sizes = np.linalg.svd(values.reshape(side, -1), compute_uv=False)[:-1] / np.sqrt(values.size)
    sizes = np.where(sizes > ROUNDING_EPS * eps, sizes, 0)
    last, middle = side - 2, (side - 2) // 2
    ratio = (sizes[last] / sizes[middle]) ** (1 / (last - middle)) if sizes[last] else 0
    further = sizes[last] * ratio ** np.arange(1, max_rank - last + 1)
    return AMPLIFICATION * np.append(sizes, further)[: max_rank + 1] ** POWER
