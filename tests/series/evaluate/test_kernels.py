"""Each kernel against NumPy, whichever the cost model would choose, and the tables that g keeps."""

import gc
import weakref

import jax
import numpy as np
import pytest

import jaxhyper as jh
from jaxhyper._core.backend import to_numpy, using_numpy
from jaxhyper._series.evaluate import nufft, patches, programs, tables
from jaxhyper._series.evaluate.broadcast import NUMPY_POINTS, by_kernel
from jaxhyper._series.evaluate.cost import (
    LANES,
    MAX_PATCH_BYTES,
    ONCE,
    SUMS,
    UNROLLED_POINTS,
    Kernel,
    Reading,
    Way,
)
from jaxhyper._series.evaluate.decay import Profile
from tests.compiles import compiled_programs
from tests.helpers.series import numpy_values, random_points, random_series
from tests.quick import compile_quickly  # noqa: F401
from tests.series.evaluate.test_values import assert_close, call

C, F, L = "chebyshev", "fourier", "legendre"
# Code that closes over g may get any kernel from this many points on, in up to four variables.
COUNT = UNROLLED_POINTS * 4**2
MANY = int(ONCE.patch_points)
slow = pytest.mark.slow


def kernel_of(series, ways):
    """A letter for each axis: Sums, a Window of pieces, Oversampled or Patches.

    In lower case, one table serves all the axes. Few taps, "F", need the series's spectrum.
    """
    readings = []
    spectra = Profile.measure(series).spectra
    for letter, axis, spectrum in zip(ways.upper(), series.axes, spectra, strict=True):
        if letter == "P":
            cells, terms = patches.layouts(axis.basis, *spectrum, np.finfo(series.dtype).eps)[-1]
            readings.append(Reading(Way.PATCHES, terms + -terms % LANES * ways.islower(), cells))
        elif letter == "F":
            cells, taps = nufft.layouts(axis.basis, axis.degree, series.dtype, spectrum.sizes)[1]
            readings.append(Reading(Way.OVERSAMPLED, taps, cells))
        elif letter == "O":
            cells, taps = nufft.layout(axis.basis, axis.degree, series.dtype)
            readings.append(Reading(Way.OVERSAMPLED, taps, cells))
        else:
            readings.append(Reading(Way.PIECES, axis.degree + 1) if letter == "W" else SUMS)
    return Kernel(tuple(readings), series.ranks, is_joint=ways.islower())


KERNELS = [
    ("P", ([L], [40])),
    ("PP", ([C, F], [30, 21], 2)),
    ("PP", ([F, L], [9, 12], 7, (), np.float32)),
    ("OO", ([F, L], [9, 12], 15)),
    ("pp", ([C, F], [9, 7], None, (), complex)),
    ("pp", ([C, L], [14, 12], 60, (2,))),
    ("oo", ([C, F], [14, 11], 60)),
    ("ff", ([L, C], [14, 11], 9, (), complex)),
    ("oo", ([F, L], [5, 12], None, (2,), np.complex64)),
    ("ooo", ([C, F, L], [3, 5, 4], None, (), np.float32)),
    ("POP", ([C, F, L], [20, 15, 9], 3, (2,), np.complex64)),
    ("PPPP", ([C] * 4, [30, 2, 20, 9], 6)),
    ("PS", ([C, C], [400, 5], None, (3,))),
    ("OP", ([C, C], [900, 3], 1)),
    ("SSSS", ([C, L, F, C], [4, 5, 3, 14], None, (2,))),
    ("ww", (["spline", "piecewise"], [30, 12], None, (2,))),
    ("WP", (["spline", C], [30, 12], 5)),
    ("PWW", ([C, "piecewise", "spline"], [3, 12, 9], 2)),
    ("SS", ([C, "spline"], [5, 9])),
]


@pytest.mark.parametrize("regime", ["numpy", pytest.param("compiled", marks=slow)])
@pytest.mark.parametrize(("ways", "arguments"), KERNELS, ids=[ways for ways, _ in KERNELS])
def test_each_kernel_matches_numpy(ways, arguments, regime):
    g = random_series(*arguments)
    series, kernel = g._series, kernel_of(g._series, ways)
    x = random_points(g, UNROLLED_POINTS)
    wanted = numpy_values(g, *x)
    x[-1, 2:4], wanted[2:4] = (np.nan, np.inf), np.nan

    def evaluate(series, made, x):
        return by_kernel(kernel, series, made, list(x), "nan")

    inputs = series, tables.make_tables(kernel, (1,) * g.ndim, series), x
    if regime == "numpy":
        with using_numpy():
            values = evaluate(*to_numpy(inputs))
    else:
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            values = jax.jit(evaluate)(*inputs)
    assert values.dtype == g.dtype
    assert_close(values, wanted, eps=500)


@pytest.mark.parametrize(
    "arguments",
    [
        ([C, F], [30, 21], 2),
        ([C, L], [14, 12], 60),
        pytest.param(([C, C], [400, 5], None, (3,)), marks=slow),
        pytest.param((["spline", "piecewise"], [30, 12], None, (2,)), marks=slow),
    ],
    ids=["low rank", "high rank", "dense", "pieces"],
)
def test_the_chosen_kernel_matches_numpy(arguments):
    g = random_series(*arguments)
    x = random_points(g, COUNT)
    assert_close(jax.jit(lambda x: g(*x))(x), numpy_values(g, *x), eps=500)


def test_patches_follow_the_decay_of_each_entry_of_a_value():
    """A tiny entry needs more terms than the large one, and the ranks' scales mislead."""
    k = np.arange(40)[:, None]
    first = np.hstack([1e60 * 0.01**k, 1e-60 * 0.8**k])[None]
    second = np.zeros((2, 2, 2))
    second[0, :, 0], second[1, :, 1] = 1e60, 1e-60
    g = jh.CURApproximant(*jax.device_put(((first, second), np.array([[-1.0, 1]] * 2))), (C, C))
    x, kernel = random_points(g, COUNT), kernel_of(g._series, "PP")
    with using_numpy():
        series = to_numpy(g._series)
        results = by_kernel(kernel, series, tables.make_tables(kernel, (1, 1), series), x, "nan")
    for values, expected in zip(results.T, numpy_values(g, *x).T, strict=True):
        assert_close(values, expected, eps=30)


def test_nan_coefficients_give_nan():
    g = random_series([C], [40])
    g = g.with_params(jax.device_put(np.r_[np.asarray(g.params)[:-1], np.nan]))
    (x,) = random_points(g, COUNT)
    assert np.isnan([jax.jit(g)(x), g(x)]).all()
    assert np.isnan(g(1.0))


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)])
def test_tables_keep_the_derivatives_up_to_the_ends(dtype):
    g = random_series([C], [30], dtype=dtype)
    (x,) = random_points(g, COUNT)
    exact = np.polynomial.Chebyshev(np.asarray(g.params, float), np.asarray(g.domain[0], float))
    both = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(g))))(x)
    for order, values in enumerate(both, 1):
        assert_close(values, exact.deriv(order)(x.astype(float)), eps=200)


@slow
@pytest.mark.parametrize("rank", [2, 60])
def test_many_points_of_a_traced_series_and_its_slopes(rank):
    g = random_series([C, F], [30, 21], rank)
    x = random_points(g, MANY)
    values, slopes = jax.jit(lambda g, x: jax.jvp(lambda x: g(*x), [x], [x * 0 + 1]))(g, x)
    assert_close(values, numpy_values(g, *x), eps=500)
    assert_close(slopes, numpy_values(g.diff(0), *x) + numpy_values(g.diff(1), *x), eps=500)


def test_tables_follow_the_outside_rule():
    g = random_series([C, F], [30, 21], 2)
    x, y = random_points(g, COUNT) + np.array([[0.01], [3.0]]) * (np.arange(COUNT) % 3 - 1)
    both = jax.jit(lambda x, y: [g(x, y, outside=rule) for rule in ("clamp", "extrapolate")])
    for values, at in zip(both(x, y), (np.clip(x, 0.5, 2), x), strict=True):
        assert_close(values, numpy_values(g, at, y))


def live_bytes():
    gc.collect()
    return sum(array.nbytes for array in jax.live_arrays())


def test_only_many_points_get_tables_and_these_go_with_their_approximant():
    g = random_series([C], [120])
    (x,) = random_points(g, MANY)
    before = live_bytes()
    g(1.0), g(x[:NUMPY_POINTS]), g.on_grid(x[:100])
    assert live_bytes() == before
    g(x)
    assert before + g.params.nbytes < live_bytes() < before + MAX_PATCH_BYTES
    del g
    assert live_bytes() < before


def test_a_store_drops_its_oldest_tables(monkeypatch):
    monkeypatch.setattr(tables, "MAX_KEPT_BYTES", 2000)
    store = tables.table_store(random_series([C], [3])._series, ONCE)
    kept = [weakref.ref(store.keep(key, lambda: np.zeros(100))) for key in range(3)]
    assert [each() is not None for each in kept] == [False, True, True]


def test_similar_series_and_later_shapes_share_a_program(monkeypatch):
    monkeypatch.setattr(programs, "OWN_PROGRAMS", 0)
    g = random_series([C], [120], dtype=np.float32)
    longer = jh.from_coefficients(np.pad(g.params, (0, 1)), g.domain)
    (x,) = random_points(g, 20_003)
    g(x[:20_000])
    with compiled_programs() as names:
        results = g(x), longer(x)
    assert names == []
    for values in results:
        assert_close(values, numpy_values(g, x))


@slow
def test_a_huge_broadcast_goes_in_blocks(monkeypatch):
    monkeypatch.setattr(programs, "MAX_COPIED", 12_000)
    g = random_series([C, C], [3, 2], None, (2,))
    x, y = random_points(g, 7000)
    expected = numpy_values(g, np.repeat(x, 3), np.tile(y[:3], 7000)).reshape(7000, 3, 2)
    assert_close(g(x[:, None], y[:3]), expected)


@pytest.mark.parametrize(
    "arguments",
    [([C], [100]), ([C, C], [60, 60], 60), ([C] * 3, [50] * 3, 11)],
    ids=["1", "2", "3"],
)
@slow
def test_ten_million_points_need_little_working_memory(arguments):
    g = random_series(*arguments)
    huge = [jax.ShapeDtypeStruct((10**7,), float)] * g.ndim
    for lowered in (jax.jit(g).lower(*huge), call.lower(g, huge)):
        work = lowered.compile().memory_analysis().temp_size_in_bytes
        assert work < 2e7 + 3 * MAX_PATCH_BYTES
