"""Series in one variable, on the reference interval [-1, 1]."""

from typing import Any

from jaxhyper._basis.base import Basis
from jaxhyper._basis.chebyshev import Chebyshev
from jaxhyper._basis.fourier import Fourier
from jaxhyper._basis.legendre import Legendre
from jaxhyper._core.checks import check_choice, per_axis

BASES: dict[str, Basis] = {basis.name: basis for basis in (Chebyshev(), Fourier(), Legendre())}


def check_bases(basis: Any, ndim: int) -> tuple[Basis, ...]:
    """Return the basis of each axis from the user's `basis` argument."""
    names = per_axis("basis", basis, ndim)
    return tuple(BASES[check_choice("basis", name, BASES)] for name in names)
