"""Turn the mean of a regression into a tensor train.

One sweep goes from the first variable to the last. At each bond it forms the mean on a matrix: the
rows are those kept at the bond before, times the axis's nodes, and the columns are points of the
later variables. Pivoted QR keeps the rows that give all others, and the weights with which they do
are the core. That is the cross of Oseledets and Tyrtyshnikov (2010) with columns to spare, which
the kernel's product form makes so cheap that they need no search.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxhyper._adaptive.regression.axes import Axis
from jaxhyper._adaptive.regression.posterior import Posterior
from jaxhyper._adaptive.regression.prior import kernel, times
from jaxhyper._core.arrays import one_blas_thread, real_dtype

# The train may miss the mean by this share of the mean's own error, or of the tolerance.
CONVERSION_SHARE = 0.1
# The columns of the first sweep. A sweep needs this many for each unit of rank.
FIRST_COLUMNS, COLUMNS_PER_RANK = 128, 4
# The highest rank, beyond which the train would be slower than it is worth.
MAX_RANK = 128
# A sweep that misses is made again with a threshold this much lower, up to this many times.
TIGHTENING, MAX_SWEEPS = 0.3, 4
# The degrees are read off the fibres through this many points.
NUM_FIBRES = 64
# The entries of a long value that the columns stand for.
MAX_ENTRIES = 64
# Points at which a train is evaluated at once.
BLOCK = 512


class Train(NamedTuple):
    """Cores of shape `(rank, size, rank)`. The last bond holds the entries of a value."""

    axes: tuple[Axis, ...]
    cores: tuple[np.ndarray, ...]

    @property
    def rank(self) -> int:
        """The largest rank between two variables."""
        return max(len(core) for core in self.cores)

    @property
    def degrees(self) -> list[int]:
        """The degree of each axis, or of each of its pieces."""
        return [axis.degree for axis in self.axes]

    def stored(self, unit: float, dtype: np.dtype) -> tuple[np.ndarray, ...]:
        """The cores of `unit` times the train, for values of a type that may be complex."""
        last = unit * np.ascontiguousarray(self.cores[-1], float)
        last = last.view(np.result_type(dtype, float))
        return tuple(core.astype(dtype) for core in (*self.cores[:-1], last))

    def rounded(self, dtype: np.dtype) -> "Train":
        """The train as a type can hold it."""
        return self._replace(cores=tuple(core.astype(real_dtype(dtype)) for core in self.cores))

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """The values at points `(n, ndim)`."""
        if len(t) > BLOCK:
            return np.vstack([self(t[k : k + BLOCK]) for k in range(0, len(t), BLOCK)])
        values = np.ones((len(t), 1))
        for axis, core, x in zip(self.axes, self.cores, t.T, strict=True):
            flat = core.reshape(-1, core.shape[2])
            values = (values[:, :, None] * axis.functions(x)[:, None]).reshape(-1, len(flat)) @ flat
        return values


class Conversion(NamedTuple):
    """A train, and how well it holds the mean."""

    train: Train
    miss: float
    is_rank_limited: bool
    is_degree_limited: bool


@one_blas_thread
def to_train(
    fit: Posterior,
    points: np.ndarray,
    tolerance: float,
    max_degrees: Sequence[int],
    max_rank: int | None,
) -> Conversion:
    """A train that is within `tolerance` of the mean at the points, if the limits allow."""
    exact, random = fit(points), np.random.default_rng(0)
    floor = fit.rounding()
    tolerance = max(tolerance, floor)
    entries = _telling_entries(exact)
    order = random.permutation(len(points))
    extremes = exact[:, entries[0]].argmax(), exact[:, entries[0]].argmin()
    columns = np.append(extremes, order[:FIRST_COLUMNS])
    column_entries = np.resize(entries, len(columns))
    threshold, most, best = tolerance, min(max_rank or MAX_RANK, MAX_RANK), None
    for _ in range(MAX_SWEEPS):
        anchors = np.r_[: NUM_FIBRES // 2, -NUM_FIBRES // 2 : 0] % len(columns)
        needed = _resolved(fit, points[columns[anchors]], column_entries[anchors], threshold)
        limits = zip(needed, max_degrees, strict=True)
        axes = tuple(axis._replace(degree=min(axis.degree, cap)) for axis, cap in limits)
        train = Train(axes, _sweep(fit, axes, points[columns], column_entries, threshold, most))
        errors = abs(train(points) - exact)
        is_cut = any(a.degree < b.degree for a, b in zip(axes, needed, strict=True))
        if best is None or errors.max() < best.miss:
            best = Conversion(train, errors.max(), train.rank == most and len(axes) > 1, is_cut)
        if best.miss <= tolerance:
            break
        lacking = max(COLUMNS_PER_RANK * train.rank - len(columns), 0)
        others = random.integers(len(points), size=lacking)
        worst = np.argsort(errors.max(axis=1))[-NUM_FIBRES // 2 :]
        columns = np.r_[columns, others, worst]
        column_entries = np.r_[column_entries, np.resize(entries, lacking), errors[worst].argmax(1)]
        threshold = threshold if lacking else max(TIGHTENING * threshold, floor)
    assert best is not None
    return best


def _telling_entries(values: np.ndarray) -> np.ndarray:
    """The entries that best give all others."""
    few = values[:: max(len(values) // (2 * MAX_ENTRIES), 1)]
    triangle, order = scipy.linalg.qr(few - few.mean(axis=0), mode="r", pivoting=True)
    sizes = abs(triangle.diagonal())
    return order[: np.clip((sizes > np.finfo(float).eps ** 0.75 * sizes[0]).sum(), 1, MAX_ENTRIES)]


def _factor(fit: Posterior, k: int, x: np.ndarray) -> np.ndarray:
    """The kernel's factor for axis k, less 1, between coordinates and the centres."""
    scales = fit.prior.scales()[k]
    return fit.prior.axes[k].functions(x, len(scales)) * scales @ fit.features[k].T


def _mean(fit: Posterior, left: np.ndarray, right: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """The mean on a matrix, from the kernel's products for its rows and for its columns."""
    weights = fit.weights[:, entries].T
    fitted = left @ (weights * (1 + right)).T + (weights * (right + fit.level)).sum(axis=1)
    return fit.link.inverse(fitted, entries)


def _resolved(
    fit: Posterior, anchors: np.ndarray, entries: np.ndarray, threshold: float
) -> list[Axis]:
    """The axes at the degrees that the mean has on the fibres through some points."""
    features = fit.prior.features(anchors)
    whole, axes = kernel(features, fit.features), []
    for k, axis in enumerate(fit.prior.axes):
        if axis.breaks is None:
            own = features[k] @ fit.features[k].T
            others = (whole - own) / np.where(own == -1, 1, 1 + own)
            values = _mean(fit, _factor(fit, k, axis.nodes()), others, entries)
            sizes = abs(axis.to_coefficients() @ values).max(axis=1)
            # The transform rounds by about eps times the degree.
            rounding = 2 * axis.degree * np.finfo(float).eps
            is_needed = sizes > max(threshold / (2 * np.sqrt(anchors.shape[1])), rounding)
            axis = axis._replace(degree=int(axis.frequencies[is_needed].max(initial=0)))
        axes.append(axis)
    return axes


def _sweep(
    fit: Posterior,
    axes: Sequence[Axis],
    columns: np.ndarray,
    entries: np.ndarray,
    threshold: float,
    max_rank: int,
) -> tuple[np.ndarray, ...]:
    count = len(fit.points)
    rights = [np.zeros((len(columns), count))]
    for k in range(len(axes) - 1, 0, -1):
        rights.append(times(rights[-1], _factor(fit, k, columns[:, k])))
    left, cores = np.zeros((1, count)), []
    for k, axis in enumerate(axes):
        rank, right = len(left), rights.pop()
        left = times(left[:, None], _factor(fit, k, axis.nodes())).reshape(-1, count)
        if rights:
            kept, values = _skeleton(_mean(fit, left, right, entries), threshold, max_rank)
            left = left[kept]
        else:
            values = fit.link.inverse((left + fit.level) @ fit.weights)
        cores.append(axis.to_coefficients() @ values.reshape(rank, -1, values.shape[1]))
    return tuple(cores)


def _skeleton(matrix: np.ndarray, threshold: float, max_rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, and the weights for which `weights @ matrix[rows]` is near the matrix."""
    triangle, order = scipy.linalg.qr(matrix.T, mode="r", pivoting=True, check_finite=False)
    if triangle[0, 0] == 0:
        return order[:1], np.ones((len(matrix), 1))
    rank = np.clip((abs(triangle.diagonal()) > threshold).sum(), 1, max_rank)
    weights = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    return order[:rank], weights.T[np.argsort(order)]
