"""Eager calls at few points, as a loop in Python makes them thousands of times.

They stay on NumPy for good, since compiled code would give other digits than the first call did.
So the work that no point changes is done once. Each core is kept as a matrix, and is multiplied by
the functions of its axis. On a piecewise axis, and with an oversampled table, these are sparse.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array

from jaxhyper._basis.axis import Axis
from jaxhyper._basis.spline import BSplines
from jaxhyper._core import versions
from jaxhyper._core.arrays import real_dtype
from jaxhyper._core.backend import using_numpy
from jaxhyper._series.cores import unfold
from jaxhyper._series.evaluate import nufft
from jaxhyper._series.outside import position, reference
from jaxhyper._series.series import Series

# `jax.device_put` takes longer than the sums. After this many calls of one shape, a compiled
# identity has repaid compiling it, and hands the same digits to JAX in a fifth of the time.
CALLS_BEFORE_COMPILING = 100
_identity = jax.jit(lambda values: values)
# A table is quicker than sums from this many functions on, and this many for all points together.
TABLE_SIZE, TABLE_WORK = 64, 2**14
# A core with more entries gets no table, which would take too long to make for one call.
MAX_TABLED = 2**19
# Entries of the work arrays for one chunk of points, which then stay in cache.
CHUNK_ENTRIES = 2**17


class OnHost:
    """Sums a series whose leaves are NumPy arrays, and which has no empty axis."""

    def __init__(self, series: Series) -> None:
        with using_numpy():
            series = series.map_axes([axis.basis.to_fast for axis in series.axes])
        self._axes = series.axes
        self._bounds = [axis.bounds.tolist() for axis in self._axes]
        self._functions = list(map(_functions, self._axes))
        self._matrices = [np.ascontiguousarray(unfold(c.swapaxes(0, 1), 1)) for c in series.cores]
        self._tables: dict[int, Any] = {}
        self._dtype, self._shape = series.dtype, series.value_shape
        self._rounded: Any = float if versions.has_x64() else lambda x: float(np.float32(x))
        #: The shape of the last result, and how many before it had the same.
        self._streak: tuple[Any, int] = None, 0

    @np.errstate(all="ignore")
    def at_point(self, x: Sequence[float]) -> Array | None:
        """The value at plain numbers, or None unless they are a point of the domain."""
        if len(x) != len(self._axes):
            return None
        values: Any = None
        for k, (lower, upper) in enumerate(self._bounds):
            if not lower <= x[k] <= upper:
                return None
            first, row = self._functions[k](self._rounded(x[k]))
            is_core = k < len(self._matrices)
            matrix = self._matrices[k] if is_core else values.reshape(self._axes[k].size, -1)
            block = row.dot(matrix if len(row) == len(matrix) else matrix[first : first + len(row)])
            values = values.dot(block.reshape(len(values), -1)) if k and is_core else block
        return self.to_device(values.astype(self._dtype, copy=False).reshape(self._shape))

    def to_device(self, values: np.ndarray) -> Array:
        """A result as a JAX array, which is tied to no device."""
        shape, calls = self._streak
        self._streak = values.shape, calls + 1 if shape == values.shape else 0
        if self._streak[1] >= CALLS_BEFORE_COMPILING:
            try:
                return _identity(values)
            except jax.errors.JaxRuntimeError:  # from a transfer guard
                self._streak = None, 0
        return jax.device_put(values)

    @using_numpy()
    def at_points(self, x: Sequence[Any], outside: str) -> Any:
        """The values at broadcast points, or None where the general kernels do better."""
        later = self._axes[len(self._matrices) :]
        is_blocks = bool(later) and all(axis.is_piecewise for axis in self._axes)
        if not is_blocks and any(axis.is_piecewise for axis in later):
            return None
        x, real, places = np.broadcast_arrays(*x), real_dtype(self._dtype), []
        lost: Any = False
        for axis, (lower, upper), each in zip(self._axes, self._bounds, x, strict=True):
            t: Any = each.ravel()
            if not (t.size and lower <= float(t.min()) and float(t.max()) <= upper):
                if outside == "extrapolate":
                    return None
                t, is_lost = position(axis, t, outside, real)
                lost |= is_lost
            elif not axis.is_piecewise:
                t = reference(axis, t, real)
            places.append(t)
        values = np.empty((x[0].size, math.prod(self._shape)), self._dtype)
        widths = [matrix.shape[1] for matrix in self._matrices] + [axis.size for axis in later]
        width = math.prod(axis.degree + 1 for axis in self._axes) if is_blocks else max(widths)
        sums = self._blocks if is_blocks else self._sums
        step = max(CHUNK_ENTRIES // max(TABLE_SIZE, width), 32)
        for start in range(0, len(values), step):
            values[start : start + step] = sums([t[start : start + step] for t in places])
        values[lost] *= np.nan
        return values.reshape(x[0].shape + self._shape)

    def _sums(self, places: Sequence[Any]) -> np.ndarray:
        values = self._core_at(0, places[0])
        for k, t in enumerate(places[1:], 1):
            if k < len(self._matrices):
                left, right = values, self._core_at(k, t)
            else:
                left, right = self._axes[k].basis.fast.vandermonde(t, self._axes[k].size), values
            values = np.matmul(left[:, None], right.reshape(*left.shape, -1))[:, 0]
        return values

    def _blocks(self, places: Sequence[Any]) -> np.ndarray:
        """`_sums` for a dense array on pieces, of which each point meets one small block."""
        windows = [axis.functions(x, axis.size) for axis, x in zip(self._axes, places, strict=True)]
        sizes = [axis.size for axis in self._axes]
        offsets = np.indices([axis.degree + 1 for axis in self._axes]).reshape(len(sizes), -1)
        weights = math.prod(rows[:, k] for (_, rows), k in zip(windows, offsets, strict=True))
        first = np.ravel_multi_index([first for first, _ in windows], sizes)
        matrix = self._matrices[0].reshape(math.prod(sizes), -1)
        return _sparse_product(first, weights, matrix, np.ravel_multi_index(offsets, sizes))

    def _core_at(self, index: int, t: Any) -> Any:
        """A core at some points, in shape `(n, rank before · rest)`."""
        axis, basis = self._axes[index], self._axes[index].basis.fast
        matrix: Any = self._matrices[index]
        if axis.is_piecewise:
            return _sparse_product(*axis.functions(t, axis.size), matrix)
        is_short = axis.size < TABLE_SIZE or axis.size * len(t) < TABLE_WORK
        if is_short or matrix.size > MAX_TABLED:
            return basis.vandermonde(t, axis.size) @ matrix
        cells, taps = nufft.layout(basis, axis.degree, self._dtype)
        if index not in self._tables:
            self._tables[index] = np.ascontiguousarray(nufft.tabulate(basis, cells, taps, matrix))
        first, z = nufft.locate(basis, cells, t)
        return _sparse_product(first, nufft.weights_at(taps, z), self._tables[index])


def _sparse_product(first: Any, weights: Any, matrix: Any, offsets: Any = None) -> np.ndarray:
    """For each point, a weighted sum of rows: those from `first` on, or at `offsets` from it."""
    count, width = weights.shape
    columns = first[:, None] + (np.arange(width) if offsets is None else offsets)
    starts = np.arange(0, weights.size + 1, width)
    arrays = weights.astype(matrix.dtype, "C").ravel(), columns.ravel(), starts
    return scipy.sparse.csr_array(arrays, shape=(count, len(matrix))) @ matrix


def _functions(axis: Axis) -> Callable[[float], tuple[int, np.ndarray]]:
    """From a point to the first function of `axis.basis.fast` that it meets, and their values."""
    breaks, count = np.asarray(axis.breaks, float), axis.degree + 1
    inner, is_periodic = breaks[1:][breaks[1:] < breaks[-1]], axis.periodic
    centre = float(breaks[-1] / 2 + breaks[0] / 2)
    half = float(breaks[-1] / 2 - breaks[0] / 2)

    # Chebyshev polynomials and waves are parts of the powers of one number.
    def powers(base: complex) -> np.ndarray:
        factors = np.empty(count, complex)
        factors.fill(base)
        factors[0] = 1
        return np.multiply.accumulate(factors)

    def polynomials(t: float) -> np.ndarray:
        square = (1 - t) * (1 + t)
        return powers(complex(t, math.sqrt(square)) if square > 0 else math.copysign(1, t)).real

    def whole(x: float) -> tuple[int, np.ndarray]:
        t = (x - centre) / half
        if not is_periodic:
            return 0, polynomials(t)
        row = powers(cmath.rect(1, math.pi * t)).view(float)[1:]
        row[0] = 1
        return 0, row

    def pieces(x: float) -> tuple[int, np.ndarray]:
        piece = int(inner.searchsorted(x, "right"))
        lower, upper = breaks[piece : piece + 2].tolist()
        return piece * count, polynomials(((x - lower) - (upper - x)) / (upper - lower))

    def splines(x: float) -> tuple[int, np.ndarray]:
        piece = int(inner.searchsorted(x, "right"))
        near = knots[piece : piece + 2 * count]
        return piece, BSpline.construct_fast(near, np.eye(count), count - 1)(x)

    if isinstance(axis, BSplines):
        from scipy.interpolate import BSpline  # Slow to import, and seldom needed.

        knots = np.pad(breaks, count - 1, "edge")
        return splines
    return pieces if axis.is_piecewise else whole
