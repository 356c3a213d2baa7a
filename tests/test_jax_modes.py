"""The constructors under JAX's modes, and lowered for accelerators.

A mesh of one device gives values the same types as a larger one, and types are what can go wrong.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxhyper as jh
from jaxhyper._core import loops
from jaxhyper._core.arrays import thin_qr
from tests.quick import compile_quickly  # noqa: F401

BOX, X = [(0.0, 1.0)] * 2, np.linspace(0, 1, 12)
POINTS = np.random.default_rng(0).uniform(0, 1, (64, 2))
MIXED = ("fourier", "legendre")
# The integral of exp(xy) over the box, and its derivative in c for exp(cxy).
INTEGRAL, SLOPE = 1.3179021514544038, np.e - 1 - 1.3179021514544038
ROWS = jax.P("i")


def f(x, y, c):
    return jnp.exp(c * (x * y).astype(c.dtype))


def table(c):
    return f(X[:, None], X, c)


def scattered(c, **options):
    return jh.fit(POINTS, f(*POINTS.T, c), BOX, 4, **options)


def by_cur(c, **options):
    return jh.cur_hyperinterpolate(f, BOX, 6, args=(c,), max_rank=5, rtol=1e-5, **options)


def low_rank():
    with jax.core.eval_context():
        return jh.from_grid((X, X), np.exp(np.outer(X, X)), rtol=1e-6)[0]


def slow(*arguments):
    return pytest.param(*arguments, marks=pytest.mark.slow)


CALLS = {
    "hyperinterpolate": lambda c: jh.hyperinterpolate(f, BOX, 6, args=(c,)),
    "other bases": lambda c: jh.hyperinterpolate(f, BOX, 6, args=(c,), basis=MIXED),
    "from_grid": lambda c: jh.from_grid((X, X), table(c)),
    "traced grid": lambda c: jh.from_grid((X * c.real.astype(float), X), table(c), degree=4),
    "fit": scattered,
    "from_coefficients": lambda c: jh.from_coefficients(table(c)[:5, :5], BOX, basis=MIXED),
    "resize": lambda c: jh.resize(table(c), (7, 20)),
    "linalg.cur": lambda c: jh.linalg.cur(table(c), (4, 3)),
    "nystrom": lambda c: jh.linalg.generalized_nystrom(table(c), 3, key=jax.random.key(0)),
}
SLOW_CALLS = {
    "compressed grid": lambda c: jh.from_grid((X, X), table(c), rtol=1e-3),
    "pivoted": by_cur,
    "shells": lambda c: by_cur(c, method="core", core="best"),
    "approximate": lambda c: jh.approximate(f, BOX, args=(c,), max_degree=16, max_rank=8),
    "refit": lambda c: jh.refit(low_rank(), f, args=(c,)),
    "pieces in three variables": lambda c: jh.approximate(
        lambda x, y, z: f(x, y, c) * z,
        [*BOX, (0, 1)],
        basis=("piecewise", "fourier", "legendre"),
        max_degree=32,
        max_rank=4,
    ),
}
NAMES = [*CALLS, *map(slow, SLOW_CALLS)]


def with_gradient(name):
    """A number that depends on all that a call returns, and its derivative."""

    def total(c):
        leaves = jax.tree.leaves((CALLS | SLOW_CALLS)[name](c))
        return sum(abs(leaf).sum().astype(float) for leaf in leaves)

    # With `jit` inside, JAX traces the derivative rules after the call itself has returned.
    return jax.value_and_grad(jax.jit(total))


@contextlib.contextmanager
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def make_mesh(kind="Explicit"):
    return jax.make_mesh((1,), ("i",), (jax.sharding.AxisType[kind],), devices=jax.devices()[:1])


def on_each_device(function, mesh):
    mapped = jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=ROWS, out_specs=ROWS)
    return jax.jit(mapped), jax.device_put(np.ones(1), jax.NamedSharding(mesh, ROWS))


def assert_highest_precision(lowered):
    lines = lowered.as_text().splitlines()
    products = [s for s in lines if "stablehlo.dot" in s or "stablehlo.convolution" in s]
    assert [s for s in products if "HIGHEST" not in s] == []


@pytest.mark.parametrize("name", NAMES)
def test_every_product_on_an_accelerator_has_the_highest_precision(name):
    with jax.enable_x64(False):
        traced = jax.jit(with_gradient(name)).trace(np.float32(1))
        assert_highest_precision(traced.lower(lowering_platforms=("cuda", "tpu")))


def test_pivoted_qr_lowers_for_a_gpu():
    """The other methods lower for a TPU too, in the test above."""
    traced = jax.jit(lambda a: jh.linalg.cur(a, 2, method="qr")).trace(np.eye(4, dtype=np.float32))
    assert_highest_precision(traced.lower(lowering_platforms=("cuda",)))


@pytest.mark.parametrize("name", NAMES)
def test_strict_promotion_under_an_explicit_mesh(name):
    c = np.complex64(1)
    with strict(), jax.set_mesh(make_mesh()):
        assert jax.eval_shape(with_gradient(name), c)[1].dtype == c.dtype


@pytest.mark.parametrize("name", NAMES)
def test_types_inside_shard_map(name):
    mapped, c = on_each_device(with_gradient(name), make_mesh())
    assert jax.eval_shape(mapped, c)[1].shape == (1,)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hyperinterpolate", "from_grid"])
def test_values_under_meshes_and_after_export(name):
    function = jax.value_and_grad(lambda c: CALLS[name](c)[0].integrate())
    mapped, c = on_each_device(function, make_mesh())
    results = [mapped(c), jax.export.export(jax.jit(function))(c.reshape(())).call(c.reshape(()))]
    with jax.set_mesh(make_mesh("Auto")):
        results.append(jax.jit(jax.vmap(function))(jax.device_put(np.ones(1), ROWS)))
    with strict(), jax.set_mesh(make_mesh()):
        results.append(jax.jit(function)(np.float64(1)))
    for result in results:
        np.testing.assert_allclose(np.ravel(result), [INTEGRAL, SLOPE], 1e-4)


@pytest.mark.slow
def test_a_cur_of_an_argument_on_a_mesh_that_is_not_set():
    c = jax.device_put(np.float64(1), jax.NamedSharding(make_mesh(), jax.P()))
    assert by_cur(c)[0].integrate() == pytest.approx(INTEGRAL, 1e-4)


def test_sharded_data():
    with jax.set_mesh(make_mesh()):
        values = jax.device_put(np.exp(np.outer(X, X)), ROWS)
        build = jax.jit(lambda v: (jh.from_grid((X, X), v)[0].integrate(), jh.resize(v, (1, 1))))
        integral, mean = build(values)
    assert integral == pytest.approx(INTEGRAL)
    assert mean[0, 0] == pytest.approx(np.exp(np.outer(X, X)).mean())


@pytest.mark.parametrize("name", ["hyperinterpolate", "from_grid", "fit", "from_coefficients"])
def test_donating_g_spares_what_it_was_made_from(name):
    domain, values = jnp.array(BOX), jnp.ones((12, 12))
    g = {
        "hyperinterpolate": lambda: jh.hyperinterpolate(f, domain, 6, args=(np.float64(1),))[0],
        "from_grid": lambda: jh.from_grid((X, X), values, domain=domain)[0],
        "fit": lambda: jh.fit(POINTS, np.ones(64), domain, 4)[0],
        "from_coefficients": lambda: jh.from_coefficients(values, domain),
    }[name]()
    jax.jit(lambda g: jax.tree.map(lambda leaf: leaf + 1, g), donate_argnums=0)(g)
    assert (domain.tolist(), values.sum()) == ([[0, 1], [0, 1]], 144)


def test_loops_whose_state_comes_to_vary():
    def run(c):
        # The second entry varies only from the second step on.
        shifted = loops.fori_loop(0, 2, lambda _, s: (s[0] + c, s[0]), (0.0, 0.0))[1]
        count = loops.while_loop(lambda k: k < 3 * c, lambda k: k + 1.0, 0.0)
        total = loops.scan(lambda s, x: (s + c * x, None), 0.0, np.arange(4.0))[0]
        return jnp.stack([shifted, count, total, loops.cond(c > 0, lambda: 5.0, lambda: c)])

    mapped, c = on_each_device(run, make_mesh())
    assert np.asarray(mapped(c)).tolist() == [[1, 3, 6, 5]]


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_derivatives_of_qr(dtype):
    matrix = np.random.default_rng(0).normal(size=(6, 4)).view(dtype)
    check_grads(jax.jit(thin_qr), (matrix,), 2, ["fwd"])
