import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhyper as jh
from jaxhyper._hyperinterpolation.grids import count_samples
from tests import oracle


def test_degree_for():
    assert jh.degree_for(1e-7, 2) == 3163
    assert jh.degree_for(1e-6, 3) == 100
    assert jh.degree_for(1e-2, 1, seminorm=3, constant=2) == 600


@pytest.mark.parametrize(
    ("name", "value"),
    [("epsilon", 0), ("epsilon", np.nan), ("smoothness", 1e-9), ("seminorm", -1), ("constant", "")],
)
def test_degree_for_names_a_bad_argument(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        jh.degree_for(**{"epsilon": 1e-7, "smoothness": 2, name: value})


def test_nodes_are_mapped_to_each_axis():
    x, y = jh.nodes([(1, 3), (-8, 0)], (5, 4), quadrature=("clenshaw_curtis", "gauss_legendre"))
    assert_allclose(x, 2 + oracle.rule("clenshaw_curtis", 5)[0])
    assert_allclose(y, 4 * oracle.rule("gauss_legendre", 4)[0] - 4)


@pytest.mark.parametrize(
    ("name", "value"), [("num_nodes", 0), ("num_nodes", 10**12), ("quadrature", "simpson")]
)
def test_nodes_names_a_bad_argument(name, value):
    with pytest.raises(ValueError, match=name):
        jh.nodes([(0, 1)], **{"num_nodes": 3, "quadrature": "trapezoid", name: value})


def test_a_count_of_samples_never_wraps_round():
    assert count_samples(10, 3, 4) == 34
    assert count_samples(2**62, 3, 4) == 2**63 - 1
