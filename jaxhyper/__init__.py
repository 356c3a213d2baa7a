"""Turn a function of several variables into a small, fast, differentiable series."""

from jaxhyper import linalg
from jaxhyper._adaptive.approximate import approximate
from jaxhyper._approximant import Approximant, CURApproximant, DenseApproximant
from jaxhyper._approximant.storage import load, save
from jaxhyper._core.info import ConvergenceWarning, Status
from jaxhyper._data.fit import fit
from jaxhyper._data.from_coefficients import from_coefficients
from jaxhyper._data.from_grid import from_grid
from jaxhyper._data.resize import resize
from jaxhyper._hyperinterpolation.cur.constructor import cur_hyperinterpolate
from jaxhyper._hyperinterpolation.grids import degree_for, nodes
from jaxhyper._hyperinterpolation.hyperinterpolate import hyperinterpolate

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
