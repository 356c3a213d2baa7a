import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhyper as jh
from jaxhyper._series.evaluate.host import CALLS_BEFORE_COMPILING
from tests.compiles import compiled_programs
from tests.helpers.series import numpy_values, random_points, random_series, resized

MIXED = ("chebyshev", "fourier", "legendre")
# Under `jit`, a few points are summed term by term, and many are looked up in tables.
FEW, MANY = 7, 1024
PLANE = random_series(MIXED[:2], (61, 71), 3)

call = jax.jit(lambda g, x, outside="nan": g(*x, outside=outside), static_argnames="outside")


def assert_close(actual, expected, eps=2000):
    """Equal to within rounding of the largest entry, with NaN in the same places."""
    assert actual.shape == expected.shape
    scale = np.nanmax(np.abs(expected), initial=0)
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=eps * np.finfo(actual.dtype).eps * scale
    )


@pytest.mark.parametrize(
    "g",
    [
        PLANE,
        random_series(MIXED, (4, 55, 54), 2, (2,), complex),
        random_series(MIXED[::-1], (60, 5, 4), None, (2, 3)),
        random_series(MIXED[1:], (101, 60), 2, (), np.float32),
        random_series(MIXED[1:2], (81,), None, (), np.complex64),
    ],
    ids=["plane", "complex vector", "dense matrix", "float32", "one variable"],
)
def test_sums_and_tables_match_numpy(g):
    few, many = random_points(g, FEW), random_points(g, MANY)
    for values, x in [(call(g, few), few), (g(*many), many)]:
        assert values.dtype == g.dtype
        assert_close(values, numpy_values(g, *x), eps=500)


@pytest.mark.parametrize(
    "arguments",
    [
        (("legendre", "fourier", "spline"), (70, 131, 9), 12, (2,), complex),
        (("chebyshev", "fourier"), (90, 5), None, (), np.float32),
        (("piecewise", "chebyshev"), (12, 80)),
        (("spline", "piecewise", "spline"), (9, 12, 7), None, (2,)),
    ],
    ids=["train", "dense", "pieces", "blocks"],
)
def test_an_eager_call_compiles_nothing_and_a_loop_keeps_its_digits(arguments):
    g = random_series(*arguments)
    x = random_points(g, 2 * MANY)
    expected = numpy_values(g, *x)
    x[0, 7], expected[7] = 9, np.nan
    calls = [x[:, :FEW], x[:, 5].tolist(), jax.device_put(x[:, 1].tolist())]
    with compiled_programs() as names:
        firsts = [g(*each) for each in calls]
        assert_close(g(*x), expected, eps=500)
    assert names == []
    assert_close(np.concatenate([firsts[0], firsts[1:]]), expected[np.r_[:FEW, 5, 1]], eps=500)
    for each, first in zip(calls, firsts, strict=True):
        with jax.transfer_guard_host_to_device("disallow"):
            *_, last = (g(*each) for _ in range(CALLS_BEFORE_COMPILING + 1))
        np.testing.assert_array_equal(last, first, strict=True)


def test_every_way_of_calling_agrees():
    x = random_points(PLANE, 3 * MANY)
    expected = numpy_values(PLANE, *x)
    assert_close(jax.jit(jax.vmap(lambda p: PLANE(*p)))(x.T), expected)
    assert_close(jax.lax.map(lambda p: PLANE(*p), x.T[:FEW]), expected[:FEW])
    assert_close(PLANE(*x[:, 5].tolist()), expected[5])


@pytest.mark.parametrize("g", [PLANE, random_series(MIXED, (4, 5, 3), None, (2,), complex)])
def test_grids_and_broadcasting(g):
    axes = [x[: 3 + k] for k, x in enumerate(random_points(g, FEW))]
    mesh = np.meshgrid(*axes, indexing="ij")
    expected = numpy_values(g, *(each.ravel() for each in mesh))
    expected = expected.reshape(mesh[0].shape + expected.shape[1:])
    assert_close(g(*np.ix_(*axes)), expected)
    axes[0][1], expected[1] = 9.0, np.nan
    assert_close(g.on_grid(*axes), expected)
    assert_close(jax.jit(lambda g, axes: g.on_grid(*axes))(g, axes), expected)


def test_integers_lists_and_no_points():
    assert_close(PLANE([1, 2], 1), numpy_values(PLANE, [1, 2], [1, 1]))
    assert PLANE(np.zeros((0, 4)), 1.0).shape == (0, 4)
    assert PLANE.on_grid([], [1.0]).shape == (0, 1)


def test_rank_zero_is_zero_inside_and_nan_outside():
    g = random_series(MIXED[:2], (1, 1), 0)
    np.testing.assert_array_equal(g([1, 9], 1), [0, np.nan])
    np.testing.assert_array_equal(g.on_grid([1, 9], [1]), [[0], [np.nan]])


@pytest.mark.parametrize(
    ("outside", "count"), [("nan", FEW), ("nan", MANY), ("clamp", MANY), ("extrapolate", MANY)]
)
def test_the_outside_rule(outside, count):
    x, y = random_points(PLANE, count)
    x[:6] = np.nextafter(0.5, 0), np.nextafter(2, 3), 0.499, 2 + 1e-9, np.inf, np.nan
    inside = np.clip(x, 0.5, 2)
    where = {
        "nan": np.where(abs(x - inside) < 1e-15, x, np.nan),
        "clamp": inside,
        "extrapolate": np.where(np.isinf(x), np.nan, x),
    }[outside]
    # The Fourier axis has a period of 3.
    values = PLANE(x, y + 3 * (np.arange(count) % 3 - 1), outside=outside)
    assert_close(values, numpy_values(PLANE, where, y))
    assert np.isnan(PLANE(x, y + np.inf, outside=outside)).all()


def test_a_single_precision_point_at_the_end_is_inside():
    g = jh.from_coefficients([0.0, 1.0], [(0, np.pi)])
    assert float(np.float32(np.pi)) > np.pi
    assert g(np.float32(np.pi)) == 1


def padded(g):
    return resized(g, (512, 256), (128,))


@pytest.mark.slow
def test_padding_is_skipped_and_nothing_else():
    g, x = padded(PLANE), random_points(PLANE, MANY)
    first, second = (np.array(core) for core in g.params)
    first[:, 33:], second[33:], second[:, 33:] = 0, 0, 0
    # The cuts have sizes 33 and 257, and ranks 16 and 32. Try the entries on both sides of each.
    for size, rank in [(32, 15), (33, 0), (0, 16), (256, 31), (257, 0), (0, 32), (512, 127)]:
        for swap in (False, True):
            cores = first.copy(), second.copy()
            cores[0][0, 0 if swap else size, rank] = cores[1][rank, size if swap else 0] = 0.5
            h = g.with_params(jax.device_put(cores))
            assert_close(call(h, x), numpy_values(h, *x), eps=5000)


def test_padding_does_not_overflow_far_outside():
    g = padded(random_series(MIXED[:2], (3, 3), 2))
    x = np.array([[1e3], [0.0]])
    expected = numpy_values(resized(g, (2, 1), (2,)), *x)
    assert_close(call(resized(g, (200, 1), (2,)), x, "extrapolate"), expected)
    assert_close(g(*x, outside="extrapolate"), expected)


@pytest.mark.parametrize(
    "prepare", [lambda g: g, pytest.param(padded, marks=pytest.mark.slow)], ids=["small", "padded"]
)
def test_a_batch_of_approximants(prepare):
    members = [prepare(random_series(MIXED[:2], (61, 71), 3, seed=k)) for k in range(2)]
    members[1] = jax.tree.map(lambda leaf: 1.01 * np.asarray(leaf), members[1])
    batch, x = (
        jax.tree.map(lambda *each: np.stack(each), *members),
        random_points(PLANE, FEW)[:, 2:],
    )
    expected = np.stack([numpy_values(g, *x) for g in members])
    assert_close(jax.vmap(lambda g: g(*x))(batch), expected)
    with pytest.raises(ValueError, match="batch"):
        batch(*x)


def test_a_cached_table_is_never_stale():
    x = random_points(PLANE, 2**15)
    expected, size = np.asarray(PLANE(*x)), len(pickle.dumps(random_series(MIXED[:2], (61, 71), 3)))
    first, second = PLANE.params
    assert_close(PLANE.with_params((2 * first, second))(*x), 2 * expected)
    assert_close(jax.tree.map(lambda leaf: 2 * leaf, PLANE)(*(2 * x)), 4 * expected)
    assert len(pickle.dumps(PLANE)) == size
    assert_close(pickle.loads(pickle.dumps(PLANE))(*x), expected)
    mutable = jax.tree.map(np.array, PLANE)
    assert_close(mutable(*x), expected)
    assert_close(mutable(*x[:, 9].tolist()), expected[9])
    mutable.params[0][:] *= 3
    assert_close(mutable(*x), 3 * expected)
    assert_close(mutable(*x[:, 9].tolist()), 3 * expected[9])


@pytest.mark.slow
def test_a_first_call_inside_jit_caches_no_tracer():
    g, x = random_series(MIXED[:2], (61, 71), 3), random_points(PLANE, FEW)
    with jax.checking_leaks():
        jax.make_jaxpr(g)(*x)
        # With concrete points the result is concrete, even in the body of a jitted function.
        jax.make_jaxpr(lambda: float(g(1.0, 1.0)))()
    assert_close(g(*x), numpy_values(g, *x))


def every_axis(rank, dtype):
    return random_series((*MIXED, "piecewise", "spline"), (5, 7, 4, 8, 6), rank, (2,), dtype)


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "dtype"), [(3, np.float32), (None, np.float64), (2, complex)])
def test_eager_and_jitted_values_agree(rank, dtype):
    g = every_axis(rank, dtype)
    x = random_points(g, FEW)
    x[:, 2] += 0.9 * np.diff(g.domain)[:, 0]

    def results(g, x):
        return g(*x), g(*x, outside="clamp"), g.on_grid(*x[:, 1:3], outside="extrapolate")

    for eager, jitted in zip(results(g, x), jax.jit(results)(g, x), strict=True):
        assert (eager.dtype, eager.sharding) == (jitted.dtype, jitted.sharding)
        assert eager.committed == jitted.committed
        assert_close(eager, jitted)


@pytest.mark.parametrize("rank", [3, None], ids=["train", "dense"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, complex])
def test_few_points_and_modest_grids_compile_nothing(rank, dtype):
    g = every_axis(rank, dtype)
    x = random_points(g, 3000)
    expected = numpy_values(g, *x)
    on_device = [jax.device_put(each) for each in x]
    for outside in ("nan", "clamp", "extrapolate"):
        with compiled_programs() as names:
            results = [
                (g(*on_device, outside=outside), expected),
                (g(*x[:, 5].tolist(), outside=outside), expected[5]),
                (g(*x[:, 0].tolist(), outside=outside), expected[0]),
            ]
            grid = g.on_grid(*x[:, 3:6], outside=outside)
        assert names == []
        for values, wanted in results:
            assert isinstance(values, jax.Array)
            assert values.dtype == grid.dtype == dtype
            assert_close(values, wanted)
        assert_close(np.einsum("iiiiic->ic", grid), expected[3:6])


def test_a_point_gives_the_same_digits_on_every_call():
    g = random_series(MIXED, (40, 31, 20), 3)
    assert len({float(g(0.7, 0.1, 0.2)) for _ in range(500)}) == 1


@pytest.mark.slow
def test_many_points_go_in_slabs_and_chunks():
    x = random_points(PLANE, 100_003)
    kept = np.r_[0:100_003:97, -1]
    for values in (PLANE(*x), call(PLANE, x)):
        assert_close(np.asarray(values)[kept], numpy_values(PLANE, *x[:, kept]))
    huge = jax.ShapeDtypeStruct((10**7,), float)
    assert call.lower(PLANE, (huge, huge)).compile().memory_analysis().temp_size_in_bytes < 2e7
    slopes = jax.jit(jax.grad(lambda params, x: PLANE.with_params(params)(x, x).sum()))
    # The points' own cotangents take 80 MB.
    assert slopes.lower(PLANE.params, huge).compile().memory_analysis().temp_size_in_bytes < 3e8


def test_x64_off():
    with jax.enable_x64(False):
        g = random_series(MIXED[1:], (101, 60), 2, (), np.float32)
        x = random_points(g, MANY)
        values = g(*x.astype(float))
    assert values.dtype == np.float32
    assert_close(values, numpy_values(g, *x), eps=500)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: PLANE(np.ones((5, 2))), r"g\(\*points.T\)"),
        (lambda: PLANE(1j, 1), "Coordinate 0 must be real"),
        (lambda: PLANE(1, "one"), "Coordinate 1 must hold real"),
        (lambda: PLANE(1, [[1], [1, 2]]), "Coordinate 1 must be a real"),
        (lambda: PLANE(np.ones(2), np.ones(3)), "on_grid"),
        (lambda: PLANE(1, 1, outside="wrap"), "`outside`"),
        (lambda: PLANE(*np.ix_(np.ones(10**5), np.ones(10**5))), "memory"),
        (lambda: PLANE.on_grid(np.ones(10**5), np.ones(10**5)), "memory"),
        (lambda: PLANE.on_grid(1.0, jnp.ones(2)), "takes a vector"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_long_series_at_many_points_is_right_at_its_ends(dtype):
    x = np.linspace(-1, 1, 3000, dtype=dtype)
    for size in range(130, 1000, 37):
        series = np.random.default_rng(size).normal(size=size).astype(dtype)
        g = jh.from_coefficients(series, np.array([[-1, 1]], dtype))
        exact = np.polynomial.chebyshev.chebval([-1, 1], series.astype(float))
        tolerance = 500 * np.finfo(dtype).eps * np.abs(series).sum()
        np.testing.assert_allclose(np.asarray(g(x))[[0, -1]], exact, atol=tolerance)
