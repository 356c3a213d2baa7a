"""The paper's experiments at its own size, and the functions on which its rules stop too soon."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhyper as jh
from jaxhyper import _paper
from tests import oracle

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxhyper.ConvergenceWarning")]

# S and the error for f1, f2 and f3, from a NumPy program that forms the whole matrix.
REFERENCE = {
    "trapezoid": [(13, 2.85e-4), (29, 0.77), (21, 0.398)],
    "clenshaw_curtis": [(9, 0.142), (13, 0.46), (17, 0.997)],
    "gauss_legendre": [(13, 0.138), (29, 0.361), (17, 0.902)],
}
# Each function, the S at which the rules stop, and the rank that an SVD needs.
STALLING = [
    (_paper.f2, 9, 8),
    (_paper.f3, 17, 17),
    (lambda x, y: 1 + jnp.cos(20 * x) * jnp.cos(20 * y), 9, 2),
    (lambda x, y: 1 / (1.1 + jnp.cos(x) * jnp.cos(y)), 9, 11),
    (lambda x, y: jnp.cos(10 * jnp.cos(x) * jnp.sin(y)), 9, 8),
]


@pytest.mark.parametrize("method", ["factor", "core"])
@pytest.mark.parametrize("rule", REFERENCE)
@pytest.mark.parametrize("which", range(3))
def test_reference_table(method, rule, which):
    name, f = list(_paper.FUNCTIONS.items())[which]
    g, info = jh.cur_hyperinterpolate(
        _paper.any_function,
        _paper.DOMAIN,
        _paper.DEGREE,
        args=(np.int32(which),),
        basis="fourier",
        quadrature=rule,
        num_nodes=_paper.NUM_NODES,
        method=method,
        block_size=_paper.BLOCK_SIZES[rule][name],
        rtol=_paper.TOLERANCE,
    )
    size, error = REFERENCE[rule][which]
    assert info.rank == size
    assert info.num_integrals == 2 * 6327 * size - size**2
    assert _paper.error_map(f, g)[1:-1, 1:-1].max() == pytest.approx(error, rel=0.03)


def stalling(x, y, which):
    return jax.lax.switch(which, [f for f, _, _ in STALLING], x, y)


def build(which, method):
    options = {"basis": "fourier", "method": method, "block_size": 4, "rtol": 1e-5, "max_rank": 31}
    g, info = jh.cur_hyperinterpolate(
        stalling, _paper.DOMAIN, 200, args=(np.int32(which),), **options
    )
    t = np.linspace(-np.pi, np.pi, 401, endpoint=False)
    waves = np.exp(-1j * np.outer(np.arange(-200, 201), t)) / 401
    A = waves @ np.asarray(jax.jit(STALLING[which][0])(t[:, None], t)) @ waves.T
    return info, oracle.distance(g.coefficients(), A)


@pytest.mark.parametrize("method", ["factor", "core", "block_diagonal"])
@pytest.mark.parametrize("which", range(5))
def test_a_rule_that_stops_too_soon_says_so(which, method):
    with pytest.warns(jh.ConvergenceWarning, match="STALLED"):
        info, truth = build(which, method)
    assert info.status == jh.Status.STALLED
    assert info.rank == STALLING[which][1]
    assert truth / 5 < info.coefficient_error < 5 * truth


@pytest.mark.parametrize("which", range(5))
def test_pivoted_meets_the_tolerance_at_a_low_rank(which):
    info, truth = build(which, "pivoted")
    assert info.converged
    assert truth <= 1e-5
    assert info.rank <= 1.3 * STALLING[which][2] + 3
