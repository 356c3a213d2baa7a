"""A series that holds every coefficient."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import jax
import numpy as np
from jax import Array

from jaxhyper._approximant.base import Approximant
from jaxhyper._approximant.cores import split_exactly
from jaxhyper._approximant.train import CURApproximant
from jaxhyper._core.arrays import (
    along_axis,
    bucket,
    can_afford_padding,
    einsum,
    fit_shape,
    is_traced,
)

# Past this size a padded copy costs more than the compilation that it could save.
LARGE_ARRAY = 2**23


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DenseApproximant(Approximant):
    """An approximant with a full array of coefficients. Get one from a constructor."""

    #: One axis for each variable, then the axes of the value.
    _tensor: Array
    domain: Array
    basis: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    _is_train: ClassVar[bool] = False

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

    @property
    def _ranks(self) -> tuple[int, ...]:
        return ()

    def _with_params(self, params: Array) -> Self:
        return self._replace(_tensor=params)

    def _as_dense(self) -> Self:
        return self

    def _as_train(self) -> CURApproximant:
        if is_traced(self._tensor):
            return self._with_cores(split_exactly(self._tensor, self.ndim))
        return self._with_cores(jax.device_put(split_exactly(np.asarray(self._tensor), self.ndim)))

    def _resized(self, degrees: Sequence[int], ranks: Sequence[int] = ()) -> Self:
        sizes = [basis.size(n) for basis, n in zip(self._bases, degrees, strict=True)]
        return self._with_params(fit_shape(self._tensor, sizes))

    def _bucketed(self) -> Self:
        degrees = [bucket(n) for n in self.degree]
        size = math.prod(basis.size(n) for basis, n in zip(self._bases, degrees, strict=True))
        affordable = can_afford_padding(math.prod(self._sizes), size)
        return self._resized(degrees) if affordable and size <= LARGE_ARRAY else self

    def _squeezed(self, axes: Sequence[int]) -> Self | Array:
        tensor = self._tensor.squeeze(tuple(axes))
        if len(axes) == self.ndim:
            return tensor
        return self._replace(_tensor=tensor, **self._other_axes(axes))

    def _map_axis(self, axis: int, linear_map: Callable[[Array], Array]) -> Self:
        return self._with_params(along_axis(linear_map, self._tensor, axis))

    def _array(self) -> Array:
        return self._tensor

    def _combine(self, rows: Sequence[Array]) -> Array:
        values = einsum("pi,i...->p...", rows[0], self._tensor)
        for row in rows[1:]:
            values = einsum("pi,pi...->p...", row, values)
        return values
