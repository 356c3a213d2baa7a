"""Low-rank factorisations from products with random matrices."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._core.arrays import matmul, thin_qr
from jaxhyper._core.backend import numpy_form, xp
from jaxhyper._core.checks import check_integer
from jaxhyper._core.contexts import standard_promotion
from jaxhyper.linalg._inputs import check_key, check_matrix, check_rank
from jaxhyper.linalg._subspace import SVD, adjoint, magnitude

# Extra columns in a sketch. Ten make a large miss very unlikely, and cost little.
OVERSAMPLING = 10


def randomized_svd(
    matrix: ArrayLike,
    rank: int,
    *,
    key: Array,
    oversampling: int = OVERSAMPLING,
    power_steps: int = 0,
) -> SVD:
    """Approximate the leading singular triplets from the product of A with a Gaussian matrix.

    Derivatives exist where those of `jnp.linalg.svd` do: the singular values of the sketch must
    be distinct and not zero.

    Args:
        matrix: A, of shape `(m, n)`, real or complex.
        rank: the number of triplets.
        key: a `jax.random` key.
        oversampling: the columns of the sketch beyond `rank`.
        power_steps: further products with A Aᴴ, which help where singular values fall slowly.

    Returns:
        A named tuple `(U, S, Vh)` of shapes `(m, rank)`, `(rank,)` and `(rank, n)`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxhyper as jh
        >>> A = jnp.diag(0.5 ** jnp.arange(40))
        >>> U, S, Vh = jh.linalg.randomized_svd(A, 3, key=jax.random.key(0), power_steps=1)
        >>> S.round(6).tolist()
        [1.0, 0.5, 0.25]
    """
    return _run("randomized", matrix, rank, key, oversampling, power_steps)


def generalized_nystrom(
    matrix: ArrayLike,
    rank: int,
    *,
    key: Array,
    oversampling: int = OVERSAMPLING,
    power_steps: int = 0,
) -> SVD:
    """Approximate A by (AΩ) (Φᴴ A Ω)⁺ (Φᴴ A) for Gaussian Ω and Φ, and cut that to `rank`.

    With no power steps the two sketches are independent products, so one pass over A gives both.
    The arguments, the result and the derivatives are as in `randomized_svd`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxhyper as jh
        >>> A = jnp.cos(jnp.arange(50)[:, None] - jnp.arange(30))
        >>> U, S, Vh = jh.linalg.generalized_nystrom(A, 2, key=jax.random.key(0))
        >>> bool(jnp.allclose((U * S) @ Vh, A))
        True
    """
    return _run("nystrom", matrix, rank, key, oversampling, power_steps)


@standard_promotion
def _run(method: str, matrix: Any, rank: Any, key: Any, oversampling: Any, steps: Any) -> SVD:
    matrix = check_matrix(matrix)
    rank = check_rank(rank, min(matrix.shape))
    width = rank + check_integer("oversampling", oversampling)
    steps = check_integer("power_steps", steps)
    return _compiled_svd(matrix, check_key(key), method, rank, width, steps)


def _host_gaussians(key: Array | None, dtype: Any, *shapes: tuple[int, int]) -> list[np.ndarray]:
    random = np.random.default_rng(0 if key is None else np.asarray(jax.random.key_data(key)))
    return [random.standard_normal(shape).astype(dtype) for shape in shapes]


@numpy_form(_host_gaussians)
def _gaussians(key: Array | None, dtype: Any, *shapes: tuple[int, int]) -> list[Array]:
    """Independent Gaussian matrices. NumPy and JAX draw different ones from the same key."""
    keys = jax.random.split(jax.random.key(0) if key is None else key, len(shapes))
    return [jax.random.normal(keys[k], shape, dtype) for k, shape in enumerate(shapes)]


def sketched_svd(
    matrix: Array, key: Array | None, method: str, rank: int, width: int, power_steps: int
) -> SVD:
    """`rank` singular triplets from a sketch of `width` columns."""
    (m, n), scale = matrix.shape, magnitude(matrix)
    matrix, width = matrix / scale, min(width, m, n)
    # Twice as many rows keep Nyström's expected error within √2 of a projection's.
    right, left = _gaussians(key, matrix.dtype, (n, width), (2 * width + 1, m))

    sketch = matmul(matrix, right)
    for _ in range(power_steps):
        # Without QR between the products, powers would drown the small singular values.
        back = matmul(adjoint(matrix), thin_qr(sketch)[0])
        sketch = matmul(matrix, thin_qr(back)[0])
    basis = thin_qr(sketch)[0]

    if method == "randomized":
        small = matmul(adjoint(basis), matrix)
    else:
        # The basis has the range of AΩ, so the formula holds with it, and its core is well
        # conditioned.
        Q, R = thin_qr(matmul(left, basis))
        small = xp.linalg.solve(R, matmul(adjoint(Q), matmul(left, matrix)))
    U, S, Vh = xp.linalg.svd(small, full_matrices=False)
    return SVD(matmul(basis, U[:, :rank]), scale * S[:rank], Vh[:rank])


_compiled_svd = jax.jit(sketched_svd, static_argnames=("method", "rank", "width", "power_steps"))
