"""Zeros in one, two and three variables, and their derivatives."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import chebyshev, legendre
from numpy.testing import assert_allclose
from scipy import special
from scipy.interpolate import BSpline, PPoly

import jaxhyper as jh
from jaxhyper._approximant.train import from_cores
from tests.compiles import compiled_programs
from tests.helpers.series import interpolant, numpy_values, random_series, resized
from tests.quick import compile_quickly, optimising  # noqa: F401

LINE, SQUARE = [(-1, 1)], [(-1, 1), (-1, 1)]


def with_zeros(*zeros):
    return jh.from_coefficients(chebyshev.chebfromroots(zeros), LINE)


def pieces(breaks, *series):
    core = np.array([np.pad(each, (0, 4 - len(each))) for each in series], float).reshape(1, -1)
    breaks = jnp.asarray(breaks, float)
    return from_cores([jnp.asarray(core)], breaks[None, :: len(series)], ["piecewise"], [breaks])


def assert_same_points(found, expected, atol):
    expected = np.array(expected, float)
    assert found.shape == expected.shape
    assert np.abs(np.asarray(found)[:, None] - expected).max(2).min(0).max() < atol
    assert np.array_equal(np.lexsort(np.asarray(found).T[::-1]), np.arange(len(found)))


def test_300_zeros_of_a_bessel_function():
    g = interpolant(special.j1, [(0, 944)], 600)
    assert_allclose(g.roots(), np.r_[0, special.jn_zeros(1, 300)], rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("basis", "find"), [("chebyshev", chebyshev.chebroots), ("legendre", legendre.legroots)]
)
def test_random_series_against_numpy(basis, find):
    random = np.random.default_rng(0)
    for degree in [*random.integers(1, 17, 60), *random.integers(97, 129, 20)]:
        series = random.normal(size=degree + 1) * 10.0 ** random.integers(-200, 200)
        zeros = find(series)
        zeros = np.sort(zeros[(zeros.imag == 0) & (abs(zeros) <= 1)].real)
        g = jh.from_coefficients(series, [(3, 7)], basis=basis)
        assert_allclose(g.roots(), 5 + 2 * zeros, rtol=0, atol=1e-10)


def test_random_fourier_series_against_numpy():
    for seed in range(20):
        g = random_series(["fourier"], [25], seed=seed)
        z = np.roots(np.asarray(g.coefficients())[::-1])
        angles = np.sort(np.angle(z[abs(abs(z) - 1) < 1e-9]))
        assert_allclose(g.roots(), 1.25 + 0.75 * angles / np.pi, rtol=0, atol=1e-12)


def test_a_spline_against_scipy():
    g = random_series(["spline"], [30], seed=3)
    spline = BSpline(np.pad(g.breaks[0], 3, "edge"), np.asarray(g.params), 3)
    expected = PPoly.from_spline(spline).roots(extrapolate=False)
    assert len(expected) > 5
    assert_allclose(g.roots(), np.unique(expected), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("zeros", "expected", "atol"),
    [
        ((-1, 0, 1), (-1, 0, 1), 1e-15),
        ((-1, -1, 0.3, 0.3, 0.7, 1, 1), (-1, 0.3, 0.7, 1), 1e-13),
        ((0.3, 0.30001), (0.3, 0.30001), 1e-10),
        ((0.2, 0.2, 0.2, -1, -1, -1), (-1, 0.2), 1e-4),
        ((0.1,) * 8, (0.1,), 1e-2),
        ((1 + 1e-8, -2), (), 0),
        ((), (), 0),
    ],
)
def test_ends_and_multiple_zeros(zeros, expected, atol):
    assert_allclose(with_zeros(*zeros).roots(), expected, rtol=0, atol=atol)


def test_a_near_miss_is_no_zero_but_rounding_is():
    assert (with_zeros(0.3, 0.3) + 1e-11).roots().shape == (0,)
    for error in (-1e-13, 1e-13):
        assert_allclose((with_zeros(0.3, 0.3) + error).roots(), [0.3], rtol=1e-13)


@pytest.mark.slow
def test_a_dip_near_the_tolerance_gives_one_zero_or_two_that_differ():
    for depth in np.geomspace(1e-13, 3e-12, 25):
        found = np.asarray((with_zeros(0.3, 0.3) - depth).roots())
        expected = [0.3] if len(found) == 1 else [0.3 - depth**0.5, 0.3 + depth**0.5]
        assert_allclose(found, expected, rtol=0, atol=1e-9)
    assert len(found) == 2


def test_a_simple_zero_beside_a_triple_one():
    g = interpolant(lambda x: (x - 0.5) ** 3 * (x - 0.502) * (x - 1), [(0, 1.5)], 5)
    assert_allclose(g.roots(), [0.5, 0.502, 1], rtol=0, atol=3e-4)


def test_a_shallow_zero_is_where_g_changes_sign():
    g = interpolant(lambda r: r**12 + 2 * r**6 - r**2 - 1, [(0, 10)], 12)
    assert_allclose(g.roots(), [0.94212852], rtol=0, atol=1e-4)


def test_a_critical_point_on_axes_of_unlike_units():
    def f(farads, ohms):
        return np.cos((farads - 3e-12) * 2e11) * np.cos((ohms - 400) / 800)

    g = interpolant(f, [(0, 8e-12), (0, 1000)], 16)
    assert_allclose(g.gradient().roots(), [(3e-12, 400)], rtol=1e-12)


def test_the_ends_of_a_period_are_one_point():
    for f, expected in ((np.sin, [0, np.pi]), (lambda x: 1 - np.cos(x), [0])):
        g = interpolant(f, [(0, 2 * np.pi)], 12, "fourier")
        assert_allclose(g.roots(), expected, rtol=0, atol=1e-14)


def test_breaks():
    assert_allclose(pieces([0, 0.3, 1], [1, -1], [2, 2]).roots(), [0.3], rtol=1e-15)  # a kink
    assert pieces([0, 0.3, 1], [-1], [1]).roots().shape == (0,)  # a jump across zero
    sawtooth = pieces([0, 0.3, 1], [-1, 1], [1])
    assert abs(sawtooth(sawtooth.roots())) < 1e-14
    assert_allclose(pieces([0, 1e-30, 1], [0.5, 1], [1]).roots(), [2.5e-31], rtol=1e-14)


def turned(x, y):
    u, v = 0.8 * x + 0.6 * y, 0.8 * y - 0.6 * x
    return np.stack([np.sin(16 * u), np.sin(16 * v) * np.exp(x)], -1)


def test_a_hundred_common_zeros():
    lattice = np.array(list(itertools.product(range(-9, 10), repeat=2))) * np.pi / 16
    lattice = lattice @ [[0.8, 0.6], [-0.6, 0.8]]
    expected = lattice[abs(lattice).max(1) <= 1]
    assert len(expected) > 100
    assert_same_points(interpolant(turned, SQUARE, 48).roots(), expected, 1e-13)


@pytest.mark.parametrize(
    ("system", "expected", "atol"),
    [
        (lambda x, y: (y - x**2, y), [(0, 0)], 1e-12),
        (lambda x, y: (x**2 + y**2 - 1, (x + y - 2**0.5) * (2 + x)), [(0.5**0.5,) * 2], 1e-12),
        (lambda x, y: ((x + y / 9) ** 2, x + y / 7), [(0, 0)], 1e-9),
        (lambda x, y: (x * y, x**2 - y**2), [(0, 0)], 1e-12),
        (lambda x, y: (y - x**2 + 1e-9, y), [(-(1e-9**0.5), 0), (1e-9**0.5, 0)], 1e-10),
        (lambda x, y: ((x + y) ** 3, x - y + x * y), [(0, 0)], 1e-4),
        (lambda x, y: (x**2 - 1, y**2 - 1), [(-1, -1), (-1, 1), (1, -1), (1, 1)], 1e-14),
    ],
)
def test_tangencies_and_corners(system, expected, atol):
    g = interpolant(lambda x, y: np.stack(system(x, y), -1), SQUARE, 4)
    assert_same_points(g.roots(), expected, atol)


def test_every_critical_point_on_a_torus():
    g = interpolant(lambda x, y: np.cos(9 * x) + np.cos(8 * y), [(0, 2 * np.pi)] * 2, 9, "fourier")
    expected = list(itertools.product(np.arange(18) * np.pi / 9, np.arange(16) * np.pi / 8))
    assert_allclose(g.compress().gradient().roots(), expected, rtol=0, atol=1e-13)


def test_three_variables():
    def system(x, y, z):
        return np.stack([np.sin(7 * x + z), np.sin(7 * y - x), np.sin(7 * z + y)], -1)

    lattice = np.array(list(itertools.product(range(-3, 4), repeat=3))) * np.pi
    lattice = lattice @ np.linalg.inv([[7, -1, 0], [0, 7, 1], [1, 0, 7]])
    expected = lattice[abs(lattice).max(1) <= 1]
    assert len(expected) == 99
    g = interpolant(system, LINE * 3, 30).compress()
    assert_same_points(g.roots(), expected, 1e-13)


def test_pieces_in_two_variables_against_newton_from_many_starts():
    g = random_series(["piecewise", "spline"], [12, 9], rank=4, value_shape=(2,))
    box = np.asarray(g.domain).T
    x = np.random.default_rng(0).uniform(*box, (1000, 2))
    for _ in range(20):
        values = numpy_values(g, *x.T)
        slopes = [(numpy_values(g, *(x + step).T) - values) / 1e-7 for step in 1e-7 * np.eye(2)]
        x = np.clip(x - np.linalg.solve(np.stack(slopes, -1), values[..., None])[..., 0], *box)
    expected = np.unique(x[abs(numpy_values(g, *x.T)).max(1) < 1e-13].round(7), axis=0)
    assert len(expected) > 1
    assert_same_points(g.roots(), expected, 1e-7)


@pytest.mark.parametrize(
    "make",
    [
        lambda: 0 * with_zeros(0.5),
        lambda: pieces([0, 0.002, 1], [0], [1, 1]),
        lambda: interpolant(lambda x: x * np.exp(-(x**2)), [(-9, 9)], 128),
        lambda: interpolant(lambda x, y: np.stack([x - y, 2 * (x - y)], -1), SQUARE, 4),
        lambda: interpolant(lambda x, y: (x**2 + y**2 - 0.5) ** 2, SQUARE, 4).gradient(),
        lambda: interpolant(lambda x, y: x**2 + 0 * y, SQUARE, 4).gradient(),
    ],
)
def test_zeros_that_are_not_isolated(make):
    with pytest.raises(ValueError, match="not isolated"):
        make().roots()


def test_an_eager_call_compiles_nothing_and_changes_nothing():
    g = random_series(["legendre", "spline"], [7, 8], rank=3, value_shape=(2,), dtype=np.float32)
    before = jax.tree.map(np.array, g)
    with compiled_programs() as names:
        found = g.roots(), g[0].level_curves(), g[0].gradient().roots(), g.minimize()
    assert names == []
    assert isinstance(found[0], jax.Array)
    assert found[0].dtype == np.float32
    jax.tree.map(np.testing.assert_array_equal, g, before)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("bases", "sizes", "rank", "dtype"),
    [
        (["fourier"], [21], None, np.float32),
        slow(["fourier", "piecewise"], [9, 12], 20, np.float64),
        slow(["legendre", "spline", "chebyshev"], [9, 8, 7], None, np.float64),
        slow(["chebyshev", "spline", "piecewise"], [9, 8, 8], 3, np.float32),
    ],
)
def test_eager_and_jitted_zeros_agree(bases, sizes, rank, dtype):
    g = random_series(bases, sizes, rank, (len(bases),), dtype, seed=1)
    eager = g.roots(size=80)
    with optimising(len(bases) == 2):
        jitted = jax.jit(lambda g: g.roots(size=80))(g)
    assert np.isfinite(np.asarray(eager)[0]).all()
    assert eager.dtype == jitted.dtype == dtype
    assert_allclose(eager, jitted, rtol=0, atol=2000 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_size_that_is_too_small_is_never_silent():
    g = with_zeros(-0.5, 0.1, 0.7)
    assert_allclose(g.roots(size=4), [-0.5, 0.1, 0.7, np.nan])
    with pytest.raises(ValueError, match="3 zeros, which is more than `size`"):
        g.roots(size=2)
    batch = jax.tree.map(lambda *a: jnp.stack(a), g, g + 9, g + 0.2, 0 * g, np.nan * g)
    found = jax.jit(jax.vmap(lambda g: g.roots(size=2)))(batch)
    single = (g + 0.2).roots(size=2)
    assert_allclose(found, [[np.inf] * 2, [np.nan] * 2, single, [np.inf] * 2, [np.inf] * 2])


@pytest.mark.slow
def test_derivatives_in_one_variable():
    nodes = chebyshev.chebpts1(6)

    def zeros(c, other, stop):
        values = jnp.prod(nodes[:, None] - jnp.stack([c - 1, c - 1, other, c**2]), axis=1)
        series = np.linalg.inv(chebyshev.chebvander(nodes, 5))[:5] @ values
        # The last term is padding at c = 1/2.
        series = jnp.append(series, jnp.where(other == 0, c - 0.5, 0))
        return jh.from_coefficients(series, [(-1, stop)]).roots(size=4)

    def orders(other):
        return jax.jvp(lambda c: jax.jacrev(zeros, (0, 2))(c, other, 1.0), [0.5], [1.0])

    (slopes, by_bound), (bends, _) = jax.jit(jax.vmap(orders))(np.array([0.7, -0.5, 0]))
    # A double zero moves, and neither a triple one nor an empty place spoils another.
    assert_allclose(slopes[:2], [[1, 1, 0, np.nan], [np.nan, 1, np.nan, np.nan]], atol=1e-10)
    assert_allclose(bends[0, :3], [0, 2, 0], atol=1e-9)
    assert_allclose(by_bound[0, :3], [0.25, 0.625, 0.85])
    assert_allclose(slopes[2, 2], 1 - chebyshev.chebval(0.25, np.eye(6)[5]) / (0.75**2 * 0.25))


@pytest.mark.slow
def test_the_derivative_of_a_critical_point_of_a_padded_train():
    def point(c):
        g, _ = jh.hyperinterpolate(lambda x, y: (x - c) ** 2 - (y - x * c) ** 2, SQUARE, 2)
        return resized(g.compress(), [40, 40], [20]).gradient().roots(size=1)[0]

    assert_allclose(jax.jit(lambda c: jax.jvp(point, [c], [1.0]))(0.3), [(0.3, 0.09), (1, 0.6)])


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("real values", lambda: (1j * with_zeros(0)).roots()),
        ("level_curves", lambda: jh.from_coefficients(np.ones((2, 2)), SQUARE).roots()),
        ("up to 3", lambda: jh.from_coefficients(np.ones((1,) * 4), LINE * 4).roots()),
        ("`size`", lambda: with_zeros(0).roots(size=0)),
        ("`size`", lambda: jax.jit(jh.Approximant.roots)(with_zeros(0))),
        ("finite", lambda: (np.nan * with_zeros(0)).roots()),
    ],
)
def test_bad_input_is_named(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
