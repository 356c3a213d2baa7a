"""A series of low rank, held as a tensor train."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import jax
import numpy as np
from jax import Array

from jaxhyper._approximant.base import Approximant
from jaxhyper._approximant.cores import join
from jaxhyper._core.arrays import along_axis, bucket, einsum, fit_shape, is_traced

# Ranks are padded to at least this. Products square them, so it is less than for degrees.
SMALLEST_RANK = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CURApproximant(Approximant):
    """An approximant of low rank. Get one from a constructor.

    Its coefficients are a tensor train, with one core for each variable. In two variables the
    cores are the two factors of a CUR decomposition.
    """

    #: Core k has shape (rank before, size, rank after). The first has a rank of 1 before it, and
    #: the last has the axes of the value, if any, in place of a rank after it.
    _cores: tuple[Array, ...]
    domain: Array
    basis: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    _is_train: ClassVar[bool] = True

    @property
    def params(self) -> tuple[Array, ...]:
        return self._cores

    @property
    def rank(self) -> int:
        return max(self._ranks, default=1)

    @property
    def dtype(self) -> np.dtype:
        return self._cores[-1].dtype

    @property
    def _ranks(self) -> tuple[int, ...]:
        return tuple(core.shape[0] for core in self._cores[1:])

    @property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(core.shape[1] for core in self._cores)

    @property
    def _value_shape(self) -> tuple[int, ...]:
        return self._cores[-1].shape[2:]

    def _with_params(self, params: Sequence[Array]) -> Self:
        return self._replace(_cores=tuple(params))

    def _as_dense(self) -> Approximant:
        if is_traced(self._cores):
            return self._with_tensor(self._array())
        array = functools.reduce(
            functools.partial(np.tensordot, axes=1), jax.device_get(self._cores)
        )
        return self._with_tensor(jax.device_put(array[0]))

    def _as_train(self) -> Self:
        return self

    def _resized(self, degrees: Sequence[int], ranks: Sequence[int] = ()) -> Self:
        bonds = (1, *ranks)
        cores = tuple(
            fit_shape(core, (bonds[k], basis.size(degrees[k]), *bonds[k + 1 : k + 2]))
            for k, (core, basis) in enumerate(zip(self._cores, self._bases, strict=True))
        )
        return self._with_params(cores)

    def _bucketed(self) -> Self:
        ranks = [bucket(rank, SMALLEST_RANK) for rank in self._ranks]
        return self._resized([bucket(n) for n in self.degree], ranks)

    def _squeezed(self, axes: Sequence[int]) -> Self | Array:
        cores, pending = [], None
        for axis, core in enumerate(self._cores):
            core = core if pending is None else join(pending, core)
            pending = core[:, 0] if axis in axes else None
            if pending is None:
                cores.append(core)
        if pending is not None:
            if not cores:
                return pending[0]
            cores[-1] = join(cores[-1], pending)
        return self._replace(_cores=tuple(cores), **self._other_axes(axes))

    def _map_axis(self, axis: int, linear_map: Callable[[Array], Array]) -> Self:
        cores = list(self._cores)
        cores[axis] = along_axis(linear_map, cores[axis], 1)
        return self._with_params(cores)

    def _array(self) -> Array:
        return functools.reduce(join, self._cores)[0]

    def _combine(self, rows: Sequence[Array]) -> Array:
        values = einsum("pi,i...->p...", rows[0], self._cores[0][0])
        for row, core in zip(rows[1:], self._cores[1:], strict=True):
            values = einsum("pa,pa...->p...", values, einsum("pi,ai...->pa...", row, core))
        return values
