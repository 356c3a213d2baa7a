import jax
import numpy as np
import pytest

from jaxhyper.linalg import _select
from tests.quick import compile_quickly  # noqa: F401

cross = jax.jit(_select.cross, static_argnums=1)


@pytest.mark.parametrize("unit", [1.0, 1j])
def test_cross_finds_the_rank_and_pivots_that_give_the_matrix(unit):
    rng = np.random.default_rng(0)
    matrix = (rng.normal(size=(60, 5)) + unit * rng.normal(size=(60, 5))) @ rng.random((5, 20))
    found = cross(matrix, 8, 1e-10)
    assert found.rank == 5
    rows, columns = np.asarray(found[:2])[:, :5]
    assert abs(matrix).argmax() == 20 * rows[0] + columns[0]
    product = matrix[:, columns] @ np.linalg.solve(matrix[rows][:, columns], matrix[rows])
    np.testing.assert_allclose(product, matrix, atol=1e-12)


def test_cross_takes_no_line_twice_and_stops_at_zero():
    found = cross(np.random.default_rng(1).normal(size=(9, 7)), 8)
    assert found.rank == len(set(found.rows.tolist()[:7])) == 7
    assert sorted(found.columns.tolist()[:7]) == list(range(7))
    assert cross(np.zeros((9, 7)), 8).rank == 0
