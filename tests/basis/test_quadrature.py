"""The rules, and the projections by matrix, by FFT and by non-uniform FFT."""

import jax
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

from jaxhyper._basis import check_bases
from jaxhyper._basis.quadrature import MAX_MATRIX_SIZE, RULES, Projection, exact_count, rule
from jaxhyper._core.backend import using_numpy
from tests import oracle
from tests.quick import compile_quickly  # noqa: F401


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("count", [1, 2, 3, 8, 41, 100])
def test_rules_match_numpy(name, count):
    assert_allclose(rule(name, count), oracle.rule(name, count), rtol=0, atol=1e-14)


def test_gauss_legendre_with_20000_nodes():
    count = 20_000
    t, weights = rule("gauss_legendre", count)
    assert (np.diff(t) > 0).all()
    some = t[np.r_[:30, 30:count:97]]
    value, before = (scipy.special.eval_legendre(n, some) for n in (count, count - 1))
    newton_steps = value * (1 - some**2) / (count * (before - some * value))
    assert np.abs(newton_steps).max() < 1e-15
    for wave in (1.0, 1000.0, 1.9 * count):
        assert weights @ np.cos(wave * t) == pytest.approx(np.sin(wave) / wave, abs=2e-13)


@pytest.mark.parametrize(("name", "quadrature"), oracle.PAIRS)
@pytest.mark.parametrize("degree", [0, 1, 7, 40])
def test_default_count_is_exact(name, quadrature, degree):
    count = exact_count(check_bases(name, 1)[0], quadrature, degree)
    t, matrix = oracle.transform(name, quadrature, degree, count)
    assert_allclose(matrix @ oracle.vandermonde(name, degree, t), np.eye(len(matrix)), atol=1e-11)


@pytest.mark.parametrize(("name", "quadrature"), oracle.PAIRS)
def test_fast_projection_and_its_transpose_match_the_matrix(name, quadrature):
    (basis,), degree, count = check_bases(name, 1), 230, 171  # It aliases, as the paper's does.
    project = Projection(basis, quadrature, count, degree)
    assert project.size * count > MAX_MATRIX_SIZE
    rng = np.random.default_rng(0)
    samples, mix = rng.normal(size=(count, 2)), rng.normal(size=(project.size, 3))

    @jax.jit
    def both(samples, mix):
        return project(samples), basis.to_public(project(samples)), project.transpose(mix)

    inner, public, weights = map(np.asarray, both(samples, mix))
    matrix = oracle.transform(name, quadrature, degree, count)[1]
    assert oracle.distance(public, matrix @ samples) < 1e-11
    with using_numpy():
        assert oracle.distance(project(samples), inner) < 1e-12
    assert oracle.distance(weights.T @ samples, mix.T @ inner) < 1e-12
