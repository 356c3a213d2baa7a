"""The shape of a series, and the few primitives on which every operation is built."""

import abc
import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from jax import Array

from jaxhyper._basis import BASES, Basis
from jaxhyper._core.arrays import is_traced

if TYPE_CHECKING:
    from jaxhyper._approximant.base import Approximant
    from jaxhyper._approximant.train import CURApproximant


class Series(abc.ABC):
    """What each way of holding coefficients must provide."""

    domain: Array
    basis: tuple[str, ...]
    _is_train: ClassVar[bool]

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
    def _ranks(self) -> tuple[int, ...]:
        """The ranks that are stored: `ndim - 1` of a train, and none of a dense array."""

    @property
    @abc.abstractmethod
    def _value_shape(self) -> tuple[int, ...]:
        """The shape of the value at one point."""

    @abc.abstractmethod
    def _with_params(self, params: Any) -> Self:
        """`with_params` with no checks."""

    @abc.abstractmethod
    def _map_axis(self, axis: int, linear_map: Callable[[Array], Array]) -> Self:
        """Apply a linear map of an array's first axis to the coefficients along `axis`."""

    @abc.abstractmethod
    def _resized(self, degrees: Sequence[int], ranks: Sequence[int] = ()) -> Self:
        """Cut, or pad with zeros, to the given degrees and `_ranks`."""

    @abc.abstractmethod
    def _bucketed(self) -> Self:
        """Pad with zeros to a shape that many approximants share."""

    @abc.abstractmethod
    def _squeezed(self, axes: Sequence[int]) -> Self | Array:
        """Remove axes that have one coefficient. With none left, return the value."""

    @abc.abstractmethod
    def _as_dense(self) -> "Approximant":
        """The same series as a dense array."""

    @abc.abstractmethod
    def _as_train(self) -> "CURApproximant":
        """The same series as a train, with no truncation."""

    @abc.abstractmethod
    def _array(self) -> Array:
        """All coefficients, in shape `_sizes + _value_shape`."""

    @abc.abstractmethod
    def _combine(self, rows: Sequence[Array]) -> Array:
        """The values at n points, given each axis's basis functions there, `(n, size)`."""

    @property
    def _bases(self) -> tuple[Basis, ...]:
        return tuple(BASES[name] for name in self.basis)

    def _replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)  # type: ignore[type-var]

    def _with_cores(self, cores: Sequence[Array]) -> "CURApproximant":
        """A train on the same domain and bases."""
        from jaxhyper._approximant.train import CURApproximant  # a subclass of this one

        return CURApproximant(tuple(cores), self.domain, self.basis)

    def _with_tensor(self, tensor: Array) -> "Approximant":
        """A dense series on the same domain and bases."""
        from jaxhyper._approximant.dense import DenseApproximant  # a subclass of this one

        return DenseApproximant(tensor, self.domain, self.basis)

    def _map_axes(self, linear_maps: Sequence[Callable[[Array], Array]]) -> Self:
        """`_map_axis` with one map for each axis."""
        result = self
        for axis, linear_map in enumerate(linear_maps):
            result = result._map_axis(axis, linear_map)
        return result

    def _other_axes(self, axes: Sequence[int]) -> dict[str, Any]:
        """The fields `domain` and `basis` without the given axes."""
        kept = [k for k in range(self.ndim) if k not in axes]
        return {"domain": self.domain[np.array(kept)], "basis": tuple(self.basis[k] for k in kept)}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_cached")}

    def __repr__(self) -> str:
        fields = [f"basis={(self.basis[0] if len(set(self.basis)) == 1 else self.basis)!r}"]
        # A pytree's leaves may be anything: a batch, a mask, None.
        with contextlib.suppress(AttributeError, IndexError, TypeError):
            if self.domain.shape[:-2]:
                fields.append(f"batch={self.domain.shape[:-2]}")
            else:
                fields += [f"degree={self.degree}", f"rank={self.rank}", f"dtype={self.dtype}"]
                fields += [f"value_shape={self._value_shape}"] if self._value_shape else []
                if not is_traced(self.domain):
                    pairs = (f"({a:.7g}, {b:.7g})" for a, b in np.asarray(self.domain))
                    fields.append(f"domain=[{', '.join(pairs)}]")
        return f"{type(self).__name__}({', '.join(fields)})"

    @property
    def ndim(self) -> int:
        """The number of variables."""
        return len(self.basis)

    @property
    def degree(self) -> tuple[int, ...]:
        """The degree of each axis, padding included."""
        return tuple(basis.degree(n) for basis, n in zip(self._bases, self._sizes, strict=True))
