"""Nested grids of doubling size, and the series through values on any of them.

Nodes are kept in the order in which doubling adds them, so each grid is a prefix of the next.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhyper._basis.base import Basis
from jaxhyper._core.arrays import scale_rows
from jaxhyper._core.backend import xp
from jaxhyper._core.compact import take

# The degree of the coarsest grid. It doubles to a quarter above each power of two, which leaves
# coefficients past a round `max_degree` to judge a series by.
FIRST_DEGREE = 5


def level_for(degree: int) -> int:
    """The coarsest grid whose last eighth of coefficients, and last two, lie past `degree`."""
    return (max(8 * degree // 7, degree + 1) // FIRST_DEGREE).bit_length()


def num_nodes(is_periodic: np.ndarray, levels: Any) -> Array:
    """The nodes of each axis at these levels."""
    return xp.where(is_periodic, 2 * FIRST_DEGREE << levels, (FIRST_DEGREE << levels) + 1)


@functools.lru_cache(maxsize=64)
def _nest(basis: Basis, level: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in the order that doubling adds them, and the node at each place on the circle."""
    places = np.arange(2 * FIRST_DEGREE << level)
    order = np.argsort(-np.gcd(places, 1 << level), kind="stable")
    points = basis.circle_points(len(places))
    values, seen_at, value_at = np.unique(points[order], return_index=True, return_inverse=True)
    by_first_sight = np.argsort(seen_at)
    node_at = np.empty(len(places), np.int32)
    node_at[order] = np.argsort(by_first_sight)[value_at]
    return values[by_first_sight], node_at


def to_spectrum(basis: Basis, top_level: int, values: Array) -> Array:
    """The FFT of `top_level`, from values at the nodes of any level up to it, and then zeros.

    Zeros between the nodes of a coarse grid only repeat its spectrum, so `to_series` can mend that.
    """
    degree = FIRST_DEGREE << top_level
    series = basis.from_circle(take(values, _nest(basis, top_level)[1]), basis.size(degree))
    is_last = basis.degree(np.arange(1, len(series) + 1)) == degree
    return scale_rows(np.where(is_last, 2, 1) << top_level, series)


def to_series(basis: Basis, level: Any, spectrum: Array) -> Array:
    """The coefficients through the nodes of a level, from what `to_spectrum` gives for them."""
    degrees, top = basis.degree(np.arange(1, len(spectrum) + 1)), FIRST_DEGREE << level
    return scale_rows(xp.where(degrees == top, 0.5, degrees < top) / (1 << level), spectrum)


class Grids(NamedTuple):
    """Tables with one row for each axis, so that compiled code can choose the axis at run time."""

    nodes: np.ndarray  #: in [-1, 1]; short rows repeat their last
    degrees: np.ndarray  #: of each coefficient


@functools.lru_cache(maxsize=64)
def grids(bases: tuple[Basis, ...], top_level: int) -> Grids:
    """The tables for all levels up to one."""
    rows = [_nest(basis, top_level)[0] for basis in bases]
    nodes = [np.pad(row, (0, max(map(len, rows)) - len(row)), "edge") for row in rows]
    size = max(basis.size(FIRST_DEGREE << top_level) for basis in bases)
    sizes = np.arange(1, size + 1, dtype=np.int32)
    return Grids(np.stack(nodes), np.stack([basis.degree(sizes) for basis in bases]))
