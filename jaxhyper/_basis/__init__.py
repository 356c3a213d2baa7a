"""One variable: bases on the reference interval [-1, 1], and axes that place them on a domain."""

from typing import Any

from jaxhyper._basis.base import Basis
from jaxhyper._basis.chebyshev import Chebyshev
from jaxhyper._basis.fourier import Fourier
from jaxhyper._basis.legendre import Legendre
from jaxhyper._basis.pieces import PIECEWISE
from jaxhyper._core.checks import check_choice, per_axis

BASES: dict[str, Basis] = {basis.name: basis for basis in (Chebyshev(), Fourier(), Legendre())}
#: A piecewise axis carries data, so it has a name here but no `Basis` of its own.
BASIS_NAMES = (*BASES, PIECEWISE)


def check_basis_names(basis: Any, ndim: int) -> tuple[str, ...]:
    """Return the name of each axis's basis from the user's `basis` argument."""
    return tuple(
        check_choice("basis", name, BASIS_NAMES) for name in per_axis("basis", basis, ndim)
    )


def check_bases(basis: Any, ndim: int) -> tuple[Basis, ...]:
    """Return the basis of each axis, for a function that has no way to choose breaks."""
    names = check_basis_names(basis, ndim)
    if PIECEWISE in names:
        raise ValueError(
            '`basis` "piecewise" needs breaks, which only `approximate` and `from_grid` choose. '
            f"Use one of those, or one of the bases {', '.join(map(repr, BASES))}."
        )
    return tuple(BASES[name] for name in names)
