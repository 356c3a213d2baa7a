"""What is fixed before a search starts: its bonds, its limits and its types.

A bond splits the variables in two, and so unfolds f into a matrix. The bonds are those of a tensor
train, and between each two of them one that splits an inner axis from all others:

    x₀ | rest,   x₁ | rest,   x₀ x₁ | rest,   x₂ | rest,   x₀ x₁ x₂ | rest,   …

Two variables are the case of one bond. A point has one coordinate more than f has variables: its
sketch index. That picks the random mixture of f's entries (and derivatives) which stands for f
there, and always belongs to a matrix's columns. The index 0 keeps all entries apart.
"""

import dataclasses
import functools

import numpy as np

from jaxhyper._adaptive.nested_grids import level_for
from jaxhyper._basis.base import Basis
from jaxhyper._core.arrays import real_dtype, round_up

# Coefficients on one piece of a piecewise axis.
PIECE_SIZE = 16
# The worst points of a test that the search learns from.
NUM_WORST = 4
# The fibres, and their coefficients, that compiled code works on at once.
FIBRE_TILE, COEFFICIENT_TILE = 8, 32
# An initial design of this many points asks for the most thorough search.
FULL_DESIGN = 2048


@dataclasses.dataclass(frozen=True)
class Layout:
    """Everything that shapes a compiled search. f itself is no part of it.

    Under a trace the limits are the capacities of the buffers. An eager search may pass the usual
    ones, as `search/limits.py` says.
    """

    bases: tuple[Basis, ...]  #: each with a fast transform
    is_piecewise: tuple[bool, ...]
    max_degrees: tuple[int, ...]
    usual_degrees: tuple[int, ...]
    max_rank: int
    usual_rank: int
    num_values: int  #: the entries of one value of f
    dtype: np.dtype
    coordinate_dtype: np.dtype
    num_scattered: int  #: the scattered points of the initial design
    num_lines: int  #: and the lines of its grid along each axis
    chunk: int  #: f is called on a whole number of chunks, and padding counts as samples
    has_budget: bool

    @property
    def ndim(self) -> int:
        """The number of variables."""
        return len(self.bases)

    @property
    def real(self) -> np.dtype:
        """The type of errors and moduli."""
        return real_dtype(self.dtype)

    def by_design(self, least: int, most: int) -> int:
        """A count that grows with the initial design, whose size says how cheap samples are."""
        size = min(self.num_scattered + self.num_lines**2, FULL_DESIGN)
        return least + (most - least) * size // FULL_DESIGN

    # Axes

    @functools.cached_property
    def has_pieces(self) -> np.ndarray:
        """`is_piecewise`, as an array."""
        return np.array(self.is_piecewise)

    @functools.cached_property
    def is_periodic(self) -> np.ndarray:
        """Whether each axis holds a Fourier series."""
        return np.array([basis.periodic for basis in self.bases])

    def _levels(self, degrees: tuple[int, ...]) -> np.ndarray:
        return np.where(self.has_pieces, 0, list(map(level_for, degrees))).astype(np.int32)

    def _pieces(self, degrees: tuple[int, ...]) -> np.ndarray:
        return np.where(self.has_pieces, (np.array(degrees) + 1) // PIECE_SIZE, 0).astype(np.int32)

    @functools.cached_property
    def max_levels(self) -> np.ndarray:
        """The level of each axis's finest grid: 0 if it is piecewise."""
        return self._levels(self.max_degrees)

    @functools.cached_property
    def usual_levels(self) -> np.ndarray:
        """The same for the usual degrees."""
        return self._levels(self.usual_degrees)

    @functools.cached_property
    def max_pieces(self) -> np.ndarray:
        """The most pieces on each axis: none, unless it is piecewise."""
        return self._pieces(self.max_degrees)

    @functools.cached_property
    def usual_pieces(self) -> np.ndarray:
        """The same for the usual degrees."""
        return self._pieces(self.usual_degrees)

    @functools.cached_property
    def max_sizes(self) -> tuple[int, ...]:
        """The most coefficients on each axis."""
        axes = zip(self.bases, self.max_degrees, self.max_pieces.tolist(), strict=True)
        return tuple(PIECE_SIZE * pieces or basis.size(n) for basis, n, pieces in axes)

    @property
    def series_capacity(self) -> int:
        """The capacity for one fibre's coefficients."""
        return round_up(max(self.max_sizes), COEFFICIENT_TILE)

    @property
    def term_tile(self) -> int:
        """The terms that compiled code sums at once. A low capacity suggests low degrees."""
        return COEFFICIENT_TILE // (1 + (self.series_capacity < 8 * COEFFICIENT_TILE))

    @property
    def fibre_capacity(self) -> int:
        """The capacity for fibres along one axis."""
        return round_up(self.max_rank, FIBRE_TILE) if self.ndim > 1 else 1

    # Bonds

    @property
    def small_rank(self) -> int:
        """Work that grows fast with the rank is compiled for this one, besides the capacity."""
        return max(self.max_rank // 4, 16)

    @property
    def num_bonds(self) -> int:
        """One variable has a bond too, with no columns but the sketch index."""
        return max(2 * self.ndim - 3, 1)

    @functools.cached_property
    def in_rows(self) -> np.ndarray:
        """For each bond, which coordinates of a point belong to its rows."""
        bonds, axes = np.ogrid[: self.num_bonds, : self.ndim + 1]
        return np.where(bonds % 2, axes == (bonds + 1) // 2, axes <= bonds // 2)

    @functools.cached_property
    def axis_bonds(self) -> np.ndarray:
        """For each axis, the bond that splits it from all others."""
        return np.clip(2 * np.arange(self.ndim, dtype=np.int32) - 1, 0, self.num_bonds - 1)

    @functools.cached_property
    def axis_sides(self) -> np.ndarray:
        """For each axis, whether it is the rows (0) or the columns (1) of that bond."""
        return (np.arange(self.ndim) == self.ndim - 1).astype(np.int32)

    @functools.cached_property
    def core_bonds(self) -> np.ndarray:
        """For each inner axis: its own bond, the bond before it, and the bond after it."""
        inner = np.arange(max(self.ndim - 2, 0), dtype=np.int32)
        return 2 * inner[:, None] + np.array([1, 0, 2], np.int32)
