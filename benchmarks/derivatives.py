"""The cost of a gradient through `approximate`, as the number of parameters grows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxhyper as jh
from benchmarks._timing import first_and_warm, format_time, table
from tests.cases import UNIT

NODES, WEIGHTS = np.polynomial.legendre.leggauss(100)


def peak(x, y, p):
    return jnp.exp(p[0] * x * y) / (1 + 25 * (x**2 + y**2))


def waves(x, y, p):
    amplitudes, frequencies = p.reshape(2, -1)
    return amplitudes @ jnp.cos(4 * frequencies * x * y + jnp.arange(5) * (x + y))


def network(x, y, p):
    """Two hidden layers, of 27 and 31 units."""
    first, second, biases, last = jnp.split(p, np.cumsum([3 * 27, 27 * 31, 31]))
    hidden = jnp.tanh(first.reshape(27, 3) @ jnp.array([x, y, 1]))
    hidden = jnp.tanh(second.reshape(31, 27) @ hidden / 3 + biases)
    return last[:31] @ hidden + last[31:] @ jnp.cos(jnp.arange(20) * x / 10)


def by_approximation(f, p):
    g, info = jh.approximate(f, UNIT, args=(p,), rtol=1e-8, max_degree=256, max_rank=64)
    return g.integrate(), info


def by_quadrature(f, p):
    grid = jax.vmap(lambda x: jax.vmap(lambda y: f(x, y, p))(NODES))(NODES)
    return WEIGHTS @ grid @ WEIGHTS


def measure(function, p):
    """The result, the times of the first and a warm call, and the working memory."""
    compiled = jax.jit(function)
    result, first, warm = first_and_warm(lambda: compiled(p), 10)
    return result, first, warm, compiled.lower(p).compile().memory_analysis().temp_size_in_bytes


def run():
    jax.config.update("jax_enable_x64", True)
    rows = []
    for f, count in ((peak, 1), (waves, 10), (network, 1000)):
        p = np.random.default_rng(0).uniform(-1, 1, count)
        value = functools.partial(by_approximation, f)
        (_, info), _, alone, _ = measure(value, p)
        both = jax.value_and_grad(value, has_aux=True)
        ((_, enriched), gradient), first, warm, memory = measure(both, p)
        assert enriched.converged
        exact = jax.jit(jax.grad(functools.partial(by_quadrature, f)))(p)
        error = np.abs(gradient - exact).max() / max(np.abs(exact).max(), 1e-300)
        times = format_time(alone), format_time(warm), f"{warm / alone:.1f}", format_time(first)
        ranks = f"{info.rank}, {enriched.rank}"
        rows.append([f"{count:,}", *times, ranks, f"{memory / 1e6:.2g} MB", f"{error:.0e}"])
    header = ["parameters", "value", "value and gradient", "ratio", "its first call"]
    return table([*header, "ranks", "its memory", "error of the gradient"], rows)


if __name__ == "__main__":
    print(run())
