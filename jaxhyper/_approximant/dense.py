"""The approximant that holds every coefficient."""

import dataclasses
from typing import ClassVar

from jax import Array

from jaxhyper._approximant.base import Approximant
from jaxhyper._approximant.pytree import register
from jaxhyper._basis.axis import Axis
from jaxhyper._series import DenseSeries, Series


@register
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DenseApproximant(Approximant):
    """An approximant with a full array of coefficients. Get one from a constructor."""

    _tensor: Array
    domain: Array
    basis: tuple[str, ...]
    _pieces: tuple[Axis | None, ...] = ()

    _holds: ClassVar[type[Series]] = DenseSeries

    @property
    def params(self) -> Array:
        return self._tensor
