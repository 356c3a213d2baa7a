"""Where to start looking for the global minimum of a scalar train."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._basis import Basis
from jaxhyper._core.arrays import along_axis, einsum
from jaxhyper._core.checks import check_memory
from jaxhyper._series.cores import Cores, join
from jaxhyper.linalg._subspace import magnitude

# A grid of twice the degree has four points on the shortest wave, and one of four times has eight.
# The finer one is used up to CHEAP_GRID points, and in one or two variables the other at any size.
CHEAP_GRID, LARGEST_GRID = 2**21, 2**24
# Arrays of the size of the grid that the compiled search holds at once.
GRID_COPIES = 9
# With fewer points than this on an axis, a coarse grid adds nothing to the sweeps.
COARSEST_AXIS = 10
# The most local minima to take from a fine grid, and the most to follow from a coarse one.
MAX_FINE_STARTS, MAX_COARSE_STARTS = 2**16, 256
SWEEP_STARTS, MAX_SWEEPS = 256, 12


class Starts(NamedTuple):
    """Starting points, the most promising first."""

    angles: Array  #: (count, ndim)
    floors: Array  #: an estimate from below of the minimum near each
    scale: Array  #: the largest modulus that was seen


class _Line(NamedTuple):
    """A core at equally spaced angles."""

    values: Array
    angles: np.ndarray
    periodic: bool


def _lines(cores: Cores, bases: Sequence[Basis], fineness: int) -> list[_Line]:
    lines = []
    for core, basis in zip(cores, bases, strict=True):
        degree = fineness * basis.degree(core.shape[1])
        values = along_axis(functools.partial(basis.sample, degree=degree), core, 1)
        angles = 2 * np.pi * np.arange(values.shape[1]) / basis.circle_size(degree)
        lines.append(_Line(values, angles.astype(core.dtype), basis.periodic))
    return lines


def _thinned(line: _Line, count: int) -> _Line:
    kept = np.unique(np.linspace(0, len(line.angles) - 1, count).round().astype(int))
    return line._replace(values=line.values[:, kept], angles=line.angles[kept])


def _angles(lines: Sequence[_Line], indices: Sequence[Array]) -> Array:
    return jnp.stack([jnp.asarray(a.angles)[i] for a, i in zip(lines, indices, strict=True)], 1)


def _from_grid(lines: Sequence[_Line], most: int) -> Starts:
    """The grid's local minima whose curvature could take them below its least value."""
    grid = functools.reduce(join, [line.values for line in lines])[0, ..., 0]
    floors, is_minimum = grid, jnp.ones(grid.shape, bool)
    for axis, line in enumerate(lines):
        widths = [(int(k == axis),) * 2 for k in range(grid.ndim)]
        wide = jnp.pad(grid, widths, "wrap" if line.periodic else "reflect")
        rises = [
            jax.lax.slice_in_dim(wide, i, i + len(line.angles), axis=axis) - grid for i in (0, 2)
        ]
        is_minimum &= jnp.minimum(*rises) >= 0
        # Four times what a parabola can fall below its least sample.
        floors = floors - (rises[0] + rises[1]) / 2

    least, scale, places = grid.min(), magnitude(grid), jnp.arange(grid.size, dtype=jnp.int32)
    is_candidate = is_minimum & (floors < least - jnp.finfo(grid.dtype).eps * scale)
    counts = jnp.cumsum(is_candidate.ravel(), dtype=jnp.int32)
    wanted = 1 + jnp.arange(min(MAX_FINE_STARTS, grid.size)) * (1 + counts[-1] // MAX_FINE_STARTS)
    lowest = jnp.where(grid.ravel() == least, places, grid.size - 1).min()
    is_found = wanted <= counts[-1]
    chosen = jnp.where(is_found, jnp.searchsorted(counts, wanted), lowest)
    floors = jnp.where(is_found, floors.ravel()[chosen], jnp.inf)
    order = jnp.argsort(floors)[:most]
    chosen, floors = jnp.append(lowest, chosen[order]), jnp.append(-jnp.inf, floors[order])
    return Starts(_angles(lines, jnp.unravel_index(chosen, grid.shape)), floors, scale)


class _Sweep(NamedTuple):
    indices: Array  #: (ndim, starts)
    scale: Array
    changed: Array
    number: Array


def _from_sweeps(lines: Sequence[_Line]) -> Starts:
    """From random points, move each variable in turn to the least value on its whole line."""
    random, dtype = np.random.default_rng(0), lines[0].values.dtype
    ones = jnp.ones((SWEEP_STARTS, 1), dtype)

    def sweep(old: _Sweep) -> _Sweep:
        after = [ones]
        for line, index in zip(lines[:0:-1], old.indices[:0:-1], strict=True):
            after.insert(0, einsum("asb,sb->sa", line.values[:, index], after[0]))
        # No line through a random point meets a narrow well. So half of the starts first go to
        # where the factors themselves are large, whatever the later variables are.
        is_scout = ((jnp.arange(SWEEP_STARTS) % 2 == 1) & (old.number == 0))[:, None]
        before, indices = ones, []
        for line, right in zip(lines, after, strict=True):
            right = jnp.where(is_scout, random.normal(size=right.shape).astype(dtype), right)
            values = einsum("sab,aib->si", before[:, :, None] * right[:, None], line.values)
            indices.append(jnp.argmin(jnp.where(is_scout, -jnp.abs(values), values), axis=1))
            before = einsum("sa,asb->sb", before, line.values[:, indices[-1]])
        new, scale = jnp.stack(indices), jnp.maximum(old.scale, jnp.abs(values).max())
        return _Sweep(new, scale, jnp.any(new != old.indices), old.number + 1)

    first = jnp.array([random.integers(len(line.angles), size=SWEEP_STARTS) for line in lines], int)
    start = _Sweep(first, jnp.zeros((), dtype), jnp.array(True), jnp.array(0))
    last = jax.lax.while_loop(lambda s: s.changed & (s.number < MAX_SWEEPS), sweep, start)
    floors = jnp.full(SWEEP_STARTS, -jnp.inf, dtype)
    return Starts(_angles(lines, list(last.indices)), floors, magnitude(last.scale))


def find_starts(cores: Cores, bases: Sequence[Basis]) -> Starts:
    """Starts from a grid that resolves every wave if one fits, and otherwise from a search."""
    degrees = [basis.degree(core.shape[1]) for basis, core in zip(bases, cores, strict=True)]

    def points(fineness: int) -> int:
        return math.prod(b.size(fineness * n) for b, n in zip(bases, degrees, strict=True))

    if points(4) <= CHEAP_GRID:
        return _from_grid(_lines(cores, bases, 4), MAX_FINE_STARTS)
    if points(2) <= LARGEST_GRID or len(cores) <= 2:
        check_memory(
            f"The search for an extremum at degree {tuple(degrees)} (under `jit`, `max_degree`)",
            GRID_COPIES * points(2) * cores[0].itemsize,
        )
        return _from_grid(_lines(cores, bases, 2), MAX_FINE_STARTS)

    lines = _lines(cores, bases, 4)
    swept, count = _from_sweeps(lines), round(CHEAP_GRID ** (1 / len(cores)))
    if count < COARSEST_AXIS:
        return swept
    coarse = _from_grid([_thinned(line, count) for line in lines], MAX_COARSE_STARTS)
    angles, floors = (jnp.concatenate(pair) for pair in zip(swept[:2], coarse[:2], strict=True))
    return Starts(angles, floors, jnp.maximum(swept.scale, coarse.scale))
