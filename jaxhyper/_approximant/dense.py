"""A series that holds every coefficient."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxhyper._approximant.base import Approximant
from jaxhyper._arrays import along_axis, einsum


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DenseApproximant(Approximant):
    """An approximant with a full array of coefficients. Get one from a constructor."""

    #: One axis for each variable, then the axes of the value.
    _tensor: Array
    domain: Array
    basis: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @property
    def params(self) -> Array:
        return self._tensor

    @property
    def rank(self) -> int:
        shape = self._tensor.shape
        splits = range(1, self.ndim)
        return max((min(math.prod(shape[:k]), math.prod(shape[k:])) for k in splits), default=1)

    @property
    def dtype(self) -> np.dtype:
        return self._tensor.dtype

    @property
    def _sizes(self) -> tuple[int, ...]:
        return self._tensor.shape[: self.ndim]

    @property
    def _value_shape(self) -> tuple[int, ...]:
        return self._tensor.shape[self.ndim :]

    def _map_axis(self, axis: int, linear_map: Callable[[Array], Array]) -> Self:
        return dataclasses.replace(self, _tensor=along_axis(linear_map, self._tensor, axis))

    def _array(self) -> Array:
        return self._tensor

    def _combine(self, rows: Sequence[Array]) -> Array:
        values = einsum("pi,i...->p...", rows[0], self._tensor)
        for row in rows[1:]:
            values = einsum("pi,pi...->p...", row, values)
        return values
