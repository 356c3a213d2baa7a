"""Padded matrices and cores that are made tile by tile, against the whole ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhyper as jh
from jaxhyper._adaptive.derivatives.tiles import sample_matrices
from jaxhyper._core.backend import using_numpy, xp
from tests.cases import UNIT
from tests.quick import compile_quickly  # noqa: F401

CAPACITY, TILE = (7, 10), (2, 4)
# An empty matrix comes between others, and one fills the last tiles.
SHAPES = np.array([[3, 5], [0, 0], [7, 10], [1, 1], [0, 0]], np.int32)


def matrices(c, is_reversible):
    def values(k, rows, columns, valid):
        return xp.sin(c * (1 + k + 0.1 * rows + 0.01 * columns))

    def cut(k, strip):
        return strip[:, : CAPACITY[1]]

    return sample_matrices(values, xp.asarray(SHAPES), CAPACITY, TILE, cut, is_reversible)


def test_only_the_tiles_in_use_are_sampled_and_counted():
    k, rows, columns = np.indices((len(SHAPES), *CAPACITY))
    in_use = (rows < SHAPES[k, 0]) & (columns < SHAPES[k, 1])
    angles = (1 + k + 0.1 * rows + 0.01 * columns) * in_use
    with using_numpy():
        results = [matrices(2.0, True)]
    results += [jax.jit(matrices, static_argnums=1)(2.0, flag) for flag in (True, False)]
    for found, _ in results:
        np.testing.assert_allclose(found, np.sin(2 * angles), atol=1e-14)
    # NumPy takes each matrix that is not empty as one tile.
    assert [count for _, count in results] == [3 * 70, *[(2 * 2 + 4 * 3 + 1) * 8] * 2]
    slope = jax.jit(jax.grad(lambda c: (matrices(c, True)[0] * rows).sum()))(2.0)
    np.testing.assert_allclose(slope, (rows * angles * np.cos(2 * angles)).sum())


@pytest.mark.slow
def test_a_compiled_search_fills_every_tile_of_terms_that_it_needs():
    def f(x, y, c):
        return jnp.stack([jnp.sin(c * x + y), x * jnp.cos(3 * y)], axis=-1)

    @jax.jit
    def build(c):
        return jh.approximate(f, UNIT, args=(c,), rtol=1e-9, max_degree=(300, 40), max_rank=8)

    x, y = np.random.default_rng(0).uniform(*UNIT[0], (2, 200))
    width = (UNIT[0][1] - UNIT[0][0]) / 2
    # The last of these reaches the tile that overlaps the one before it.
    for waves, least in ((5, 10), (110, 129), (235, 257)):
        g, info = build(waves / width)
        assert info.converged
        assert info.degree[0] >= least
        np.testing.assert_allclose(g(x, y), f(x, y, waves / width), atol=1e-8)
