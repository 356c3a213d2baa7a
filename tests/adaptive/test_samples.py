"""How many samples a search takes, what it does when they run out, and when it asks for them."""

import re
import tracemalloc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhyper as jh
from jaxhyper._sampling.eager.evaluator import Evaluator
from tests.cases import UNIT, numpy_error
from tests.compiles import compiled_programs
from tests.models import MODELS, TOLERANCES
from tests.quick import compile_quickly  # noqa: F401
from tests.sampling.evaluators import Spy

RUNS = [
    pytest.param(
        name,
        rtol,
        budget,
        marks=[pytest.mark.slow] * (name not in ("exp x", "exp xy")),
    )
    for name, model in MODELS.items()
    for rtol, budget in zip(TOLERANCES, model.budgets, strict=False)
]


@pytest.fixture
def requests(monkeypatch):
    """The number of points in each request of an eager search."""
    sizes, charged = [], Evaluator.charged
    monkeypatch.setattr(
        Evaluator, "charged", lambda self, x: sizes.append(len(x)) or charged(self, x)
    )
    return sizes


@pytest.mark.parametrize(("name", "rtol", "budget"), RUNS)
def test_models_converge_within_their_budgets(name, rtol, budget, requests, request):
    model = MODELS[name]
    _, info = jh.approximate(model.using(jnp), model.domain, rtol=rtol, max_samples=3 * budget // 2)
    assert info.converged
    assert info.num_samples <= 3 * budget // 2

    if (name, rtol) == ("piston", 1e-3):
        reason = "For about half of the search's seeds, this budget ends just above the tolerance."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=jh.ConvergenceWarning))
    f = Spy(model.using(np))
    requests.clear()
    g, info = jh.approximate(f, model.domain, rtol=rtol, max_samples=budget)
    assert info.converged
    assert numpy_error(f.f, g, model.domain) <= min(3 * rtol, 5 * info.error + 1e-14)
    assert f.count == info.num_samples <= budget
    assert len(np.unique(np.vstack(f.calls), axis=0)) > 0.95 * f.count - 2
    assert len(requests) <= 5 * g.rank + 30


@pytest.mark.parametrize("name", ["exp x", "f2", "1/(1 + 25r²)"])
@pytest.mark.slow
def test_a_budget_that_is_too_small_is_kept_and_the_error_is_measured(name):
    model, errors = MODELS[name], []
    for budget in np.geomspace(10, model.budgets[0] / 5, 8).astype(int).tolist():
        f = Spy(model.using(np))
        with warnings.catch_warnings(record=True, action="always") as caught:
            g, info = jh.approximate(f, model.domain, max_samples=budget)
        assert f.count == info.num_samples <= budget
        errors.append(numpy_error(f.f, g, model.domain))
        assert errors[-1] <= (3e-12 if info.converged else 10 * info.error)
        assert info.converged or re.match("MAX_SAMPLES.*`max_samples`", str(caught[0].message))
    assert errors[-1] < 0.3


def test_min_samples_finds_a_narrower_feature():
    def f(x):
        return 1 + np.exp(-((x - 0.3217) ** 2) * 4e5)

    assert jh.approximate(f, UNIT[:1], rtol=1e-6, min_samples=20)[0].degree == (0,)
    g, info = jh.approximate(f, UNIT[:1], rtol=1e-6, min_samples=2000)
    assert info.num_samples > 2000
    np.testing.assert_allclose(g(0.3217), 2, rtol=3e-6)


def test_hints_find_peaks_that_the_design_misses():
    modes = np.array([[0.31, -0.42, 0.55], [-0.6, 0.2, -0.13]])

    def f(*x):
        return sum(
            np.exp(-2000 * sum((t - c) ** 2 for t, c in zip(x, m, strict=True))) for m in modes
        )

    g, info = jh.approximate(f, UNIT[:1] * 3, rtol=1e-6, hints=modes + 0.01)
    assert info.converged
    np.testing.assert_allclose(g.integrate(), 2 * (np.pi / 2000) ** 1.5, rtol=1e-5)


def test_only_zeros_warn_unless_atol_allows_them():
    def f(x, y):
        return np.maximum(1e-6 - np.hypot(x - 0.3, y - 0.2), 0)

    with pytest.warns(jh.ConvergenceWarning, match="exactly zero.*`hints`"):
        jh.approximate(f, UNIT)
    assert jh.approximate(f, UNIT, atol=1e-3)[1].converged


def test_the_corners_come_first():
    f = Spy(lambda x, y, z: np.where((x == 1) & (y == -1) & (z == 1), np.nan, x))
    with pytest.raises(ValueError, match=r"\(1\.0, -1\.0, 1\.0\)"):
        jh.approximate(f, UNIT[:1] * 3)
    assert f.count < 20


@pytest.mark.parametrize("basis", ["chebyshev", "legendre", "fourier", "piecewise"])
@pytest.mark.parametrize("budget", [None, 300])
def test_an_eager_build_of_a_numpy_function_compiles_nothing(basis, budget):
    def f(x, y, z):
        return np.cos(np.pi * x) * np.sin(np.pi * y) + np.cos(np.pi * z)

    with compiled_programs() as names:
        g, _ = jh.approximate(f, UNIT[:1] * 3, basis=basis, rtol=0.1, max_samples=budget)
        value = g(0.1, 0.2, 0.3)
    assert not names
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(g))
    assert float(value) == pytest.approx(f(0.1, 0.2, 0.3), abs=0.3)


def test_a_new_jax_function_costs_one_compilation():
    with compiled_programs() as names:
        g, _ = jh.approximate(lambda x, y: jnp.cos(x * y) * jnp.tanh(x + 3), UNIT, rtol=1e-8)
    assert len(names) <= 1
    assert float(g(0.5, 0.5)) == pytest.approx(np.cos(0.25) * np.tanh(3.5), 1e-7)


def test_memory_follows_the_rank_and_not_the_limit():
    tracemalloc.start()
    jh.approximate(lambda *x: np.cos(sum(x)), UNIT * 3, max_rank=2000, max_degree=100_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


def test_ctrl_c_stops_a_build_at_once():
    calls = []

    def f(x, y):
        calls.append(float(x))
        if len(calls) == 50:
            raise KeyboardInterrupt
        return x * y

    with pytest.raises(KeyboardInterrupt):
        jh.approximate(f, UNIT)
    assert len(calls) == 50


def test_a_host_function_may_call_jax_and_approximate():
    def f(c):
        c = float(c)
        return jh.approximate(lambda x: jnp.exp(c * x), [(0, 1)], min_samples=8)[0].params[0].sum()

    g, info = jh.approximate(f, [(0, 1)], rtol=1e-8, max_samples=100)
    assert info.converged
    np.testing.assert_allclose(g(0.7), np.exp(0.7), rtol=1e-7)


@pytest.mark.slow
def test_a_budget_and_traced_hints_under_jit_and_grad():
    calls = []

    @jax.custom_jvp
    def counted(x):
        return jax.pure_callback(
            lambda x: calls.append(x.size) or x, x, x, vmap_method="expand_dims"
        )

    counted.defjvp(lambda primals, tangents: (counted(*primals), *tangents))

    def value(c):
        def f(x):
            return jnp.exp(c * counted(x))

        g, info = jh.approximate(
            f, UNIT[:1], rtol=1e-9, max_degree=32, max_samples=300, hints=c[None]
        )
        return g.params[0].sum(), info

    _, slope, info = jax.jit(lambda c: jax.jvp(value, (c,), (1.0,), has_aux=True))(0.5)
    assert info.converged
    assert sum(calls) == info.num_samples <= 300
    np.testing.assert_allclose(slope, np.exp(0.5), rtol=1e-8)


@pytest.mark.parametrize("budget", [10, 100, pytest.param(2500, marks=pytest.mark.slow)])
def test_a_design_as_large_as_the_budget_does_not_pass_it(budget):
    for xp in (np, jnp):
        with pytest.warns(jh.ConvergenceWarning, match="MAX_SAMPLES"):
            _, info = jh.approximate(
                MODELS["f2"].using(xp), UNIT, min_samples=budget, max_samples=budget, hints=[[0, 0]]
            )
        assert info.num_samples <= budget
