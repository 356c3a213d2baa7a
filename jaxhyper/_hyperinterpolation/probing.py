"""The error of a series of fixed degree, measured on lines that lie off its quadrature grid."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhyper._basis.interval import from_reference
from jaxhyper._basis.quadrature import Projection
from jaxhyper._core import random
from jaxhyper._core.arrays import einsum, real_dtype
from jaxhyper._core.backend import at, lax, to_numpy, using_numpy, vmap, xp
from jaxhyper._core.compact import largest
from jaxhyper._sampling.errors import not_finite_error
from jaxhyper._series import Series

# Lines along each axis. A small grid gets the fewest, so that the check costs about as much as it.
MIN_LINES, MAX_LINES = 4, 12
# The circle of a line has over this many points for each node, so the line has one in every gap.
POINTS_PER_NODE = 4


class LargestSample(NamedTuple):
    """A point where f is large, and |f| there: infinite if f is not finite."""

    point: Array
    modulus: Array

    @staticmethod
    def of(axes: Sequence[Array], values: Array) -> "LargestSample":
        """The peak of the values on a tensor grid."""
        sizes = [len(axis) for axis in axes]
        index, modulus = largest(_moduli(lax.stop_gradient(values), len(sizes)).ravel())
        places = xp.unravel_index(index, sizes)
        point = [xp.asarray(axis, modulus.dtype)[k] for axis, k in zip(axes, places, strict=True)]
        return LargestSample(xp.stack(point), modulus)

    @staticmethod
    def nowhere(ndim: int, dtype: Any) -> "LargestSample":
        """The peak before any sample."""
        return LargestSample(xp.zeros(ndim, real_dtype(dtype)), xp.zeros((), real_dtype(dtype)))

    def highest(self) -> "LargestSample":
        """The first of the highest in a batch of peaks."""
        index, modulus = largest(self.modulus)
        return LargestSample(self.point[index], modulus)

    @property
    def is_fault(self) -> Array:
        """Whether f is not finite at the point."""
        return xp.isinf(self.modulus)


class Measurement(NamedTuple):
    """How far g is from f."""

    error: Array  #: max |f − g| / max |f|
    absolute_error: Array  #: max |f − g| for each entry
    peak: LargestSample


def _moduli(values: Array, ndim: int) -> Array:
    moduli = xp.where(xp.isfinite(values), xp.abs(values), xp.inf)
    return moduli.max(axis=tuple(range(ndim, values.ndim)))


def _line(axis: Projection) -> tuple[int, np.ndarray, np.ndarray]:
    """A circle's count of points, and the coordinates and places of those to test.

    The odd points of a finer circle of 2ᵏ miss the nodes, the centre and the ends, any of which
    may be special to f.
    """
    count = 1 << (POINTS_PER_NODE * max(axis.num_nodes, axis.size, 8)).bit_length()
    t, places = np.unique(axis.basis.circle_points(count)[1::2], return_index=True)
    return count, t, 2 * places + 1


def _num_lines(axes: Sequence[Projection]) -> int:
    share = math.prod(a.num_nodes for a in axes) // sum(len(_line(a)[1]) for a in axes)
    return 1 if len(axes) == 1 else min(max(share, MIN_LINES), MAX_LINES)


def num_probes(axes: Sequence[Projection]) -> int:
    """The calls of f that `measure_error` makes."""
    return _num_lines(axes) * sum(len(_line(axis)[1]) for axis in axes)


def _restrict(g: Series, axis: int, point: Array) -> Array:
    """The coefficients of g along the line through `point`, in shape `(size, *value)`."""
    for other in set(range(g.ndim)) - {axis}:
        row = g.axes[other].basis.vandermonde(point[other, None], g.sizes[other])
        g = g.map_axis(other, functools.partial(einsum, "pi,i...->p...", row))
    return g.array().reshape(g.sizes[axis], *g.value_shape)


def measure_error(
    target: Any, axes: Sequence[Projection], g: Series, peak: LargestSample
) -> Measurement:
    """Estimate the error of g, and find any point where f is not finite.

    A few points, the peak among them, move along each axis in turn to the worst place on their
    lines. So they find the narrow ridges of error at a kink or an end, which fixed points miss.
    """
    target, g, peak = lax.stop_gradient((target, g, peak))
    real = real_dtype(target.dtype)
    points = at(random.uniform(0, 0, (_num_lines(axes), len(axes)), real))[0].set(peak.point)
    worst = rounding = xp.zeros(target.shape, real)
    for k, axis in enumerate(axes):
        count, t, places = _line(axis)
        t = xp.asarray(t, real)  # type: ignore[assignment]
        series = vmap(functools.partial(_restrict, g, k), out_axes=1)(points)
        fitted = axis.basis.to_circle(series, count)[places].swapaxes(0, 1)

        def sample(point: Array, k: int = k, t: Array = t) -> tuple[Array, LargestSample]:  # type: ignore[assignment]
            grid = [t if other == k else point[other, None] for other in range(len(axes))]
            values = target.sample_grid(grid)
            return values.reshape(len(t), *target.shape), LargestSample.of(grid, values)

        values, peaks = vmap(sample)(points)
        peak = LargestSample(*map(lambda a, b: xp.concatenate([a[None], b]), peak, peaks)).highest()
        misfit = _moduli(values - fitted, values.ndim)
        index, _ = vmap(largest)(_moduli(misfit, 2))
        points = at(points)[:, k].set(t[index])
        worst = xp.maximum(worst, misfit.max(axis=(0, 1)))
        rounding = xp.maximum(rounding, xp.finfo(real).eps * xp.abs(values).max(axis=(0, 1)))
    error = xp.where(worst.max() == 0, 0, worst.max() / peak.modulus)
    return Measurement(error.astype(real), xp.maximum(worst, rounding), peak)


def raise_if_not_finite(
    peak: LargestSample, domain: Array, f: Callable[..., Any], args: tuple[Any, ...]
) -> None:
    """Raise the error for a concrete peak at which f is not finite."""
    with using_numpy():
        peak, domain = to_numpy((peak, domain))
        if peak.is_fault:
            raise not_finite_error(np.asarray(from_reference(peak.point, domain)), f, args)
