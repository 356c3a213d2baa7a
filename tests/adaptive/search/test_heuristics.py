"""Functions on which the search goes wrong without one of its heuristics, which names the case."""

import jax
import numpy as np
import pytest
import scipy.spatial

import jaxhyper as jh
from jaxhyper._adaptive.drivers import eager
from tests.random_functions import RandomFunction


@pytest.mark.parametrize(
    ("ndim", "seed", "min_samples"),
    [
        pytest.param(10, 7034, None, id="combined moves"),
        pytest.param(5, 7043, 300, id="tightening"),
    ],
)
def test_a_random_function(ndim, seed, min_samples):
    f = RandomFunction(seed, ndim)
    rtol, limits = max(f.rtol, 1e-7), {"max_rank": 14, "max_degree": 256}
    g, info = jh.approximate(f, f.domain, rtol=rtol, min_samples=min_samples, **limits)
    info = jax.device_get(info)
    assert info.converged
    assert f.true_error(g, 300) <= min(3 * rtol, 5 * info.error)


@pytest.mark.parametrize(
    "seed", [pytest.param(12, id="poles"), pytest.param(0, id="rising rounds")]
)
def test_the_centre_of_a_faint_peak_under_a_wave(seed):
    random = np.random.default_rng(seed)
    centre, slopes = random.uniform(-0.8, 0.8, 8), random.normal(size=8)
    height = 10 ** random.uniform(-2.5, -1)

    def f(*x):
        x = np.stack(x, axis=-1)
        return np.cos(x @ slopes) + height / (1 + 6 * np.square(x - centre).sum(axis=-1))

    g, info = jh.approximate(f, [(-1, 1)] * 8, rtol=height / 100)
    assert abs(float(g(*centre)) - f(*centre)) <= min(3 * height / 100, 5 * float(info.error))


@pytest.mark.filterwarnings("ignore::jaxhyper.ConvergenceWarning")
def test_a_search_that_fails_returns_its_best_g_and_not_its_last(monkeypatch):
    def error(seed):
        slopes = np.random.default_rng(seed).normal(size=3)

        def f(*x):
            noise = 1e-5 * np.sin(1e9 * np.square(sum(x) + 4))
            return np.cos(np.stack(x, axis=-1) @ slopes + x[0] * x[2]) + noise

        return float(jh.approximate(f, [(-1, 1)] * 3, rtol=1e-9, min_samples=200)[1].error)

    best = np.array([error(seed) for seed in range(8)])
    monkeypatch.setattr(eager, "_better_of", lambda layout, earlier, last: last)
    last = np.array([error(seed) for seed in range(8)])
    assert (best <= last).all()
    assert (best < last).any()


@pytest.mark.slow
def test_a_compiled_search_tests_at_the_same_bends_when_its_last_tile_is_not_full():
    asked = []

    def f(x, y):
        asked.append(np.column_stack([np.asarray(x), np.asarray(y)]))
        return np.hypot(x - 0.31, y + 0.17) + np.cos(3 * x * y)

    def build(rtol):
        options = {"basis": "piecewise", "max_rank": 12, "max_degree": 511, "min_samples": 500}
        return jh.approximate(f, [(-1, 1)] * 2, rtol=rtol, **options)[1]

    assert build(1e-3).rank > 8
    eager_points = scipy.spatial.KDTree(np.vstack(asked))
    asked.clear()
    jax.block_until_ready(jax.jit(build)(1e-3))
    assert (eager_points.query(np.vstack(asked))[0] > 1e-9).sum() < 5
