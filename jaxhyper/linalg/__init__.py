"""Low-rank approximation of plain matrices."""

from jaxhyper.linalg._bounds import epsilon_rank_bound, maxvol_bound
from jaxhyper.linalg._cur import CUR, cur
from jaxhyper.linalg._sketch import generalized_nystrom, randomized_svd

__all__ = [
    "CUR",
    "cur",
    "epsilon_rank_bound",
    "generalized_nystrom",
    "maxvol_bound",
    "randomized_svd",
]
