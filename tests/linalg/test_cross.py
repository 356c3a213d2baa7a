import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhyper.linalg._cross import cross


@pytest.mark.parametrize("unit", [1.0, 1j])
def test_cross_finds_the_rank_and_interpolates(unit):
    rng = np.random.default_rng(0)
    matrix = (rng.normal(size=(600, 5)) + unit * rng.normal(size=(600, 5))) @ rng.random((5, 20))
    matrix[400:] = 0
    result = jax.jit(cross, static_argnums=1)(matrix, 8, 1e-10, 400)
    assert result.rank == 5
    assert np.abs(result.left).max() <= 1 + 1e-15
    np.testing.assert_allclose(result.left @ result.right, matrix, atol=1e-12)
    np.testing.assert_array_equal(np.triu(result.left[result.rows[:5], :5]), np.eye(5))


def test_cross_reports_what_a_full_buffer_leaves():
    matrix = np.random.default_rng(1).normal(size=(9, 7))
    result = cross(jnp.asarray(matrix), 3)
    np.testing.assert_allclose(result.error, np.abs(matrix - result.left @ result.right).max())


def test_cross_of_zero_is_empty():
    result = cross(jnp.zeros((4, 3)), 2)
    assert result.rank == 0
    assert not result.left.any()
