"""The approximant pytrees, and what one does with them."""

from jaxhyper._approximant.base import Approximant
from jaxhyper._approximant.dense import DenseApproximant
from jaxhyper._approximant.train import CURApproximant

__all__ = ["Approximant", "CURApproximant", "DenseApproximant"]
