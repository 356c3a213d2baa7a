"""The elimination beside LAPACK's complete pivoting, and the signs of noise in pivots."""

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxhyper._adaptive.cross import pivoting
from jaxhyper._core.backend import using_numpy


def matrices(dtype, size=9):
    random = np.random.default_rng(0)
    parts = random.normal(size=(2, 3, size, size)) * 0.3 ** np.arange(size)
    return (parts[0] + 1j * parts[1] if dtype is complex else parts[0]).astype(dtype)


def eliminate(blocks, weights=1.0, threshold=0.0):
    shape = _, count = blocks.shape[:2]
    weights = np.broadcast_to(weights, shape)
    with using_numpy():
        return pivoting.eliminate(blocks.mT.copy(), count, weights, np.full(shape, threshold))


def test_the_pivots_are_those_of_complete_pivoting():
    blocks = matrices(float)
    exact = [np.diag(scipy.linalg.lapack.dgetc2(block)[0]) for block in blocks]
    np.testing.assert_allclose(eliminate(blocks).pivots, exact, rtol=1e-9)


def test_compiled_tiles_that_overlap_subtract_each_cross_once():
    count, size = pivoting.COLUMN_TILE + 18, pivoting.COLUMN_TILE + 32
    block = np.random.default_rng(0).normal(size=(count, count))
    padded, weights = np.pad(block.T, (0, size - count)), (np.arange(size) < count) * 1.0
    found = jax.jit(pivoting.eliminate)(padded[None], count, weights[None], np.zeros((1, count)))
    exact = np.diag(scipy.linalg.lapack.dgetc2(block)[0])
    np.testing.assert_allclose(found.pivots[0], exact, rtol=1e-9)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_inverses_diagonalise_the_pivot_matrix_in_both_regimes(dtype):
    blocks = matrices(dtype)

    def factors(transposed, size):
        weights = np.tile(np.arange(size) < 9, (3, 1)) * 1.0
        found = pivoting.eliminate(transposed, 9, weights, np.zeros((3, 9)))
        return found.places, found.pivots, found.inverses(9, 9)

    with using_numpy():
        eager = factors(blocks.mT.copy(), 9)
    padded = np.pad(blocks.mT, [(0, 0), (0, 23), (0, 23)])
    for found in (eager, jax.device_get(jax.jit(factors, static_argnums=1)(padded, 32))):
        for block, places, pivots, (left, right) in zip(blocks, *found, strict=True):
            product = left @ block[np.ix_(*places)] @ right.T
            np.testing.assert_allclose(product, np.diag(pivots), atol=1e-13)


def test_each_block_stops_at_its_own_rank():
    blocks = np.stack([block[:, :k] @ block[:k] for k, block in enumerate(matrices(float), 1)])
    found = eliminate(blocks, threshold=1e-12)
    assert (found.sizes > 1e-12).sum(axis=1).tolist() == [1, 2, 3]


def test_an_old_pivot_gives_way_only_to_a_far_better_one():
    blocks = np.array([np.diag([1.0, 5]), np.diag([1.0, 20])])
    assert eliminate(blocks, [3.0, 1]).places[:, 0, 0].tolist() == [0, 1]


def test_a_knee_is_told_from_a_slow_fall():
    steps = np.arange(30.0)
    noisy, slow = np.maximum(0.1**steps, 1e-6)[None], 0.8 ** steps[None]
    with using_numpy():
        assert pivoting.is_knee(noisy).argmax() == 6
        assert not pivoting.is_knee(slow).any()
