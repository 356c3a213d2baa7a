from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhyper as jh
from tests.cases import CONVERGENT, DIVERGENT, UNIT, Case, check_points, relative_error
from tests.compiles import Menu, compiled_programs
from tests.quick import compile_quickly, optimising  # noqa: F401

CASES = CONVERGENT | DIVERGENT
CASES["only rounding"] = Case(lambda x, y: jnp.sin(x * y) ** 2 + jnp.cos(x * y) ** 2 - 1)
CASES["pole"] = Case(lambda x, y: 1 / (x - 1) + y)
CASES["half missing"] = Case(lambda x, y: jnp.sqrt(x) + y)
MENU = Menu({name: case.f for name, case in CASES.items() if name not in ("complex", "integer")})


def run(name, **options):
    case = CASES[name]
    f, args = (MENU, (MENU.choice(name),)) if name in MENU.names else (case.f, ())
    options = {"basis": case.basis, "rtol": case.rtol} | options
    return jh.approximate(f, case.domain, args=args, **options)


def sample_budget(info):
    return 6 * info.rank * (info.degree + 1).sum() + 20_000


@pytest.mark.parametrize("name", CONVERGENT)
def test_converges(name):
    case = CONVERGENT[name]
    with pytest.warns(jh.ConvergenceWarning, match="hints") if name == "zero" else nullcontext():
        g, info = run(name)
    assert info.converged
    assert info.error <= case.rtol
    assert relative_error(case.f, g, case.domain) <= 3 * case.rtol
    assert g.rank == info.rank <= 1.3 * case.rank + 3
    assert g.degree == tuple(info.degree)
    assert info.num_samples <= sample_budget(info)


@pytest.mark.parametrize(
    ("name", "status", "advice", "best"),
    [
        # Nodes 0.005 apart cut a corner whose slope is 4.5 times the height.
        ("kink", jh.Status.MAX_DEGREE, "max_degree", 0.005 * 4.5 / 4),
        ("jump", jh.Status.MAX_DEGREE, "jump", 2),
        ("not periodic", jh.Status.MAX_DEGREE, "Chebyshev", 1 + 1e-15),
        ("loud noise", jh.Status.STALLED, "noise", 2e-6),
    ],
)
def test_says_when_it_cannot_converge(name, status, advice, best):
    case = DIVERGENT[name]
    with pytest.warns(jh.ConvergenceWarning, match=advice) as caught:
        g, info = run(name)
    assert caught[0].filename == __file__
    assert info.status == status
    assert not info.converged
    error = relative_error(case.f, g, case.domain)
    assert error <= best
    assert info.error >= error / 5


@pytest.mark.parametrize(("name", "point"), [("pole", r"\(1\.0, "), ("half missing", r"\(-1\.0, ")])
def test_a_value_that_is_not_finite_is_an_error_that_names_the_point(name, point):
    with pytest.raises(ValueError, match="not finite.*" + point):
        run(name)


def test_new_values_give_the_new_function_and_compile_nothing():
    state = {"shift": np.array(0.0)}

    def build_and_check(c, width, rtol):
        def f(x, y, c):
            return jnp.cos(c * x * y) + state["shift"] + width

        domain = [(0, width), (-1, 1)]
        g, _ = jh.approximate(f, domain, args=(c,), rtol=rtol, max_degree=64, max_rank=16)
        assert abs(float(g(0.5, 0.5)) - (np.cos(c / 4) + state["shift"] + width)) < 100 * rtol
        return g.degree

    first = build_and_check(1.0, 1.0, 1e-9)
    state["shift"] = np.array(2.0)
    with compiled_programs() as names:
        second = build_and_check(1.2, 1.1, 1e-11)
    assert first != second
    assert names == []


def scaled_peak(x, y, c):
    return jnp.exp(c * x * y) / (1 + 2 * (x**2 + y**2))


@pytest.mark.parametrize("basis", [("legendre", "chebyshev"), ("fourier", "legendre")])
@pytest.mark.slow
@optimising()
def test_each_basis_in_and_out_of_jit(basis):
    domain = [(0.5, 2.5), (-3.0, -1.0)]

    def f(x, y, c):
        u, v = (
            jnp.sin(np.pi * z) if b == "fourier" else z for b, z in zip(basis, (x, y), strict=True)
        )
        return jnp.exp(c * u * v)

    def build(c):
        return jh.approximate(
            f, domain, args=(c,), basis=basis, rtol=1e-9, max_degree=(50, 60), max_rank=21
        )

    c = 0.4 + 0.3j if basis[0] == "fourier" else 0.4
    (g, info), (padded, padded_info) = build(c), jax.jit(build)(c)
    assert g.basis == basis
    assert g.dtype == jnp.result_type(c)
    assert (padded.degree, padded.rank) == ((50, 60), 21)
    assert relative_error(lambda x, y: f(x, y, c), g, domain) < 1e-8
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3), info, padded_info)
    x = check_points(domain, 100)
    np.testing.assert_allclose(padded(*x), g(*x), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_vmap_and_scan_give_each_member_its_own_report():
    def build(c):
        g, info = jh.approximate(
            lambda x, y: jnp.cos(c * x * y) / (c != 7), UNIT, rtol=1e-9, max_degree=64, max_rank=12
        )
        return g(0.3, 0.4), g.diff(0).diff(1)(0.0, 0.0), info

    c = jnp.array([0.0, 2.0, 30.0, 7.0])
    (values, slopes, info), (scanned, _, _) = jax.jit(
        lambda c: (jax.vmap(build)(c), jax.lax.map(build, c))
    )(c)
    expected = [jh.Status.CONVERGED, jh.Status.CONVERGED, jh.Status.MAX_RANK, jh.Status.NOT_FINITE]
    assert info.status.tolist() == expected
    assert info.rank[0] == 1 < info.rank[1] < info.rank[2] == 12
    np.testing.assert_allclose(values[:2], np.cos(c[:2] * 0.12), atol=1e-8)
    np.testing.assert_allclose(scanned, values)
    assert np.isnan(values[3])
    assert np.isnan(slopes[3])


def test_a_degree_just_within_the_capacity_converges_and_one_past_it_does_not():
    def build(frequency):
        return jh.approximate(
            lambda x, y: jnp.sin(frequency * x) * jnp.cos(y),
            [(-np.pi, np.pi)] * 2,
            basis="fourier",
            rtol=1e-10,
            max_degree=(64, 3),
        )

    assert build(64.0)[0].degree == (64, 1)
    with pytest.warns(jh.ConvergenceWarning, match="MAX_DEGREE"):
        assert build(65.0)[1].error > 0.1


def test_atol_serves_a_function_that_is_only_rounding():
    g, info = run("only rounding", rtol=None, atol=1e-12)
    assert info.converged
    assert g.rank == 0
    assert g(0.1, 0.2) == 0


def test_min_degree_finds_a_feature_between_the_lines_of_the_design():
    def f(x, y):
        return 1 + jnp.exp(-2e5 * ((x - 0.0215) ** 2 + (y - 0.0215) ** 2))

    g, info = jh.approximate(f, UNIT, rtol=1e-6, min_degree=400, max_degree=4096, max_rank=4)
    assert info.converged
    np.testing.assert_allclose(g(0.0215, 0.0215), 2, rtol=1e-5)


def test_default_tolerance_is_reachable_far_from_the_origin():
    case = CONVERGENT["far away"]
    g, info = run("far away", rtol=None)
    assert info.converged
    assert relative_error(case.f, g, case.domain) < 1e-9


@pytest.mark.parametrize("name", ["f2", "f3", "high rank", "aliased", "axes that differ"])
def test_default_tolerance_is_reachable(name):
    case = CONVERGENT[name]
    g, info = run(name, rtol=None)
    assert info.converged
    assert relative_error(case.f, g, case.domain) < 3e-12


def test_float32():
    with jax.enable_x64(False):
        g, info = jh.approximate(scaled_peak, UNIT, args=(0.5,))
        assert g.dtype == np.float32
        assert info.converged
        assert relative_error(lambda x, y: scaled_peak(x, y, 0.5), g, UNIT) < 1e-5
        with pytest.warns(jh.ConvergenceWarning) as caught:
            g, info = jh.approximate(scaled_peak, UNIT, args=(0.5,), rtol=1e-10)
        assert "jax_enable_x64" in str(caught[0].message)
        assert info.status == jh.Status.STALLED
        assert relative_error(lambda x, y: scaled_peak(x, y, 0.5), g, UNIT) < 1e-5


def test_vector_values_share_their_samples():
    def f(x, y):
        orders = jnp.arange(6.0).reshape(2, 3)
        return (
            jnp.cos(orders * jnp.asarray(x)[..., None, None])
            * (1 + jnp.asarray(y))[..., None, None]
        )

    g, info = jh.approximate(f, UNIT, rtol=1e-10, max_degree=64, max_rank=16)
    assert info.converged
    assert g.rank == 6
    assert g(np.zeros(5), 0.1).shape == (5, 2, 3)
    assert relative_error(f, g, UNIT) < 1e-9
    assert info.num_samples < 20_000
