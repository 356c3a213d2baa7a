"""A function of approximants, approximated anew."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxhyper._adaptive.approximate import approximate
from jaxhyper._approximant import Approximant, CURApproximant
from jaxhyper._basis.axis import Axis
from jaxhyper._core.arrays import is_traced
from jaxhyper._core.checks import check_domain
from jaxhyper._core.info import Info
from jaxhyper._series.arithmetic import domains_differ


def compose(
    function: Callable[..., Any], *approximants: Approximant, **options: Any
) -> tuple[CURApproximant, Info]:
    """Approximate `function(g₁(x), g₂(x), ...)`, for what arithmetic on series cannot give.

    The error in `info` is measured against that function of the approximants, not of the functions
    that they stand for.

    Args:
        function: takes one value of each approximant, and then any `args`.
        *approximants: one or more, in the same variables.
        **options: `domain`, and the keywords of `approximate`. By default the domain, the bases and
            the breaks are those of the approximants.

    Returns:
        `(g, info)`, as from `approximate`.

    Examples:
        >>> import jax.numpy as jnp, jaxhyper as jh
        >>> g = jh.from_coefficients([0, 1], [(-1, 1)])  # x
        >>> h, info = jh.compose(jnp.exp, g)
        >>> print(info.converged, h(1.0).round(6))
        True 2.718282
    """
    if (isinstance(function, Approximant) and not approximants) or not callable(function):
        raise TypeError(
            f"`function` must come first, as in jh.compose(jnp.exp, g); got {function!r}."
        )
    _check_operands(approximants)
    is_whole = "domain" not in options
    if not is_whole:
        domain = check_domain(options.pop("domain"))
        if len(domain) != approximants[0].ndim:
            raise ValueError(
                f"`domain` needs {approximants[0].ndim} pairs, one to an axis; got {len(domain)}."
            )
    else:
        domain = _shared_domain(approximants)
    axes = list(zip(*(g._series.axes for g in approximants), strict=True))
    options.setdefault("basis", [_basis(each, is_whole) for each in axes])

    def composition(*arguments: Any) -> Any:
        x, args = arguments[: len(axes)], arguments[len(axes) :]
        return function(*(g(*x) for g in approximants), *args)

    return approximate(composition, domain, **options)


def _check_operands(approximants: Sequence[Any]) -> None:
    kinds = [type(g).__name__ for g in approximants]
    if not approximants or not all(isinstance(g, Approximant) for g in approximants):
        raise TypeError(
            f"`approximants` must be one or more approximants; got {kinds}. Pass numbers in `args`."
        )
    if len({g.ndim for g in approximants}) > 1:
        raise ValueError(
            f"`approximants` must have the same variables; got {[g.ndim for g in approximants]}."
        )


def _shared_domain(approximants: Sequence[Approximant]) -> Any:
    first, *others = domains = [g.domain for g in approximants]
    if not is_traced(domains) and any(domains_differ(*map(np.asarray, (first, b))) for b in others):
        raise ValueError(
            f"The approximants have different domains, {[each.tolist() for each in domains]}. Pass "
            "a `domain` that lies within all."
        )
    return first


def _basis(axes: Sequence[Axis], is_whole: bool) -> str:
    """The basis that suits a function of series on these axes. A part is not periodic."""
    for axis in axes:
        if axis.is_piecewise:
            return axis.name
    if len({axis.name for axis in axes}) == 1 and (not axes[0].periodic or is_whole):
        return axes[0].name
    return "chebyshev"
