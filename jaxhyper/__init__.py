"""Turn a function of several variables into a small, fast, differentiable series."""

from jaxhyper import linalg
from jaxhyper._approximant import Approximant, CURApproximant, DenseApproximant
from jaxhyper._approximant.storage import load, save
from jaxhyper._construct.adaptive.approximate import approximate
from jaxhyper._construct.cur.constructor import cur_hyperinterpolate
from jaxhyper._construct.fit import fit
from jaxhyper._construct.from_coefficients import from_coefficients
from jaxhyper._construct.from_grid import from_grid
from jaxhyper._construct.grids import degree_for, nodes
from jaxhyper._construct.hyperinterpolate import hyperinterpolate
from jaxhyper._construct.info import ConvergenceWarning, Status
from jaxhyper._construct.resize import resize

__all__ = [
    "Approximant",
    "CURApproximant",
    "ConvergenceWarning",
    "DenseApproximant",
    "Status",
    "approximate",
    "cur_hyperinterpolate",
    "degree_for",
    "fit",
    "from_coefficients",
    "from_grid",
    "hyperinterpolate",
    "linalg",
    "load",
    "nodes",
    "resize",
    "save",
]
