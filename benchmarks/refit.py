"""One jitted step of an optimiser: the value and the gradient of an integral of f."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxhyper as jh
from benchmarks._release import RELEASE, in_fresh_process, least_in_turns
from benchmarks._timing import first_and_warm, format_time, table

# g is built at the first value of the parameter, and the step is taken at the second.
BEFORE, AFTER = 1.0, 1.3
RTOL, START_RTOL = 1e-8, 1e-10
# The speed of the machine drifts within seconds, so the least of many steps and processes counts.
REPEATS, ROUNDS = 50, 5
METHODS = {
    "`refit`": ("refit", False),
    "`approximate`": ("approximate", False),
    f"`approximate` at {RELEASE}": ("approximate", True),
    "Gauss quadrature": ("quadrature", False),
}


def peak(x, y, c):
    return jnp.exp(c * x * y) / (1 + 25 * ((x - c / 10) ** 2 + y**2))


def corner(*arguments):
    *x, c = arguments
    return (1 + c * sum((1 + k / len(x)) * t / len(x) for k, t in enumerate(x))) ** -3.0


def problem(ndim):
    return (peak, [(-1, 1)] * 2) if ndim == 2 else (corner, [(0, 1)] * ndim)


def by_quadrature(ndim, count, c):
    f, domain = problem(ndim)
    (lower, upper), (t, weights) = domain[0], np.polynomial.legendre.leggauss(count)
    values = f(*np.meshgrid(*[lower + (upper - lower) * (t + 1) / 2] * ndim, sparse=True), c)
    for _ in range(ndim):
        values = values @ (weights * (upper - lower) / 2)
    return values


def slope_by_quadrature(ndim, count):
    """By a step along the imaginary axis."""
    return float(by_quadrature(ndim, count, AFTER + 1e-30j).imag) / 1e-30


def exact_slope(ndim):
    if ndim == 2:
        return slope_by_quadrature(ndim, 120)
    # The corner peak is a mixture of exponentials, whose integrals are products.
    s, weights = np.polynomial.laguerre.laggauss(100)
    rates = (AFTER + 1e-30j) * s[:, None] * (1 + np.arange(ndim) / ndim) / ndim
    return float((weights * s**2 / 2 @ (-np.expm1(-rates) / rates).prod(axis=1)).imag) / 1e-30


def fewest_nodes(ndim):
    """Quadrature is told the fewest nodes that meet the tolerance."""
    counts = range(40, 120, 4) if ndim == 2 else range(3, 10)
    exact = exact_slope(ndim)
    return next(n for n in counts if abs(slope_by_quadrature(ndim, n) / exact - 1) < RTOL)


def measure(method, ndim):
    """The times of the first and of a warm step, and the relative error of the gradient."""
    jax.config.update("jax_enable_x64", True)
    f, domain = problem(ndim)
    g = jh.approximate(f, domain, args=(BEFORE,), rtol=START_RTOL)[0] if method == "refit" else None
    count = fewest_nodes(ndim) if method == "quadrature" else None

    def integral(c, g):
        if method == "quadrature":
            return by_quadrature(ndim, count, c), True
        if method == "refit":
            h, info = jh.refit(g, f, args=(c,), rtol=RTOL)
        else:
            h, info = jh.approximate(f, domain, args=(c,), rtol=RTOL)
        return h.integrate(), info.converged

    step = jax.jit(jax.value_and_grad(integral, has_aux=True))
    ((_, converged), slope), first, warm = first_and_warm(lambda: step(AFTER, g), REPEATS)
    assert converged
    return first, warm, abs(float(slope) / exact_slope(ndim) - 1)


def against_quadrature():
    """Warm times of `refit` and of quadrature as the variables grow."""
    return [[d, *(measure(m, d)[1] for m in ("refit", "quadrature"))] for d in (6, 7, 8, 9)]


def run():
    rows = []
    for ndim in (2, 5):
        measurements = [
            functools.partial(in_fresh_process, "refit", "measure", method, ndim, release=release)
            for method, release in METHODS.values()
        ]
        results = least_in_turns(measurements, ROUNDS)
        for name, (first, warm, error) in zip(METHODS, results, strict=True):
            rows.append([ndim, name, format_time(first), format_time(warm), f"{error:.0e}"])
    steps = table(["variables", "through", "first step", "warm step", "error of gradient"], rows)
    times = in_fresh_process("refit", "against_quadrature")
    rows = [[ndim, *map(format_time, pair)] for ndim, *pair in times]
    return f"{steps}\n\n{table(['variables', '`refit`', 'Gauss quadrature'], rows)}"


if __name__ == "__main__":
    print(run())
