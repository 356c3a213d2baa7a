"""What theory promises for low-rank approximation in the largest entry."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._core.arrays import is_traced
from jaxhyper._core.checks import check_integers, check_nonnegative
from jaxhyper.linalg._inputs import check_counts, check_matrix


def epsilon_rank_bound(shape: int | Sequence[int], epsilon: float) -> int:
    """A rank at which any m × n matrix A can be matched to ε‖A‖₂ in every entry.

    It is ⌈72 ln(m + n + 1) / ε²⌉, from Udell and Townsend (2019), and says something only where
    that is less than m and n.

    Args:
        shape: `(m, n)`, or one number for a square matrix.
        epsilon: ε, between 0 and 1.

    Examples:
        >>> import jaxhyper as jh
        >>> jh.linalg.epsilon_rank_bound((6327, 6327), 0.5)
        2721
    """
    m, n = check_integers("shape", shape, 2, 1)
    if is_traced(epsilon):
        raise TypeError("`epsilon` must be a Python number, not traced.")
    epsilon = check_nonnegative("epsilon", epsilon)
    if not 0 < epsilon < 1:
        raise ValueError(f"`epsilon` must lie between 0 and 1; got {epsilon}.")
    return math.ceil(72 * math.log(m + n + 1) / epsilon**2)


def maxvol_bound(matrix: ArrayLike, rank: int | Sequence[int]) -> Array:
    """A bound on every entry of A − C G⁺ R, when the intersection G has the greatest volume.

    With s the smaller and t the larger side of G, it is √(1 + s) · √(1 + s/(t − s + 1)) · σₛ₊₁(A),
    from Osinsky and Zamarashkin (2018).

    Args:
        matrix: A, of shape `(m, n)`.
        rank: the side of G, or a pair `(rows, columns)`.

    Examples:
        >>> import jax.numpy as jnp, jaxhyper as jh
        >>> float(jh.linalg.maxvol_bound(jnp.diag(jnp.array([8.0, 4, 2, 1])), 3))
        4.0
    """
    array = check_matrix(matrix)
    s, t = sorted(check_counts(rank, array.shape))
    following = jnp.append(jnp.linalg.svdvals(array), 0)[s]
    return math.sqrt((1 + s) * (1 + s / (t - s + 1))) * following
