"""Turn a function of several variables into a small, fast, differentiable series."""

from jaxhyper import linalg
from jaxhyper._approximant import Approximant, CURApproximant, DenseApproximant
from jaxhyper._construct.grids import degree_for, nodes
from jaxhyper._construct.hyperinterpolate import hyperinterpolate
from jaxhyper._construct.info import ConvergenceWarning, Status

__all__ = [
    "Approximant",
    "CURApproximant",
    "ConvergenceWarning",
    "DenseApproximant",
    "Status",
    "degree_for",
    "hyperinterpolate",
    "linalg",
    "nodes",
]
