"""Ways to choose rows and columns of a matrix. None has a derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._core import loops
from jaxhyper._core.arrays import matmul
from jaxhyper._core.compact import get, largest, put
from jaxhyper.linalg._subspace import frozen_svd

Indices = tuple[Array, Array]

# A swap must raise the volume by this factor, so that rounding cannot cause a cycle.
MIN_GAIN = 1.001
# The search for maximal volume settles in a few sweeps, of a few swaps for each index.
MAX_SWEEPS, MAX_SWAPS_PER_INDEX = 10, 10


def _largest_entry(matrix: Array) -> tuple[Array, Array, Array]:
    """Its row, its column and its modulus."""
    row, size = largest(jnp.abs(matrix).max(axis=1))
    return row, largest(get(matrix, row))[0], size


class Cross(NamedTuple):
    """The rows and the columns of the pivots. Only the first `rank` are in use."""

    rows: Array
    columns: Array
    rank: Array


class _Pivot(NamedTuple):
    """The next pivot. With its lines at hand, XLA can update the residual in place."""

    row: Array
    column: Array
    size: Array
    multipliers: Array
    entries: Array


def cross(matrix: Array, capacity: int, tolerance: ArrayLike = 0.0) -> Cross:
    """Gaussian elimination with complete pivoting, until no entry passes `tolerance`."""

    def next_pivot(residual: Array) -> _Pivot:
        i, j, size = _largest_entry(residual)
        # An exact 1 clears the pivot's row, so that it is never taken twice.
        return _Pivot(i, j, size, put(residual[:, j] / residual[i, j], 1, i), residual[i])

    def eliminate(state: tuple[Cross, Array, _Pivot]) -> tuple[Cross, Array, _Pivot]:
        (rows, columns, rank), residual, pivot = state
        residual = residual - jnp.outer(pivot.multipliers, pivot.entries)
        residual = put(residual, jnp.zeros((len(residual), 1)), 0, pivot.column)
        found = Cross(put(rows, pivot.row, rank), put(columns, pivot.column, rank), rank + 1)
        return found, residual, next_pivot(residual)

    matrix = jax.lax.stop_gradient(matrix)
    blank = jnp.zeros(capacity, jnp.int32)
    start = Cross(blank, blank, jnp.int32(0)), matrix, next_pivot(matrix)
    return loops.while_loop(
        lambda state: (state[0].rank < capacity) & (state[2].size > tolerance), eliminate, start
    )[0]


def _distinct(indices: Array, count: Array, size: int) -> Array:
    """Keep the first `count` indices, and fill up with the lowest that are not among them."""
    order = jnp.arange(len(indices))
    priority = jnp.full(size, len(indices)).at[jnp.where(order < count, indices, size)]
    return jnp.argsort(priority.min(order, mode="drop"))[: len(indices)]


def _pivots(matrix: Array, count: int) -> Array:
    """The first pivots of QR with column pivoting."""
    return jax.scipy.linalg.qr(matrix, mode="economic", pivoting=True)[-1][:count]


def by_lu(matrix: Array, rank: int, key: Array | None) -> Indices:
    """The pivots of Gaussian elimination with complete pivoting."""
    found, (m, n) = cross(matrix, rank), matrix.shape
    return _distinct(found.rows, found.rank, m), _distinct(found.columns, found.rank, n)


def by_qr(matrix: Array, rank: int, key: Array | None) -> Indices:
    """Pivoted QR for the columns, then for the rows of those columns."""
    columns = _pivots(matrix, rank)
    return _pivots(matrix[:, columns].T, rank), columns


def by_deim(matrix: Array, rank: int, key: Array | None) -> Indices:
    """Discrete empirical interpolation: LU with partial pivoting of the singular vectors."""
    U, _, Vh = frozen_svd(matrix)
    return jax.lax.linalg.lu(U[:, :rank])[2][:rank], jax.lax.linalg.lu(Vh[:rank].T)[2][:rank]


def _sample(key: Array | None, weights: tuple[Array, Array], count: int) -> Indices:
    assert key is not None
    # The floor lets zero weights be drawn last, when too few others are left.
    rows, columns = (
        jax.random.choice(k, len(p), (count,), replace=False, p=p + jnp.finfo(p.dtype).tiny)
        for k, p in zip(jax.random.split(key), weights, strict=True)
    )
    return rows, columns


def by_leverage(matrix: Array, rank: int, key: Array | None) -> Indices:
    """Sampling without replacement, by the squared row norms of the singular vectors."""
    U, _, Vh = frozen_svd(matrix)
    scores = (jnp.abs(U[:, :rank]) ** 2).sum(axis=1), (jnp.abs(Vh[:rank]) ** 2).sum(axis=0)
    return _sample(key, scores, rank)


def by_uniform(matrix: Array, rank: int, key: Array | None) -> Indices:
    """Uniform sampling without replacement."""
    return _sample(key, (jnp.ones(matrix.shape[0]), jnp.ones(matrix.shape[1])), rank)


def _dominant_rows(tall: Array, rows: Array) -> Array:
    """Swap rows in until none would raise the determinant of `tall[rows]` by `MIN_GAIN`."""
    # An orthonormal basis has the same ratios of volumes, and full rank even if `tall` has not.
    basis = jnp.linalg.qr(tall).Q
    fresh = jax.lax.linalg.lu(basis)[2][: len(rows)].astype(rows.dtype)
    volume, fresh_volume = (jnp.linalg.slogdet(basis[each]).logabsdet for each in (rows, fresh))
    rows = jnp.where(volume >= fresh_volume - jnp.log(MIN_GAIN), rows, fresh)

    def swap(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        rows, ratios, swaps = state
        i, j, _ = _largest_entry(ratios)
        ratios = ratios - jnp.outer(ratios[:, j], ratios[i].at[j].add(-1)) / ratios[i, j]
        return rows.at[j].set(i), ratios, swaps + 1

    def can_gain(state: tuple[Array, Array, int]) -> Array:
        _, ratios, swaps = state
        return (jnp.abs(ratios).max() > MIN_GAIN) & (swaps < MAX_SWAPS_PER_INDEX * len(rows))

    # Entry (i, j) is the factor by which row i, put in place j, multiplies the determinant.
    ratios = jnp.linalg.solve(basis[rows].T, basis.T).T
    return loops.while_loop(can_gain, swap, (rows, ratios, 0))[0]


class _Selection(NamedTuple):
    rows: Array
    columns: Array
    changed: Array
    number: int


def by_maxvol(matrix: Array, rank: int, key: Array | None) -> Indices:
    """Improve the pivots of LU until no swap of one row or one column raises the volume."""

    def sweep(old: _Selection) -> _Selection:
        rows = _dominant_rows(matrix[:, old.columns], old.rows)
        columns = _dominant_rows(matrix[rows].T, old.columns)
        return _Selection(rows, columns, jnp.any(columns != old.columns), old.number + 1)

    start = _Selection(*by_lu(matrix, rank, key), jnp.array(True), 0)
    return loops.while_loop(lambda s: s.changed & (s.number < MAX_SWEEPS), sweep, start)[:2]


def more_rows(tall: Array, rows: Array, count: int) -> Array:
    """Extend `rows` to `count`, each time by the one that most raises the volume of those rows."""
    basis = jnp.linalg.qr(tall).Q

    def add(k: Array, rows: Array) -> Array:
        used = jnp.arange(count) < k
        gains = jnp.linalg.norm(matmul(basis, jnp.linalg.pinv(basis[rows] * used[:, None])), axis=1)
        gains = gains.at[jnp.where(used, rows, len(tall))].set(-1, mode="drop")
        return rows.at[k].set(jnp.argmax(gains).astype(rows.dtype))

    return loops.fori_loop(len(rows), count, add, jnp.pad(rows, (0, count - len(rows))))


SELECTIONS: dict[str, Callable[[Array, int, Array | None], Indices]] = {
    "maxvol": by_maxvol,
    "qr": by_qr,
    "lu": by_lu,
    "deim": by_deim,
    "leverage": by_leverage,
    "uniform": by_uniform,
}
RANDOM_SELECTIONS = ("leverage", "uniform")
