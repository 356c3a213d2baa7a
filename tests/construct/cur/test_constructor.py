"""The contracts of `cur_hyperinterpolate`: jit, faults, any f, float32 and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import jaxhyper as jh
from tests.cases import UNIT


def f(x, y, scale, c):
    return scale * jnp.log(c + x * y)


def build(scale, c):
    return jh.cur_hyperinterpolate(f, UNIT, 30, args=(scale, c), rtol=1e-9, max_rank=12)


def test_the_same_inside_jit_and_scan():
    scales, shifts = np.array([1.0, 1.0, 1.0]), np.array([3.0, 1.01, 0.5])
    g, info = jax.jit(lambda *p: jax.lax.map(lambda p: build(*p), p))(scales, shifts)
    assert info.status.tolist() == [0, jh.Status.MAX_RANK, jh.Status.NOT_FINITE]
    eager, alone = build(1.0, 3.0)
    left, right = map(np.asarray, g.params)
    assert_allclose(left[0, 0] @ right[0], eager.coefficients(), atol=1e-13)
    assert (info.rank[0], info.num_samples[0]) == (alone.rank, alone.num_samples)
    assert eager.rank == alone.rank < g.params[0].shape[-1]
    assert np.isnan(right[2]).all()


def test_a_low_max_rank_warns():
    with pytest.warns(jh.ConvergenceWarning, match="MAX_RANK"):
        assert build(1.0, 1.01)[1].rank == 12


def test_nan_names_the_point():
    with pytest.raises(ValueError, match=r"`f` is not finite .* at the point \(-0.99\d+, 0.5\d+\)"):
        build(1.0, 0.5)


@pytest.mark.parametrize("scale", [0.0, 1e-200, 1e200])
def test_any_scale(scale):
    (g, info), (unit, unit_info) = build(scale, 3.0), build(1.0, 3.0)
    assert info.rank == (unit_info.rank if scale else 0)
    assert_allclose(g.coefficients(), scale * unit.coefficients(), rtol=0, atol=1e-9 * scale)


def test_numpy_function_in_float32():
    calls = []

    def bessel(x, y):
        values = scipy.special.j0(x + y)
        calls.append(np.size(values))
        return values

    with jax.enable_x64(False):
        g, info = jh.cur_hyperinterpolate(bessel, UNIT, 10, method="core")
        assert (g.dtype, bool(info.converged)) == (np.float32, True)
        assert info.num_samples == sum(calls)
        value = np.polynomial.chebyshev.chebval2d(0.3, 0.6, np.asarray(g.coefficients()))
    assert value == pytest.approx(scipy.special.j0(0.9), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("domain", [(0, 1)] * 3),
        ("method", "svd"),
        ("core", "worst"),
        ("block_size", 0),
        ("max_rank", 0),
        ("rtol", -1.0),
        ("indices", [0, 1, 2]),
        ("indices", ([], [0])),
        ("indices", ([0.5], [0])),
        ("indices", ([0], [5])),
        ("indices", ([-1], [0])),
        ("indices", ([1, 1], [0])),
    ],
)
def test_bad_input_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        jh.cur_hyperinterpolate(**{"f": jnp.add, "domain": UNIT, "degree": 4, name: value})
