"""Evaluation beside treeweave, finufft and interpax: at many points, at one, and in a loop."""

import functools
import math
import timeit

import finufft
import interpax
import jax
import jax.numpy as jnp
import numpy as np
import treeweave

import jaxhyper as jh
from benchmarks._timing import first_and_warm, format_time, table, warm_time
from jaxhyper._paper import DOMAIN

POINTS = 100_000
SPLINE_NODES = 1025
STEPS = 1000
# Calls of a millisecond vary much, so the least of many counts.
REPEATS = 30
# treeweave may be this much less accurate than g, since its tolerance is tried in steps.
LEEWAY = 3
UNIT = ((-1, 1), (-1, 1))


def f2(x, y, xp=np):
    return (1 - x * x - y * y) * xp.exp(x * xp.cos(y))


def f3(x, y, xp=np):
    return 1 / (0.1 + x * x + y * y) + 1 / (0.01 + (x - 0.5) ** 2 + (y - 0.5) ** 2)


def tilted_peak(x, y, xp=np):
    u, v = x - 0.1, y - 0.2
    return x * y + xp.exp(-200 * (u * u + u * v + v * v))


def spike(x, y, xp=np):
    return x * y + xp.exp(-((30 * (x - 0.47)) ** 4) - (30 * (y - 0.47)) ** 4)


def two_peaks(x, y, xp=np):
    peaks = [xp.exp(-400 * ((x - centre) ** 2 + (y - centre) ** 2)) for centre in (-0.6, 0.6)]
    return peaks[0] + 0.9 * peaks[1]


def borehole(rw, r, Tu, Hu, Tl, Hl, L, Kw):
    log = np.log(r / rw)
    return 2 * np.pi * Tu * (Hu - Hl) / (log * (1 + 2 * L * Tu / (log * rw**2 * Kw) + Tu / Tl))


BOREHOLE_BOX = (
    (0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110),
    (63.1, 116), (700, 820), (1120, 1680), (9855, 12_045),
)  # fmt: skip
# treeweave calls f point by point, for which `math` is far quicker than NumPy or JAX.
PLANES = {
    "f2": (f2, DOMAIN),
    "f3": (f3, DOMAIN),
    "poles nearby": (lambda x, y, xp=np: 1 / (1 + 25 * (x * x + y * y)), UNIT),
    "high rank": (lambda x, y, xp=np: xp.tanh(5 * (x + y)), UNIT),
    "tilted peak": (tilted_peak, UNIT),
    "spike": (spike, UNIT),
    "two peaks": (two_peaks, UNIT),
    "cos xy": (lambda x, y, xp=np: xp.cos(x * y), UNIT),
}
LINES = {
    "exp x": (lambda x, xp=np: xp.exp(x), UNIT[:1]),
    "1/(1 + 25x²)": (lambda x, xp=np: 1 / (1 + 25 * x * x), UNIT[:1]),
    "sin 80x": (lambda x, xp=np: xp.sin(80 * x), UNIT[:1]),
}
TRAINS = {
    "1/(1 + 4r²) in 3": (lambda x, y, z: 1 / (1 + 4 * (x * x + y * y + z * z)), UNIT[:1] * 3),
    "borehole in 8": (borehole, BOREHOLE_BOX),
}

call = jax.jit(lambda g, x: g(*x))


def random_points(count, domain=DOMAIN):
    lower, upper = np.array(domain).T
    return tuple(np.random.default_rng(0).uniform(lower, upper, (count, len(lower))).T.copy())


def error(values, f, x):
    exact = f(*x)
    return np.abs(np.asarray(values) - exact).max() / np.abs(exact).max()


def megabytes(tree):
    return f"{sum(getattr(leaf, 'nbytes', 0) for leaf in jax.tree.leaves(tree)) / 1e6:.2g} MB"


@functools.cache
def build(f, domain=DOMAIN, rtol=1e-10):
    # As a NumPy function, every f shares one compiled search.
    options = {"max_degree": 512} if len(domain) > 3 else {}
    return jh.approximate(lambda *x: f(*map(np.asarray, x)), domain, rtol=rtol, **options)[0]


def three_ways(g, x):
    """g's values, the time of its first eager call, and warm times: eager, closed over, passed."""
    x, closed = jax.device_put(x), jax.jit(lambda x: g(*x))
    values, first, eager = first_and_warm(lambda: g(*x), REPEATS)
    return (
        values,
        first,
        [eager, warm_time(lambda: closed(x), REPEATS), warm_time(lambda: call(g, x))],
    )


def tree_code(f, domain, x, wanted):
    """The time and the error of treeweave's coarsest fit that is about as accurate as wanted."""
    points, tolerance = np.stack(x, axis=1).squeeze(), 10 * wanted * np.abs(f(*x)).max()
    while True:
        fitted = treeweave.fit(
            lambda point: f(*point.tolist(), xp=math),
            *np.array(domain, float).T.tolist(),
            tolerance,
            tol_kind="absolute_max",
            max_memory_mib=64,
        )
        if (found := error(fitted(points), f, x)) <= LEEWAY * wanted:
            return warm_time(functools.partial(fitted, points), REPEATS), found
        tolerance /= 4


def beside_treeweave(functions):
    rows, ratios = [], []
    for name, (f, domain) in functions.items():
        x = random_points(POINTS, domain)
        values, first, times = three_ways(build(f, domain), x)
        peer, peer_error = tree_code(f, domain, x, ours := error(values, f, x))
        ratios.append([peer / each for each in times])
        cells = [f"{format_time(t)} ({r:.2f} ×)" for t, r in zip(times, ratios[-1], strict=True)]
        rows.append([name, f"{ours:.0e}", format_time(first), *cells, f"{times[0] / times[1]:.2f}"])
        rows[-1] += [format_time(peer), f"{peer_error:.0e}"]
    means = (f"{each:.2f} ×" for each in np.exp(np.log(ratios).mean(0)))
    header = (
        "f, error, first call, eager, closed over, passed, eager / closed over, treeweave, error"
    )
    return table(header.split(", "), [*rows, ["geometric mean", "", "", *means, "", "", ""]])


def many_variables():
    rows = []
    for name, (f, domain) in TRAINS.items():
        g, x = build(f, domain), random_points(POINTS, domain)
        values, first, times = three_ways(g, x)
        rows.append(
            [name, g.rank, f"{error(values, f, x):.0e}", *map(format_time, [first, *times])]
        )
    return table(["f", "rank", "error", "first call", "eager", "closed over", "passed"], rows)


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
def splines():
    """A table of f3 as our piecewise approximant, and as interpax's cubic spline."""
    nodes = np.linspace(*DOMAIN[0], SPLINE_NODES)
    values = f3(nodes[:, None], nodes)
    ours = jh.from_grid((nodes, nodes), values, basis="piecewise")[0]
    return ours, interpax.Interpolator2D(*jax.device_put((nodes, nodes, values)), method="cubic")


def beside_peers():
    x = random_points(POINTS)
    on_device, (ours, spline) = jax.device_put(x), splines()
    series, modes = nufft(build(f3), x, 1e-10)
    methods = {
        "finufft, dense series": (series, modes),
        "g at 1e-10": (lambda: build(f3)(*on_device), build(f3)),
        f"interpax, cubic on {SPLINE_NODES}²": (lambda: call(spline, on_device), spline),
        "piecewise table, eager": (lambda: ours(*on_device), ours),
        "piecewise table, passed to jit": (lambda: call(ours, on_device), ours),
    }
    rows = []
    for name, (method, data) in methods.items():
        values, _, warm = first_and_warm(method)
        rows.append([name, f"{error(values, f3, x):.0e}", format_time(warm), megabytes(data)])
    return table(["method", "error", "warm", "coefficients"], rows)


def one_point():
    def seconds(function):
        function(0.3, 0.4)
        return min(timeit.repeat(lambda: function(0.3, 0.4).block_until_ready(), number=200)) / 200

    empty = seconds(jax.jit(lambda x, y: x))
    times = {name: seconds(build(*PLANES[name])) for name in ("f2", "poles nearby", "f3")}
    rows = [[name, format_time(each), f"{each / empty:.1f}"] for name, each in times.items()]
    return table(
        ["f", "time", "ratio"], [["an empty jitted function", format_time(empty), ""], *rows]
    )


def descend(surrogate, start):
    def step(point, _):
        value, slope = jax.value_and_grad(lambda point: surrogate(*point))(point)
        return jnp.clip(point - 1e-4 * slope, -3, 3), value

    return jax.lax.scan(step, start, length=STEPS)


def inner_loop():
    start, passed, rows = jnp.array([1.0, 2.0]), jax.jit(descend), []
    for name, g in {"f2": build(f2), "f3": build(f3), "interpax, f3": splines()[1]}.items():
        closed = jax.jit(functools.partial(descend, g)) if isinstance(g, jh.Approximant) else None
        step = warm_time(functools.partial(passed, g, start)) / STEPS
        own = closed and warm_time(functools.partial(closed, start)) / STEPS
        rows.append(
            [
                name,
                format_time(step),
                *([format_time(own), f"{step / own:.1f}"] if own else ["", ""]),
            ]
        )
    return table(["surrogate", "one step, passed", "closed over", "ratio"], rows)


def dense_constant():
    coefficients = np.random.default_rng(0).normal(size=(8, 8, 8, 8, 30))
    g, point, rows = jh.from_coefficients(coefficients, UNIT[:1] * 5), jnp.full(5, 0.1), []
    for outside in ("nan", "clamp", "extrapolate"):

        def at(g, point, outside=outside):
            return g(*point, outside=outside)

        closed, passed = jax.jit(functools.partial(at, g)), jax.jit(at)
        _, first, warm = first_and_warm(functools.partial(closed, point), 10 * REPEATS)
        argument = warm_time(functools.partial(passed, g, point), 10 * REPEATS)
        rows.append([outside, *map(format_time, (first, warm, argument))])
    return table(["outside", "closed over: first call", "warm", "passed: warm"], rows)


def squared_integral():
    def integral(c, **capacity):
        g = jh.approximate(lambda x, y: jnp.exp(c * x * y), UNIT, **capacity)[0]
        return (g * g).integrate()

    times = {
        name: warm_time(
            functools.partial(jax.jit(functools.partial(integral, **capacity)), 0.5), REPEATS
        )
        for name, capacity in [("32 × 16", {"max_degree": 32, "max_rank": 16}), ("default", {})]
    }
    rows = [[name, format_time(t), f"{t / times['32 × 16']:.1f}"] for name, t in times.items()]
    return table(["capacity", "warm", "ratio"], rows)


def growth():
    random, rows = np.random.default_rng(0), []
    for degree, rank, count in [
        (200, 10, POINTS),
        (2000, 10, POINTS),
        (200, 100, POINTS),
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
        f"Two variables at {POINTS:,} points, and speed beside treeweave": lambda: beside_treeweave(
            PLANES
        ),
        "The same in one variable": lambda: beside_treeweave(LINES),
        "The same in more variables": many_variables,
        f"f3 at {POINTS:,} points, beside other methods": beside_peers,
        "An eager call at one point": one_point,
        "`value_and_grad` in x inside a `scan`": inner_loop,
        "A dense g of shape (8, 8, 8, 8, 30) at one point, under `jit`": dense_constant,
        "Building exp(c·xy) under `jit`, and then `(g * g).integrate()`": squared_integral,
        "Growth, with g passed to `jit`": growth,
    }
    with jax.enable_x64(True):
        return "\n\n".join(f"### {title}\n\n{make()}" for title, make in sections.items())


if __name__ == "__main__":
    print(run())
