"""Evaluation beside finufft and interpax, in an optimiser's loop, with padding, and at scale."""

import functools

import finufft
import interpax
import jax
import jax.numpy as jnp
import numpy as np

import jaxhyper as jh
from benchmarks._timing import first_and_warm, format_time, table, warm_time
from jaxhyper._paper import DOMAIN, f2, f3
from tests.cases import CONVERGENT

POINTS = 100_000
SPLINE_NODES = 1025
STEPS = 1000
OTHER_CASES = ("f2", "poles nearby", "high rank", "mostly zero", "spike", "axes that differ")

call = jax.jit(lambda g, x: g(*x))


def random_points(count, domain=DOMAIN):
    lower, upper = np.array(domain).T
    return tuple(np.random.default_rng(0).uniform(lower, upper, (count, len(lower))).T.copy())


def error(values, f, x):
    exact = np.asarray(f(*x))
    return f"{np.abs(np.asarray(values) - exact).max() / np.abs(exact).max():.0e}"


def megabytes(tree):
    arrays = {id(leaf): getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tree)}
    return f"{sum(arrays.values()) / 1e6:.2g} MB"


def nufft(g, x, tolerance):
    """A function that sums g's dense Chebyshev series as a cosine series, with a plan made once."""
    modes = np.asarray(g.coefficients())
    for axis, n in enumerate(g.degree):
        k = np.arange(-n, n + 1)
        modes = np.take(modes, abs(k), axis) * np.expand_dims(np.where(k == 0, 1, 0.5), 1 - axis)
    modes = np.ascontiguousarray(modes, complex)
    plan = finufft.Plan(2, modes.shape, eps=tolerance)

    bounds = np.asarray(g.domain)

    def evaluate():
        t = ((2 * each - a - b) / (b - a) for each, (a, b) in zip(x, bounds, strict=True))
        plan.setpts(*map(np.arccos, t))
        return plan.execute(modes).real

    return evaluate, modes


@functools.cache
def trimmed(f, rtol):
    return jh.approximate(f, DOMAIN, rtol=rtol)[0]


@functools.cache
def padded(f, rtol):
    """g as it comes out of `jit`, at the default capacity."""
    return jax.jit(lambda: jh.approximate(f, DOMAIN, rtol=rtol)[0])()


def spline(f):
    nodes = jnp.linspace(*DOMAIN[0], SPLINE_NODES)
    return interpax.Interpolator2D(nodes, nodes, f(nodes[:, None], nodes), method="cubic")


def beside_peers():
    x, rows = random_points(POINTS), []
    for rtol in (1e-10, 1e-6):
        g = trimmed(f3, rtol)
        if rtol == 1e-10:
            name, (peer, data) = "finufft, dense series", nufft(g, x, rtol)
        else:
            name, data = f"interpax, cubic on {SPLINE_NODES}²", spline(f3)
            peer = lambda data=data: call(data, x)  # noqa: E731
        values, first, base = first_and_warm(peer)
        times = format_time(first), format_time(base)
        rows.append([f"{rtol:.0e}", name, error(values, f3, x), *times, "", megabytes(data)])
        for name, ours in [
            ("g(x, y)", lambda g=g: g(*x)),
            ("g passed to jit", lambda g=g: call(g, x)),
        ]:
            values, first, warm = first_and_warm(ours)
            times = format_time(first), format_time(warm), f"{base / warm:.2f}"
            rows.append(["", name, error(values, f3, x), *times, megabytes(vars(g))])
    return table(["rtol", "method", "error", "first", "warm", "speed / peer's", "held"], rows)


def other_functions():
    rows = []
    for name in OTHER_CASES:
        case = CONVERGENT[name]
        g = jh.approximate(case.f, case.domain, rtol=case.rtol)[0]
        x, row = random_points(POINTS, case.domain), [name, " × ".join(map(str, g.degree)), g.rank]
        for method in (functools.partial(g, *x), nufft(g, x, case.rtol)[0]):
            values, _, warm = first_and_warm(method)
            row += [format_time(warm), error(values, case.f, x)]
        rows.append(row)
    return table(["f", "degree", "rank", "g(x, y)", "error", "finufft", "error"], rows)


def descend(surrogate, start):
    def step(point, _):
        value, slope = jax.value_and_grad(lambda point: surrogate(*point))(point)
        return jnp.clip(point - 1e-4 * slope, -3, 3), value

    return jax.lax.scan(step, start, length=STEPS)


def inner_loop():
    g, start = trimmed(f3, 1e-10), jnp.array([1.0, 2.0])
    wide, peer, passed = padded(f3, 1e-10), spline(f3), jax.jit(descend)
    closed, closed_wide = (jax.jit(lambda start, g=each: descend(g, start)) for each in (g, wide))
    loops = {
        "interpax": lambda: passed(peer, start),
        "g closed over": lambda: closed(start),
        "padded g closed over": lambda: closed_wide(start),
        "g passed to jit": lambda: passed(g, start),
        "padded g passed to jit": lambda: passed(wide, start),
    }
    rows = []
    for name, loop in loops.items():
        _, first, warm = first_and_warm(loop)
        rows.append([name, format_time(first), format_time(warm / STEPS)])
    return table(["surrogate of f3; g at 1e-10", "first call", "one step, warm"], rows)


def with_padding():
    rows = []
    for name, f in [("f2", f2), ("f3", f3)]:
        pair = trimmed(f, 1e-10), padded(f, 1e-10)
        for count in (100, POINTS):
            x = random_points(count)
            times = [format_time(warm_time(lambda g=g, x=x: call(g, x))) for g in pair]
            rows.append([name, f"{count:,}", *times])
    return table(["f", "points", "trimmed", "padded"], rows)


def growth():
    random, rows = np.random.default_rng(0), []
    for degree, rank, count in [
        (200, 10, POINTS),
        (2000, 10, POINTS),
        (200, 100, POINTS),
        (200, 10, 10 * POINTS),
        (200, 10, 100 * POINTS),
    ]:
        cores = random.normal(size=(1, degree + 1, rank)), random.normal(size=(rank, degree + 1))
        g, x = jax.device_put(
            (jh.CURApproximant(cores, np.array(DOMAIN), ("chebyshev",) * 2), random_points(count))
        )
        work = call.lower(g, x).compile().memory_analysis().temp_size_in_bytes
        seconds = warm_time(lambda g=g, x=x: call(g, x), repeats=3)
        rows.append([degree, rank, f"{count:,}", format_time(seconds), f"{work / 1e6:.1f} MB"])
    return table(["degree", "rank", "points", "time", "working memory"], rows)


def run():
    """The tables, as markdown."""
    sections = {
        f"f3 at {POINTS:,} points": beside_peers,
        f"Other functions at {POINTS:,} points, warm": other_functions,
        "`value_and_grad` in x inside a `scan`": inner_loop,
        "A padded g passed to `jit`": with_padding,
        "Growth, with g passed to `jit`": growth,
    }
    with jax.enable_x64(True):
        return "\n\n".join(f"### {title}\n\n{make()}" for title, make in sections.items())


if __name__ == "__main__":
    print(run())
