"""What the docs say compiles again, and what they say does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhyper as jh
from tests.compiles import compiled_programs
from tests.quick import compile_quickly  # noqa: F401

SMALL = {"max_degree": 16, "max_rank": 4}
CONSTRUCTORS = {
    "hyperinterpolate": lambda f, box, rtol, args: jh.hyperinterpolate(f, box, 4, args=args),
    "cur": lambda f, box, rtol, args: jh.cur_hyperinterpolate(f, box, 4, args=args, rtol=rtol),
    "approximate": lambda f, box, rtol, args: jh.approximate(f, box, args=args, rtol=rtol, **SMALL),
}
NAMES = [
    "hyperinterpolate",
    *(pytest.param(name, marks=pytest.mark.slow) for name in ("cur", "approximate")),
]


def build(name, closed=1.0, argument=1.0, upper=1.0, rtol=1e-8):
    """A new lambda each time. Its integral is `closed * argument * upper**2 / 2`."""
    weights = np.array([0.25, 0.75]) * closed
    box = [(0, upper), (0, 1)]
    return CONSTRUCTORS[name](
        lambda x, y, c: (weights * x).sum() * c + 0 * closed * y, box, rtol, (argument,)
    )[0]


@pytest.mark.parametrize("name", NAMES)
def test_new_values_compile_nothing_in_an_eager_call(name):
    build(name)
    with compiled_programs() as programs:
        g = build(name, 2.0, 3.0, 4.0, 1e-6)
    assert programs == []
    assert g.integrate() == pytest.approx(48)


@pytest.mark.parametrize("name", NAMES)
def test_traced_values_compile_nothing_under_jit_and_others_are_frozen(name):
    closed = [2.0]
    integral = jax.jit(lambda *values: build(name, closed[0], *values).integrate())
    integral(1.0, 1.0, 1e-8)
    closed[0] = 100.0
    with compiled_programs() as programs:
        value = integral(3.0, 4.0, 1e-6)
    assert programs == []
    assert value == pytest.approx(48)


def test_an_eager_gradient_through_a_custom_rule_compiles_once():
    slope = jax.grad(
        lambda c: jh.hyperinterpolate(lambda x: jax.nn.relu(c * x), [(0, 1)], 1)[0].params[0]
    )
    slope(1.0)
    with compiled_programs() as programs:
        value = slope(2.0)
    assert programs == []
    assert value == pytest.approx(0.5)


def scaled_in_a_rule(c):
    function = jax.custom_jvp(lambda x: c * x)
    function.defjvps(lambda step, *_: c * step)
    return function


def scaled_on_the_host(c):
    return lambda x: jax.pure_callback(lambda x: c * x, x, x, vmap_method="expand_dims")


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        lambda k: {"f": [jnp.tan, jnp.sinh][k]},
        lambda k: {"f": lambda x: x ** (7 + k)},
        lambda k: {"f": lambda x, n: x**n, "args": (11 + k,)},
        lambda k: {"f": lambda x, c: (c * x).sum(), "args": (np.ones(5 + k),)},
        lambda k: {"f": jnp.arctan, "basis": ["chebyshev", "legendre"][k]},
        lambda k: {"f": jnp.log1p, "degree": 1 + k},
        lambda k: {"f": lambda x: (3 + x) ** [1.5, 0.5][k]},
        lambda k: {"f": scaled_in_a_rule(1.5 + k)},
        lambda k: {"f": scaled_on_the_host(1.5)},
    ],
)
def test_new_code_compiles(change):
    for k in range(2):
        with compiled_programs() as programs:
            jh.hyperinterpolate(**{"domain": [(0, 1)], "degree": 1} | change(k))
    assert programs != []


def test_operations_and_few_points_compile_nothing():
    with compiled_programs() as programs:
        g = jh.from_coefficients(np.ones(12), [(-1, 1)])
        value = (g + 2 * g).diff(0)(1.0)
    assert programs == []
    assert float(value) == pytest.approx(3 * sum(k**2 for k in range(12)))
