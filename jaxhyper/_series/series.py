"""A series as a plain pytree, and the few primitives on which every operation is built."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, cast

import jax
import numpy as np
from jax import Array

from jaxhyper._basis import BASES
from jaxhyper._basis.axis import STATIC, Axis, LinearMap, WholeAxis
from jaxhyper._core.arrays import along_axis, fit_shape, is_traced, real_dtype
from jaxhyper._core.backend import kernel
from jaxhyper._series.cores import join, split_exactly


@dataclasses.dataclass(frozen=True, eq=False)
class Series(abc.ABC):
    """Coefficients, and the axes that they belong to."""

    params: Any
    domain: Array
    basis: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    #: For each variable its piecewise axis, or None. It is empty if none is piecewise.
    pieces: tuple[Axis | None, ...] = ()

    is_train: ClassVar[bool]
    #: An estimate of max |f − g| for each entry, if one is known. It is no field, so a series that
    #: is made from this one, or from its leaves, has None until `with_error` gives it its own.
    absolute_error = cast("np.ndarray | None", None)

    @property
    @abc.abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """The number of coefficients along each axis."""

    @property
    @abc.abstractmethod
    def ranks(self) -> tuple[int, ...]:
        """The ranks that are stored: `ndim - 1` of a train, and none of a dense array."""

    @property
    @abc.abstractmethod
    def rank(self) -> int:
        """The largest rank between two neighbouring variables, padding included."""

    @property
    @abc.abstractmethod
    def value_shape(self) -> tuple[int, ...]:
        """The shape of the value at one point."""

    @property
    @abc.abstractmethod
    def cores(self) -> tuple[Array, ...]:
        """The cores. A dense array is a single one, whose value has the other axes."""

    @abc.abstractmethod
    def array(self) -> Array:
        """All coefficients, in shape `sizes + value_shape`."""

    @abc.abstractmethod
    def map_axis(self, axis: int, linear_map: LinearMap) -> Self:
        """Apply a linear map of an array's first axis to the coefficients along `axis`.

        If the result belongs to another piecewise axis, `with_axis` must follow.
        """

    @abc.abstractmethod
    def fitted(self, axes: Sequence[Axis], ranks: Sequence[int] = ()) -> Self:
        """Cut, or pad with zeros, to `ranks` and to axes that differ from these only in padding."""

    @abc.abstractmethod
    def squeezed(self, axes: Sequence[int]) -> Self | Array:
        """Remove axes that have one coefficient. With none left, return the value."""

    @abc.abstractmethod
    def as_dense(self) -> "DenseSeries":
        """The same series as a dense array."""

    @abc.abstractmethod
    def as_train(self) -> "TrainSeries":
        """The same series as a train, with no truncation."""

    @property
    def ndim(self) -> int:
        """The number of variables."""
        return len(self.basis)

    @property
    def dtype(self) -> np.dtype:
        """The type of the values."""
        return (self.params[-1] if self.is_train else self.params).dtype

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The axis of each variable."""
        each = zip(self.basis, self.sizes, self.pieces or (None,) * self.ndim, strict=True)
        return tuple(
            pieces or WholeAxis(self.domain, k, BASES[name], BASES[name].degree(size))
            for k, (name, size, pieces) in enumerate(each)
        )

    @property
    def degree(self) -> tuple[int, ...]:
        """The degree of each axis, padding included."""
        return tuple(axis.degree for axis in self.axes)

    def with_params(self, params: Any) -> Self:
        """Other coefficients on the same domain."""
        return dataclasses.replace(self, params=tuple(params) if self.is_train else params)

    def with_error(self, error: Any) -> Self:
        """The same series with an `absolute_error`. One that is traced or not finite is None."""
        result = dataclasses.replace(self)
        if error is None or is_traced((self, error)):
            return result
        with np.errstate(over="ignore"):
            error = np.array(error, real_dtype(self.dtype))
        if np.isfinite(error).all():
            vars(result)["absolute_error"] = np.broadcast_to(error, self.value_shape)
        return result

    def with_domain(self, domain: Array) -> Self:
        """The same coefficients and breaks with another array of bounds."""
        return dataclasses.replace(self, domain=domain)

    def with_axes(self, axes: Sequence[Axis]) -> Self:
        """The same coefficients, read in the bases and on the breaks of `axes`."""
        pieces = tuple(axis if axis.is_piecewise else None for axis in axes)
        names = tuple(axis.name for axis in axes)
        return dataclasses.replace(self, basis=names, pieces=pieces if any(pieces) else ())

    def with_axis(self, index: int, axis: Axis) -> Self:
        """`with_axes` for one variable."""
        return self.with_axes([axis if k == index else old for k, old in enumerate(self.axes)])

    def with_cores(self, cores: Sequence[Array]) -> "TrainSeries":
        """A train on the same axes."""
        return TrainSeries(tuple(cores), self.domain, self.basis, self.pieces)

    def map_axes(self, linear_maps: Sequence[LinearMap]) -> Self:
        """`map_axis` with one map for each axis."""
        result = self
        for axis, linear_map in enumerate(linear_maps):
            result = result.map_axis(axis, linear_map)
        return result

    def map_pieces(self, choose: Callable[[Axis], LinearMap]) -> Self:
        """Apply the map `choose(axis)` to the series on each piece of each axis."""
        maps = [functools.partial(axis.map_pieces, choose(axis)) for axis in self.axes]
        return self.map_axes(maps).with_axes([axis.expanded for axis in self.axes])

    def expanded(self) -> Self:
        """The same function with a series on each piece, where it has B-splines."""
        return self.map_pieces(lambda _: lambda series: series)

    def map_values(self, linear_map: Callable[[Array], Array]) -> Self:
        """Apply a map to the leaf that ends in the value's axes. All leaves take its type."""
        if not self.is_train:
            return self.with_params(linear_map(self.params))
        last = linear_map(self.params[-1])
        return self.with_params([*(core.astype(last.dtype) for core in self.params[:-1]), last])

    def _without(self, axes: Sequence[int], params: Any) -> Self:
        kept = [k for k in range(self.ndim) if k not in axes]
        rest = self.with_axes([axis for k, axis in enumerate(self.axes) if k in kept])
        return rest.with_params(params).with_domain(self.domain[np.array(kept)])


def _fit(
    array: Array, old: Sequence[Axis], new: Sequence[Axis], before: Any = (), after: Any = ()
) -> Array:
    """Fit the axes of `array` that hold coefficients, and any ranks before and after them."""
    lead, rest = array.shape[: len(before)], array.shape[len(before) + len(old) :]
    have, want = (sum((axis.blocks for axis in each), ()) for each in (old, new))
    if len(have) == len(old):
        return fit_shape(array, (*before, *want, *after))
    if (*lead, *have, *rest[: len(after)]) == (*before, *want, *after):
        return array
    blocks = fit_shape(array.reshape(*lead, *have, *rest), (*before, *want, *after))
    return blocks.reshape(*before, *(axis.size for axis in new), *after, *rest[len(after) :])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DenseSeries(Series):
    """`params` is one array, with an axis for each variable and then the axes of the value."""

    is_train: ClassVar[bool] = False

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.params.shape[: self.ndim]

    @property
    def ranks(self) -> tuple[int, ...]:
        return ()

    @property
    def rank(self) -> int:
        shape, splits = self.params.shape, range(1, self.ndim)
        return max((min(math.prod(shape[:k]), math.prod(shape[k:])) for k in splits), default=1)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.params.shape[self.ndim :]

    @property
    def cores(self) -> tuple[Array, ...]:
        tensor: Any = self.params if is_traced(self.params) else np.asarray(self.params)
        return (tensor[None],)

    def array(self) -> Array:
        return self.params

    def map_axis(self, axis: int, linear_map: LinearMap) -> Self:
        return self.with_params(along_axis(linear_map, self.params, axis))

    @kernel(jit=False)
    def fitted(self, axes: Sequence[Axis], ranks: Sequence[int] = ()) -> Self:
        return self.with_params(_fit(self.params, self.axes, axes)).with_axes(axes)

    def squeezed(self, axes: Sequence[int]) -> Self | Array:
        tensor = self.params.squeeze(tuple(axes))
        return tensor if len(axes) == self.ndim else self._without(axes, tensor)

    def as_dense(self) -> Self:
        return self

    @kernel(jit=False)
    def as_train(self) -> "TrainSeries":
        return self.with_cores(split_exactly(self.params, self.ndim))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TrainSeries(Series):
    """`params` is a tuple of cores, of shapes (rank before, size, rank after).

    The first has a rank of 1 before it, and the last has the axes of the value, if any, in place
    of a rank after it.
    """

    is_train: ClassVar[bool] = True

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(core.shape[1] for core in self.params)

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(core.shape[0] for core in self.params[1:])

    @property
    def rank(self) -> int:
        return max(self.ranks, default=1)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.params[-1].shape[2:]

    @property
    def cores(self) -> tuple[Array, ...]:
        return self.params

    def array(self) -> Array:
        return functools.reduce(join, self.params)[0]

    def map_axis(self, axis: int, linear_map: LinearMap) -> Self:
        cores = list(self.params)
        cores[axis] = along_axis(linear_map, cores[axis], 1)
        return self.with_params(cores)

    @kernel(jit=False)
    def fitted(self, axes: Sequence[Axis], ranks: Sequence[int] = ()) -> Self:
        bonds = (1, *ranks)
        cores = (
            _fit(core, [old], [new], bonds[k : k + 1], bonds[k + 1 : k + 2])
            for k, (core, old, new) in enumerate(zip(self.params, self.axes, axes, strict=True))
        )
        return self.with_params(cores).with_axes(axes)

    def squeezed(self, axes: Sequence[int]) -> Self | Array:
        cores, pending = [], None
        for axis, core in enumerate(self.params):
            core = core if pending is None else join(pending, core)
            pending = core[:, 0] if axis in axes else None
            if pending is None:
                cores.append(core)
        if pending is not None:
            if not cores:
                return pending[0]
            cores[-1] = join(cores[-1], pending)
        return self._without(axes, cores)

    @kernel(jit=False)
    def as_dense(self) -> DenseSeries:
        return DenseSeries(self.array(), self.domain, self.basis, self.pieces)

    def as_train(self) -> Self:
        return self
