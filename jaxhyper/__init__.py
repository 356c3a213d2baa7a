"""Turn a function of several variables into a small, fast, differentiable series."""

from jaxhyper._approximant import Approximant, CURApproximant, DenseApproximant
from jaxhyper._construct.info import ConvergenceWarning, Status

__all__ = [
    "Approximant",
    "CURApproximant",
    "ConvergenceWarning",
    "DenseApproximant",
    "Status",
]
