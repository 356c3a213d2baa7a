"""The interface that both kinds of approximant share."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._approximant import evaluation
from jaxhyper._arrays import along_axis
from jaxhyper._basis import BASES, Basis


class Approximant(abc.ABC):
    """A series on a box: a callable pytree whose leaves are its coefficients and its domain.

    Attributes:
        domain: the bounds, of shape `(ndim, 2)`.
        basis: the name of each axis's basis.
    """

    domain: Array
    basis: tuple[str, ...]

    @property
    @abc.abstractmethod
    def params(self) -> Any:
        """The coefficient leaves alone, for an optimiser to train."""

    @property
    @abc.abstractmethod
    def rank(self) -> int:
        """The largest rank between two neighbouring variables, padding included."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The type of the values."""

    @property
    @abc.abstractmethod
    def _sizes(self) -> tuple[int, ...]:
        """The number of coefficients along each axis."""

    @property
    @abc.abstractmethod
    def _value_shape(self) -> tuple[int, ...]:
        """The shape of the value at one point."""

    @abc.abstractmethod
    def _map_axis(self, axis: int, linear_map: Callable[[Array], Array]) -> Self:
        """Apply a linear map of an array's first axis to the coefficients along `axis`."""

    @abc.abstractmethod
    def _array(self) -> Array:
        """All coefficients, in shape `_sizes + _value_shape`."""

    @abc.abstractmethod
    def _combine(self, rows: Sequence[Array]) -> Array:
        """The values at n points, given each axis's basis functions there, `(n, size)`."""

    @property
    def _bases(self) -> tuple[Basis, ...]:
        return tuple(BASES[name] for name in self.basis)

    @property
    def ndim(self) -> int:
        """The number of variables."""
        return len(self.basis)

    @property
    def degree(self) -> tuple[int, ...]:
        """The degree of each axis, padding included."""
        return tuple(basis.degree(n) for basis, n in zip(self._bases, self._sizes, strict=True))

    def __call__(self, *x: ArrayLike, outside: str = "nan") -> Array:
        """Evaluate at points, one argument for each variable, broadcasting like a ufunc."""
        return evaluation.at_points(self, x, outside)

    def on_grid(self, *axes: ArrayLike, outside: str = "nan") -> Array:
        """Evaluate on the tensor grid of one coordinate vector for each variable."""
        return evaluation.on_grid(self, axes, outside)

    def coefficients(self) -> Array:
        """The dense array of coefficients."""
        array = self._array()
        for axis, basis in enumerate(self._bases):
            array = along_axis(basis.to_public, array, axis)
        return array
