"""Nested grids of doubling size, and how well a line of samples is resolved on one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._basis.base import Basis
from jaxhyper._core.arrays import scale_rows
from jaxhyper._core.compact import get, reduce_together

# Sizes of the coarsest circle. One of them doubles to within 20% of any limit, with fast FFTs.
FIRST_CIRCLES = (32, 36, 40, 48, 56)
# Code is compiled for some levels only: more would run little faster, and compile slower. These
# are the levels between two rungs, and the smallest circle. Many variables have lower degrees.
RUNGS, RUNGS_IN_MANY_VARIABLES = (3, 256), (2, 64)
# From this size on a line's FFT is most of its cost, so the level below the top gets a rung too.
LARGE_CIRCLE = 2048


class Resolution(NamedTuple):
    """How well a series stands for the line that was sampled."""

    error: Array  #: an estimate of the largest error
    misfit: Array  #: the mean error at the probes
    is_flat: Array  #: whether the coefficients have stopped falling


@functools.lru_cache(maxsize=64)
def _nest(basis: Basis, first: int, top_level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes in the order that doubling adds them, their places on the finest circle, and
    the node at each place."""
    places = np.arange(first << top_level)
    order = np.argsort(-np.gcd(places, 1 << top_level), kind="stable")
    points = basis.circle_points(len(places))
    values, seen_at, value_at = np.unique(points[order], return_index=True, return_inverse=True)
    by_first_sight = np.argsort(seen_at)
    node_at = np.empty(len(places), np.int32)
    node_at[order] = np.argsort(by_first_sight)[value_at]
    return values[by_first_sight], order[seen_at[by_first_sight]], node_at


@dataclasses.dataclass(frozen=True)
class Rung:
    """The transform of one basis at any level up to a fixed one, with arrays of that size."""

    basis: Basis
    first: int
    top_level: int

    @property
    def num_nodes(self) -> int:
        """The nodes on the finest grid."""
        return len(_nest(self.basis, self.first, self.top_level)[0])

    @property
    def size(self) -> int:
        """The coefficients on the finest grid."""
        return self.basis.size((self.first << self.top_level) // 2)

    def _degrees(self) -> np.ndarray:
        return self.basis.degree(np.arange(1, self.size + 1, dtype=np.int32))

    def transform(self, level: Array, values: Array) -> Array:
        """The coefficients from values at the nodes. Values past the level's count are ignored."""
        # Zeros between the nodes of a coarse grid only repeat its spectrum, so one FFT serves all.
        node_at = _nest(self.basis, self.first, self.top_level)[2]
        stride, degree = 1 << (self.top_level - level), self.first // 2 << level
        in_use = (jnp.arange(len(node_at), dtype=jnp.int32) & (stride - 1)) == 0
        in_use = in_use.reshape(-1, *(1,) * (values.ndim - 1))
        series = self.basis.from_circle(jnp.where(in_use, values[node_at], 0), self.size)
        degrees = self._degrees()
        last = jnp.where(stride > 1, stride / 2, 1)
        return scale_rows(jnp.where(degrees == degree, last, stride * (degrees < degree)), series)

    def judge(self, level: Array, series: Array, misfits: Array) -> Resolution:
        """Measure a series, given its differences from its line at probes off the grid."""
        degrees, degree, add = self._degrees(), self.first // 2 << level, jax.lax.add
        # The last eighth of the coefficients, the last quarter, and the quarter before that.
        moduli = jnp.abs(series)
        bands = (
            jnp.where((8 * degrees >= start * degree) & (8 * degrees < end * degree), moduli, 0)
            for start, end in ((7, 9), (6, 9), (4, 6))
        )
        tail, late, earlier = reduce_together(*((add, band) for band in bands))
        worst, total = reduce_together((jax.lax.max, jnp.abs(misfits)), (add, jnp.abs(misfits)))
        # The probes catch aliasing, and the tail catches an error between the probes. An error
        # spreads like 1/distance, so the probes also bound how large a hidden one can be.
        hidden = worst * jnp.maximum(6 * degree / len(misfits), 1).astype(tail.dtype)
        error = jnp.maximum(worst, jnp.minimum(tail, hidden))
        return Resolution(error, total / len(misfits), earlier <= 2 * late)


@dataclasses.dataclass(frozen=True)
class Ladder:
    """For each axis, grids that double from degree 16 or so until they reach a limit.

    Nodes are kept in the order in which doubling adds them, so each grid is a prefix of the next.
    Tables have one row for each axis, so that compiled code can choose the axis at run time.
    """

    bases: tuple[Basis, ...]
    min_degrees: tuple[int, ...]
    max_degrees: tuple[int, ...]

    def _levels_for(self, degrees: tuple[int, ...], first: int) -> np.ndarray:
        # A periodic grid lacks the sine of its highest frequency.
        needed = [2 * n + basis.periodic for basis, n in zip(self.bases, degrees, strict=True)]
        return np.array([(max(n - 1, 0) // first).bit_length() for n in needed], np.int32)

    @functools.cached_property
    def first(self) -> int:
        """The size of the coarsest circle."""
        return min(
            FIRST_CIRCLES, key=lambda n: n << int(self._levels_for(self.max_degrees, n).max())
        )

    @property
    def start_levels(self) -> np.ndarray:
        """The level of each axis's first grid."""
        return self._levels_for(self.min_degrees, self.first)

    @property
    def top_levels(self) -> np.ndarray:
        """The level of each axis's finest grid."""
        return self._levels_for(self.max_degrees, self.first)

    @functools.cached_property
    def _rungs(self) -> tuple[Rung, ...]:
        spacing, smallest = RUNGS if len(self.bases) <= 2 else RUNGS_IN_MANY_VARIABLES
        levels = range(int(self.top_levels.max()), -1, -spacing)
        kept = [level for level in levels if self.first << level >= smallest] or [levels[0]]
        if self.circle >= LARGE_CIRCLE:
            kept = sorted({*kept, kept[0] - 1}, reverse=True)
        kinds = dict.fromkeys(self.bases)
        return tuple(Rung(basis, self.first, level) for basis in kinds for level in kept[::-1])

    @property
    def num_nodes(self) -> int:
        """The most nodes on any axis."""
        return max(rung.num_nodes for rung in self._rungs)

    @property
    def size(self) -> int:
        """The most coefficients on any axis."""
        return max(rung.size for rung in self._rungs)

    @property
    def max_sizes(self) -> tuple[int, ...]:
        """The number of coefficients of each axis at its highest degree."""
        return tuple(b.size(n) for b, n in zip(self.bases, self.max_degrees, strict=True))

    @property
    def circle(self) -> int:
        """The size of the finest circle."""
        return self.first << int(self.top_levels.max())

    def _table(self, column: int) -> np.ndarray:
        rows = [_nest(b, self.first, int(self.top_levels.max()))[column] for b in self.bases]
        return np.stack([np.pad(r, (0, max(map(len, rows)) - len(r)), "edge") for r in rows])

    @property
    def nodes(self) -> np.ndarray:
        """The nodes of each axis, in (ndim, num_nodes)."""
        return self._table(0)

    @property
    def places(self) -> np.ndarray:
        """The place of each node on the finest circle."""
        return self._table(1)

    @property
    def node_at(self) -> np.ndarray:
        """The node at each place on the finest circle."""
        return self._table(2)

    @property
    def counts(self) -> np.ndarray:
        """The number of nodes of each axis at each level."""
        levels = range(self.top_levels.max() + 1)
        counts = [[Rung(b, self.first, level).num_nodes for level in levels] for b in self.bases]
        return np.array(counts, np.int32)

    @property
    def degrees(self) -> np.ndarray:
        """The degree of each coefficient of each axis, in (ndim, size)."""
        sizes = np.arange(1, self.size + 1, dtype=np.int32)
        return np.stack([basis.degree(sizes) for basis in self.bases])

    def degree(self, level: Array) -> Array:
        """The degree that the grid of a level fixes."""
        return self.first // 2 << level

    def on_rung(self, axis: Array | int, level: Array, function: Callable[[Rung], Any]) -> Any:
        """Call `function` with the smallest rung that holds this level of this axis."""
        rungs = [r for r in self._rungs if not isinstance(axis, int) or r.basis == self.bases[axis]]
        if len(rungs) == 1:
            # XLA inlines a lone branch, and then copies each whole buffer that it reads.
            only = jax.jit(functools.partial(function, rungs[0]), inline=True)
            shapes = jax.eval_shape(only)
            return jax.lax.cond(level >= 0, only, lambda: jax.tree.map(jnp.zeros_like, shapes))

        def choice(basis: Basis, level: int) -> int:
            fitting = (k for k, r in enumerate(rungs) if r.basis == basis and r.top_level >= level)
            return next(fitting, 0)

        levels = range(self.top_levels.max() + 1)
        table = np.array([[choice(b, level) for level in levels] for b in self.bases], np.int32)
        branches = [functools.partial(function, rung) for rung in rungs]
        return jax.lax.switch(get(table, axis, level), branches)
