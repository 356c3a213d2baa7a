"""The nodes at which `refit` samples each axis, and those between them at which it tests.

Neighbouring cores on axes of one kind form a run. They are padded to one shape and share a grid, so
a compiled sweep holds f once for each run, however many variables there are.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhyper._adaptive.fibres.pieces import inset
from jaxhyper._basis import collocation
from jaxhyper._basis.axis import Axis
from jaxhyper._basis.spline import BSplines
from jaxhyper._core.arrays import along_axis, einsum, fit_shape, matmul, real_dtype
from jaxhyper._core.backend import lax, uses_numpy, using_numpy, xp
from jaxhyper._core.compact import take
from jaxhyper._series import Series

# Padding may make a run this many times as large as its cores, or give it this many entries.
MAX_PADDING, SMALL_RUN = 3, 2**14
# The fewest nodes of the test on an axis, in one variable and in more.
LEAST_NODES_IN_ONE, LEAST_NODES = 1024, 96
# Up to this length a compiled transform is one product with a matrix, which beats an FFT's kernels.
MAX_MATRIX = 160


class Run(NamedTuple):
    """Neighbouring cores. The last core is a run of its own, whose rank after it counts entries."""

    first: int
    shapes: tuple[tuple[int, int, int], ...]  #: of each core: rank before, size, rank after

    @property
    def variables(self) -> np.ndarray:
        """The variable of each core."""
        return self.first + np.arange(len(self.shapes), dtype=np.int32)

    @property
    def shape(self) -> tuple[int, int, int]:
        """What each core is padded to. In a longer run, each must fit onto the next."""
        before, size, after = np.max([*self.shapes, (1, 1, 1)], axis=0).tolist()
        rank = max(before, after)
        return (before, size, after) if len(self.shapes) == 1 else (rank, size, rank)

    def in_use(self, side: int) -> np.ndarray:
        """For each core, which slices along one of its three axes are not padding."""
        return np.arange(self.shape[side]) < np.array(self.shapes)[:, side, None]

    def stack(self, cores: Sequence[Array]) -> Array:
        """The run's own among all cores, in shape `(size, cores, before, after)`."""
        own = (cores[k].reshape(shape) for k, shape in enumerate(self.shapes, self.first))
        return xp.stack([fit_shape(core, self.shape) for core in own]).transpose(2, 0, 1, 3)

    def unstack(self, stacked: Array) -> list[Array]:
        """The inverse of `stack`."""
        return [
            stacked[:size, k, :before, :after].swapaxes(0, 1)
            for k, (before, size, after) in enumerate(self.shapes)
        ]


def plan_runs(series: Series, may_pad: bool) -> tuple[Run, ...]:
    """Divide a train's cores into runs. Unless `may_pad`, each core is one."""
    ranks = (1, *series.ranks, math.prod(series.value_shape))
    axes = series.axes
    runs: list[Run] = []
    for k, axis in enumerate(axes):
        run = Run(k, ((ranks[k], axis.size, ranks[k + 1]),))
        is_alike = not axis.is_piecewise and axis.name == axes[k - 1].name
        if may_pad and is_alike and 0 < k < len(axes) - 1:
            longer = Run(runs[-1].first, runs[-1].shapes + run.shapes)
            allowed = max(MAX_PADDING * sum(map(math.prod, longer.shapes)), SMALL_RUN)
            if len(longer.shapes) * math.prod(longer.shape) <= allowed:
                runs.pop()
                run = longer
        runs.append(run)
    return tuple(runs)


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """The nodes of a run's axes. Arrays have the nodes or the coefficients on their first axis."""

    run: Run
    axis: Axis  #: the one of the highest degree
    breaks: Array  #: (cores, pieces + 1)
    least_nodes: int

    @property
    def _steps(self) -> int:
        """Half the sampled angles on the circle. Two spare degrees show what truncation leaves."""
        return self.axis.basis.circle_size(self.axis.degree + 1) // 2

    @property
    def _ratio(self) -> int:
        """How many times finer the test's grid is: a power of two, so that the grids are nested."""
        wanted = self.least_nodes / (self.axis.num_pieces * self._steps)
        return 2 ** max(math.ceil(math.log2(wanted)), 1)

    def _local_nodes(self, for_test: bool) -> tuple[int, np.ndarray, np.ndarray]:
        """The steps of a grid on one piece, the places of some of its nodes, and t there."""
        steps = self._steps * self._ratio if for_test else self._steps
        places = np.arange(2 * steps if self.axis.periodic else steps + 1)
        if for_test:
            places = places[(places % self._ratio > 0) | (places % steps == 0)]
        return steps, places, self.axis.basis.circle_points(2 * steps)[places]

    def nodes(self, *, for_test: bool = False) -> tuple[Array, Any]:
        """The nodes of each axis, and whether each is in use: an empty piece holds none.

        The sweep's nodes are equally spaced in angle. The test's lie between them, and at the ends.
        """
        breaks = lax.stop_gradient(self.breaks)
        lower, upper = breaks[:, :-1, None], breaks[:, 1:, None]
        t, half = self._local_nodes(for_test)[2].astype(breaks.dtype), upper / 2 - lower / 2
        x = lower / 2 + upper / 2 + half * t
        if not self.axis.is_piecewise:
            return xp.clip(x, lower, upper)[:, 0], np.ones(len(t), bool)
        # f may jump or be singular at a break.
        inside = inset(xp.concatenate([lower, upper], axis=2))
        x = xp.clip(x, inside[..., :1], inside[..., 1:])
        x = xp.where(half > 0, x, take(x[0], xp.argmax(half)))
        return lax.collapse(x, 1), xp.repeat(half.ravel() > 0, len(t))

    def evaluate(self, coefficients: Array, *, for_test: bool = False) -> Array:
        """The values at the nodes."""
        steps, places, _ = self._local_nodes(for_test)
        local = self.axis.to_local(coefficients)
        values = _on_each_piece(lambda each: self.axis.basis.sample(each, steps - 1)[places], local)
        return lax.collapse(values, 0, 2)

    def fit(self, values: Array) -> tuple[Array, Array]:
        """The coefficients from values at the nodes, and those past the degrees of the axes."""
        axis, size = self.axis, self.axis.basis.size(self.axis.degree)
        interpolate = functools.partial(axis.basis.interpolate, degree=self._steps - 1)
        local = _on_each_piece(interpolate, values.reshape(axis.num_pieces, -1, *values.shape[1:]))
        kept, left_out = lax.collapse(local[:, :size], 0, 2), lax.collapse(local[:, size:], 0, 2)
        if isinstance(axis, BSplines):
            return _to_splines(axis, local[:, :size], left_out)
        if len(self.run.shapes) == 1:
            return kept, left_out
        in_use = self.run.in_use(1).T[..., None, None]
        return xp.where(in_use, kept, 0), xp.concatenate([xp.where(in_use, 0, kept), left_out])


def make_grids(series: Series, runs: Sequence[Run]) -> list[Grid]:
    """The grid of each run."""
    axes, grids = series.axes, []
    least = LEAST_NODES if len(axes) > 1 else LEAST_NODES_IN_ONE
    for run in runs:
        own = slice(run.first, run.first + len(run.shapes))
        axis = max(axes[own], key=lambda axis: axis.size)
        breaks = axis.breaks[None] if axis.is_piecewise else series.domain[own]
        grids.append(Grid(run, axis, breaks, least))
    return grids


def _on_each_piece(linear_map: Callable[[Any], Array], array: Array) -> Array:
    length = array.shape[1]
    if uses_numpy() or length > MAX_MATRIX:
        return along_axis(linear_map, array, 1)
    with using_numpy():
        matrix = linear_map(np.eye(length))
    columns = array.swapaxes(0, 1).reshape(length, -1)
    product = matmul(matrix.astype(real_dtype(array.dtype)), columns)
    return product.reshape(len(matrix), len(array), *array.shape[2:]).swapaxes(0, 1)


def _to_splines(axis: BSplines, local: Array, left_out: Array) -> tuple[Array, Array]:
    """`Grid.fit` by the spline that meets a series on each piece at the means of its knots."""
    knots, degree = axis.knots, axis.degree
    x = xp.stack([knots[j : j + axis.size] for j in range(1, degree + 1) or (0, 1)]).mean(axis=0)
    piece, t = axis.locate(x)
    rows = axis.basis.vandermonde(t, degree + 1).astype(local.dtype)
    splines = collocation.interpolate(axis, x, einsum("pk,pk...->p...", rows, take(local, piece)))
    return splines, xp.concatenate([lax.collapse(local - axis.to_local(splines), 0, 2), left_out])
