"""`approximate` on a small budget."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import threadpoolctl

import jaxhyper as jh
from tests.cases import check_points, numpy_error
from tests.compiles import compiled_programs
from tests.helpers.series import numpy_values
from tests.models import MODELS
from tests.sampling.evaluators import Spy

LINE = [(-1, 1)]


def build(f, domain, budget, **options):
    """g and `info`, which must keep the budget and must not understate the error by much."""
    spy = Spy(f)
    with warnings.catch_warnings(action="ignore", category=jh.ConvergenceWarning):
        g, info = jh.approximate(spy, domain, max_samples=budget, **options)
    info = jax.device_get(info)
    assert spy.count <= info.num_samples <= budget
    assert spy.stayed_in(domain)
    error = numpy_error(lambda *x: np.moveaxis(f(*x), -1, 0), g, domain, 500)
    assert error <= (5 if info.converged else 10) * info.error
    return g, info, error


def of_model(name, budget, **options):
    return build(MODELS[name].using(np), MODELS[name].domain, budget, **options)


def test_fifty_calls_give_a_useful_g_and_compile_nothing():
    with compiled_programs() as names:
        g, info, error = of_model("borehole", 50, rtol=1e-3)
    assert not names
    assert isinstance(g, jh.CURApproximant)
    assert info.status == jh.Status.MAX_SAMPLES
    assert error < 0.05


@pytest.mark.parametrize("budget", [10, 11, 17, 25])
def test_the_least_budgets_are_no_worse_than_zero(budget):
    assert of_model("wing weight", budget)[2] < 1


def test_a_peak_in_one_corner_is_found():
    weights = np.linspace(0.05, 0.3, 8)
    error = build(lambda *x: (1 + weights @ np.array(x)) ** -9.0, [(0, 1)] * 8, 60)[2]
    assert error < 0.1


@pytest.mark.parametrize("name", ["Friedman", "OTL circuit"])
@pytest.mark.slow
def test_a_larger_budget_is_never_far_worse(name):
    errors = np.maximum([of_model(name, n, rtol=1e-10)[2] for n in (100, 200, 260, 400)], 1e-7)
    assert (errors < 3 * np.minimum.accumulate(errors)).all()


def test_a_tight_tolerance_does_not_spoil_a_budget():
    loose, tight = (of_model("piston", 70, rtol=rtol)[2] for rtol in (1e-3, 1e-12))
    assert tight < 2 * loose


def test_it_stops_once_the_tolerance_is_met():
    _, info, error = of_model("exp xy", 400, rtol=1e-6)
    assert info.converged
    assert info.num_samples < 120
    assert error < 1e-6


def test_the_cross_takes_over_where_the_rank_is_low():
    g, info, _ = of_model("Ishigami", 450, rtol=1e-11)
    assert (bool(info.converged), g.rank) == (True, 2)


def test_the_cross_is_kept_out_where_one_outer_bond_has_a_high_rank():
    # The middle bond has rank 2. A cross that went by it would err by 2e-2.
    assert build(lambda x, y, z, w: np.cos(4 * x * y) + z + w, LINE * 4, 300, rtol=1e-8)[2] < 1e-4


def test_a_long_value_costs_about_the_samples_of_one_entry():
    def spectrum(k):
        return lambda *x: np.log(2 + x[0] + np.multiply.outer(k, np.exp(x[1] * x[2] / 2)))

    _, one, _ = build(spectrum(1.0), LINE * 3, 300, rtol=1e-4)
    g, many, _ = build(spectrum(np.linspace(0, 1, 2000)), LINE * 3, 300, rtol=1e-4)
    assert one.converged
    assert many.converged
    assert many.num_samples < 2 * one.num_samples
    assert g.absolute_error.shape == (2000,)


def test_each_basis_with_complex_values():
    def f(x, y, z, w):
        return np.exp(0.5j * np.sin(x) + y * z / 3) + np.abs(w - 0.25)

    domain = [(0, 2 * np.pi), (0, 1), (1, 2), (-1, 1)]
    basis = "fourier", "legendre", "chebyshev", "piecewise"
    g, _, error = build(f, domain, 150, basis=basis, breaks=[None, None, None, [0.25]])
    assert (g.basis, g.dtype) == (basis, np.complex128)
    assert np.asarray(g.breaks[3]).tolist() == [-1, 0.25, 1]
    assert error < 1e-3


def test_a_piecewise_axis_is_not_sampled_at_its_ends():
    spy = Spy(lambda x, y: np.log(x) + y)
    with pytest.warns(jh.ConvergenceWarning):
        jh.approximate(spy, [(0, 1)] * 2, basis=("piecewise", "chebyshev"), max_samples=60)
    x = np.vstack(spy.calls)[:, 0]
    assert 0 < x.min() < x.max() < 1


def test_noise_is_averaged_and_named():
    def clean(x, y):
        return np.cos(x + y / 2)

    def f(x, y):
        return clean(x, y) + 1e-3 * np.sin(1e7 * np.square(x + 3 + y / 7))

    g, info, _ = build(f, LINE * 2, 400, rtol=1e-6)
    assert info.status == jh.Status.STALLED
    x = check_points(LINE * 2)
    assert np.std(numpy_values(g, *x) - clean(*x)) < 4e-4
    assert build(f, LINE * 2, 400, rtol=2e-2)[1].converged


def test_a_peak_at_a_hint_is_not_passed_over():
    def f(x, y):
        return x * y + np.exp(-2000 * ((x - 0.4) ** 2 + (y + 0.3) ** 2))

    with pytest.warns(jh.ConvergenceWarning):
        _, info = jh.approximate(f, LINE * 2, rtol=1e-3, max_samples=100, hints=[[0.41, -0.3]])
    assert info.error > 0.01


def test_min_samples_are_taken_before_convergence_is_claimed():
    _, info, _ = of_model("exp xy", 1000, rtol=1e-3, min_samples=500)
    assert info.converged
    assert info.num_samples >= 500


@pytest.mark.parametrize(
    ("limit", "status"), [("max_rank", "MAX_RANK"), ("max_degree", "MAX_DEGREE")]
)
def test_a_capacity_is_a_limit(limit, status):
    g, info, _ = of_model("exp xy", 100, rtol=1e-6, **{limit: 3})
    assert info.status == jh.Status[status]
    assert (g.rank if limit == "max_rank" else max(g.degree)) == 3


@pytest.mark.parametrize("value", [0.0, -3.0, 1e-200, 1e200])
def test_constants(value):
    g, info, _ = build(lambda x, y: np.full_like(np.asarray(x), value), LINE * 2, 100)
    assert info.converged
    assert g.degree == (0, 0)


def test_float32_and_an_f_in_jax():
    with jax.enable_x64(False):
        g, info = jh.approximate(
            lambda x, y: jnp.sin(x + y / 2), [(10, 11), (0, 1)], max_samples=99
        )
    assert info.converged
    assert g.dtype == info.error.dtype == np.float32
    assert numpy_error(lambda x, y: np.sin(x + y / 2), g, [(10, 11), (0, 1)]) < 3e-5


def test_a_cache_serves_another_budget_and_tolerance(tmp_path):
    def run(**options):
        with pytest.warns(jh.ConvergenceWarning):
            return jh.approximate(f, LINE * 5, **options)

    def f(*x):
        return 1 / (2 + math.sin(sum(x) / 2))

    cache = tmp_path / "f.db"
    first = run(max_samples=110, rtol=1e-6, cache=cache)[1]
    g, second = run(max_samples=150, rtol=1e-9, cache=cache)
    assert first.num_samples + second.num_samples < 170
    jax.tree.map(np.testing.assert_array_equal, g, run(max_samples=150, rtol=1e-9)[0])


def test_the_batches_keep_eight_workers_busy():
    sizes = []

    def in_turn(function, tasks):
        tasks = list(tasks)
        sizes.append(len(tasks))
        return map(function, tasks)

    with pytest.warns(jh.ConvergenceWarning):
        _, info = jh.approximate(
            lambda *x: math.atan(math.prod(x[:3]) + x[3]),
            LINE * 4,
            max_samples=300,
            workers=in_turn,
        )
    turns = sum(math.ceil(size / 8) for size in sizes) + info.num_samples - sum(sizes)
    assert info.num_samples / turns >= 6


def test_the_fits_take_one_blas_thread_and_f_keeps_the_users(monkeypatch):
    blas, seen = threadpoolctl.ThreadpoolController().select(user_api="blas"), {}

    def watched(name, function):
        def call(*args, **options):
            seen.setdefault(name, set()).update(each["num_threads"] for each in blas.info())
            return function(*args, **options)

        return call

    if not blas.info():
        pytest.skip("This BLAS has no threads to set.")
    monkeypatch.setattr(scipy.linalg, "cho_solve", watched("fit", scipy.linalg.cho_solve))
    with blas.limit(limits=2):
        watched("before", list)()
        build(watched("f", lambda x, y: np.exp(x * y)), LINE * 2, 30)
    assert seen["fit"] == {1}
    assert seen["f"] == seen["before"]


@pytest.mark.slow
def test_the_cross_gets_the_rest_of_the_budget_when_the_regression_ends_just_short():
    def f(x, y, z):
        return np.sin(x + y * z) + np.log(3 + x + y / 2 + z / 3)

    _, info, error = build(f, LINE * 3, 20_000, rtol=1e-7)
    assert info.converged
    assert error < 3e-7


def test_progress_shows_the_error(capsys):
    of_model("exp xy", 60, progress=True)
    assert "error" in capsys.readouterr().err.split("\r")[-1]
