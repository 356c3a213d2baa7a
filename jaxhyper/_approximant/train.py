"""The approximant of low rank."""

import dataclasses
from typing import ClassVar

from jax import Array

from jaxhyper._approximant.base import Approximant
from jaxhyper._approximant.pytree import register
from jaxhyper._basis.axis import Axis
from jaxhyper._series import Series, TrainSeries


@register
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CURApproximant(Approximant):
    """An approximant of low rank. Get one from a constructor.

    Its coefficients are a tensor train, with one core for each variable. In two variables the
    cores are the two factors of a CUR decomposition.
    """

    _cores: tuple[Array, ...]
    domain: Array
    basis: tuple[str, ...]
    _pieces: tuple[Axis | None, ...] = ()

    _holds: ClassVar[type[Series]] = TrainSeries

    @property
    def params(self) -> tuple[Array, ...]:
        return self._cores
