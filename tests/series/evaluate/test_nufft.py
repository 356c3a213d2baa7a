import jax
import numpy as np
import pytest

from jaxhyper._basis import BASES
from jaxhyper._core.backend import using_numpy
from jaxhyper._series.evaluate.nufft import layout, layouts, locate, tabulate, weights_at
from tests.helpers.series import numpy_rows

SIZE = 129
NEAR_ENDS = 1 - np.logspace(-8, 0, 50)
POINTS = np.r_[-1, 0, 0.5, 1, NEAR_ENDS, -NEAR_ENDS, np.random.default_rng(0).uniform(-1, 1, 300)]
LOCATE = jax.jit(locate, static_argnums=(0, 1))


def errors_of(name, cells, taps, coefficients):
    """The largest error of each series, when it is read from a table."""
    basis, t = BASES[name], POINTS.astype(coefficients.dtype)
    first, z = jax.device_get(LOCATE(basis.fast, cells, t))
    with using_numpy():
        table, weights = tabulate(basis, cells, taps, coefficients), weights_at(taps, z)
    values = sum(weight[:, None] * table[first + j] for j, weight in enumerate(weights.T))
    return abs(values - numpy_rows(name, t.astype(float), SIZE) @ coefficients).max(axis=0)


def rounding(dtype):
    """Rounding an angle moves the wave of degree k by about k eps."""
    return 5 * np.finfo(dtype).eps * (4 + np.arange(SIZE))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", BASES)
def test_each_function_is_as_exact_as_its_point(name, dtype):
    basis = BASES[name]
    choices = layouts(basis, basis.degree(SIZE), dtype, None)
    assert layout(basis, basis.degree(SIZE), dtype) == min(choices)
    for cells, taps in choices:
        assert (errors_of(name, cells, taps, np.eye(SIZE, dtype=dtype)) < rounding(dtype)).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["chebyshev", "fourier"])
def test_a_series_that_decays_gets_smaller_tables_that_are_as_exact(name, dtype):
    basis, k = BASES[name], np.arange(SIZE)
    signs = np.c_[np.ones(SIZE), np.random.default_rng(1).choice([-1, 1], (SIZE, 5))]
    for_any = {taps: cells for cells, taps in layouts(basis, basis.degree(SIZE), dtype, None)}
    for sizes in (0.8**k, np.exp(-((k / 25) ** 2)), (1.0 + k) ** -4, 0.5**k + 1e-4 * (k == 120)):
        for cells, taps in layouts(basis, basis.degree(SIZE), dtype, sizes):
            assert cells < for_any[taps]
            errors = errors_of(name, cells, taps, (sizes[:, None] * signs).astype(dtype))
            assert errors.max() < rounding(dtype) @ sizes
