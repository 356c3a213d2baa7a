"""Grids that take several passes: a guess that misses, and shells that outgrow one pass."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxhyper as jh
from tests import oracle
from tests.cases import UNIT

DEGREE, NUM_NODES = (44, 44), (700, 600)
GRID = {"basis": ["chebyshev"] * 2, "quadrature": ["gauss_chebyshev"] * 2, "num_nodes": NUM_NODES}
NODES = [oracle.rule("gauss_chebyshev", count)[0] for count in NUM_NODES]


def spiked(x, y, height):
    """Smooth, but for a spike at a node that the coarse grid of the guess leaves out."""
    is_spike = (jnp.abs(x - NODES[0][349]) < 1e-9) & (jnp.abs(y - NODES[1][299]) < 1e-9)
    return jnp.cos(3 * x * y) + height * is_spike


def test_a_guess_that_misses_is_followed_by_a_sketch():
    def build(height):
        return jh.cur_hyperinterpolate(
            spiked, UNIT, DEGREE, args=(height,), rtol=1e-8, max_rank=12, **GRID
        )

    for height, passes in [(0.0, 1), (1.0, 3)]:
        A = oracle.coefficients(lambda x, y, h=height: spiked(x, y, h), UNIT, DEGREE, **GRID)
        g, info = build(height)
        assert oracle.distance(g.coefficients(), A) < 1e-8
        assert info.num_samples // np.prod(NUM_NODES) == passes
        padded, inside = jax.jit(build)(height)
        assert (inside.rank, inside.num_samples) == (info.rank, info.num_samples)
        assert oracle.distance(padded.coefficients(), A) < 1e-8


def test_shells_go_on_past_the_first_pass():
    def f(x, y):
        return jnp.cos(25 * x * y) + jnp.sin(25 * x * y)

    g, info = jh.cur_hyperinterpolate(f, UNIT, DEGREE, method="core", rtol=1e-9, **GRID)
    A = oracle.coefficients(f, UNIT, DEGREE, **GRID)
    rows, columns = oracle.shells(A, [np.arange(45)] * 2, "core", (6, 6), 1e-9)
    assert info.rank == rows.sum() > 32
    assert oracle.distance(info.cur.C, A[:, columns]) < 1e-12
    assert oracle.distance(g.coefficients(), A) < 1e-9
