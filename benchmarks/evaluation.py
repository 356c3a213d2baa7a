"""Evaluation beside release 0.2.0, treeweave, finufft and interpax.

Both versions evaluate the same coefficients, each in a fresh process.
"""

import functools
import math
import pathlib
import pickle
import tempfile
import timeit

import finufft
import interpax
import jax
import jax.numpy as jnp
import numpy as np
import treeweave

import jaxhyper as jh
from benchmarks._release import in_fresh_process, least_in_turns
from benchmarks._timing import first_and_warm, format_time, in_turns, table, timed, warm_time
from jaxhyper._paper import DOMAIN
from tests.helpers.steps import sequential_steps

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
FUNCTIONS = PLANES | LINES | TRAINS
WAYS = ("eager", "closed over", "passed")
# (degree, rank, points)
GROWTH = [(200, 10, POINTS), (2000, 10, POINTS), (200, 100, POINTS), (200, 10, 100 * POINTS)]

call = jax.jit(lambda g, x: g(*x))


def random_points(count, domain=DOMAIN):
    lower, upper = np.array(domain).T
    return tuple(np.random.default_rng(0).uniform(lower, upper, (count, len(lower))).T.copy())


def error(values, f, x):
    exact = f(*x)
    return np.abs(np.asarray(values) - exact).max() / np.abs(exact).max()


def megabytes(tree):
    return f"{sum(getattr(leaf, 'nbytes', 0) for leaf in jax.tree.leaves(tree)) / 1e6:.2g} MB"


def random_train(ndim, degree, rank):
    random, bonds = np.random.default_rng(0), [(1,), *[(rank,)] * (ndim - 1), ()]
    cores = [random.normal(size=(*bonds[k], degree + 1, *bonds[k + 1])) for k in range(ndim)]
    leaves = tuple(core / np.sqrt(rank * degree) for core in cores), np.array(DOMAIN[:1] * ndim)
    return jh.CURApproximant(*jax.device_put(leaves), ("chebyshev",) * ndim)


@functools.cache
def spline_table():
    nodes = np.linspace(*DOMAIN[0], SPLINE_NODES)
    return (nodes, nodes), f3(nodes[:, None], nodes)


# What each version measures. A row is a name and its seconds.


def three_ways(name, g):
    """The time of the first eager call, and a warm time for each of the `WAYS`.

    In one or two variables treeweave takes turns with them, and its time and its error follow.
    """
    f, domain = FUNCTIONS[name]
    points = random_points(POINTS, domain)
    x, closed = jax.device_put(points), jax.jit(lambda x: g(*x))
    ways = [lambda: g(*x), lambda: closed(x), lambda: call(g, x)]
    values, first = timed(ways[0])
    if name in TRAINS:
        return [first, *in_turns(ways)]
    peer, peer_error = tree_code(f, domain, points, error(values, f, points))
    return [first, *in_turns([*ways, peer]), peer_error]


def tree_code(f, domain, x, wanted):
    """A call of treeweave's coarsest fit that is about as accurate as wanted, and its error."""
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
            return functools.partial(fitted, points), found
        tolerance /= 4


def small_calls(approximants):
    def one_point(function):
        def once():
            return function(0.3, 0.4).block_until_ready()

        return min(timeit.repeat(once, number=200)) / 200

    rows = {"an empty jitted function": one_point(jax.jit(lambda x, y: x))}
    for name in ("f2", "poles nearby", "f3"):
        g, x = approximants[name], random_points(1000, PLANES[name][1])
        rows[f"{name}, one point: first call"] = timed(functools.partial(g, 0.3, 0.4))[1]
        rows[f"{name}, one point"] = one_point(g)
        _, first, warm = first_and_warm(functools.partial(g, *x), 10 * REPEATS)
        rows[f"{name}, 1,000 points: first call"] = first
        rows[f"{name}, 1,000 points"] = warm
    return rows


def descend(surrogate, start):
    def step(point, _):
        value, slope = jax.value_and_grad(lambda point: surrogate(*point))(point)
        return jnp.clip(point - 1e-4 * slope, -3, 3), value

    return jax.lax.scan(step, start, length=STEPS)


def step_time(function, *args):
    start = np.array([1.0, 2.0])
    return warm_time(functools.partial(jax.jit(function), *args, start), REPEATS) / STEPS


def inner_loop(path):
    approximants, rows = load(path), {}
    for name in ("f2", "f3"):
        rows[f"{name}, passed"] = step_time(descend, approximants[name])
        rows[f"{name}, closed over"] = step_time(functools.partial(descend, approximants[name]))
    return rows


def dense_arrays():
    coefficients = np.random.default_rng(0).normal(size=(8, 8, 8, 8, 30))
    g, point = jh.from_coefficients(coefficients, UNIT[:1] * 5), jax.device_put(np.full(5, 0.1))
    rows = {}
    for outside in ("nan", "extrapolate"):
        closed = jax.jit(lambda point, outside=outside: g(*point, outside=outside))
        name = f"8⁴ × 30 coefficients, closed over, one point, `{outside}`"
        rows[name] = warm_time(functools.partial(closed, point), 10 * REPEATS)
    spline = jh.from_grid(*spline_table(), basis="piecewise")[0]
    x = jax.device_put(random_points(POINTS))
    name = f"spline on {SPLINE_NODES}², {POINTS:,} points"
    rows[f"{name}, eager"] = warm_time(lambda: spline(*x), REPEATS)
    rows[f"{name}, passed"] = warm_time(lambda: call(spline, x), REPEATS)
    return rows


def growth():
    rows = {}
    for degree, rank, count in GROWTH:
        g, x = random_train(2, degree, rank), jax.device_put(random_points(count))
        name = f"degree {degree}, rank {rank}, {count:,} points"
        rows[name] = warm_time(functools.partial(call, g, x), 2 if count > POINTS else 10)
    return rows


def first_calls(is_release):
    """The release takes over a minute for 300 variables, so it gets only the first row."""
    rows = {}
    for ndim in (100, 300):
        g, x = random_train(ndim, 8, 3), random_points(100, DOMAIN[:1] * ndim)
        rows[f"{ndim} variables, eager"] = timed(functools.partial(g, *x))[1]
        if is_release:
            break
        rows[f"{ndim} variables, passed to `jit`"] = timed(functools.partial(call, g, x))[1]
    return rows


def gradient_steps(g):
    x = [jax.ShapeDtypeStruct((10**6,), float)] * 2
    gradient = jax.grad(lambda g, x: g(*x).sum(), (0, 1))
    return {name: sequential_steps(gradient, g, x, platform=name) for name in ("cuda", "cpu")}


def load(path):
    jax.config.update("jax_enable_x64", True)
    return {
        name: jh.CURApproximant(*jax.device_put(leaves), ("chebyshev",) * len(leaves[1]))
        for name, leaves in pickle.loads(pathlib.Path(path).read_bytes()).items()
    }


def measure(path, is_release):
    approximants = load(path)
    return {
        "small": small_calls(approximants),
        "many": {name: three_ways(name, g) for name, g in approximants.items()},
        "dense": dense_arrays(),
        "growth": growth(),
        "first": first_calls(is_release),
        "steps": gradient_steps(approximants["f3"]),
    }


# The peers, and the tables


@functools.cache
def build(name):
    f, domain = FUNCTIONS[name]
    options = {"max_degree": 512} if len(domain) > 3 else {}
    return jh.approximate(lambda *x: f(*map(np.asarray, x)), domain, rtol=1e-10, **options)[0]


def own_error(name):
    """The points go in parts, which are small enough to compile nothing."""
    f, domain = FUNCTIONS[name]
    parts = np.split(np.array(random_points(POINTS, domain)), 10, axis=1)
    return error(np.concatenate([build(name)(*x) for x in parts]), f, np.hstack(parts))


def beside_treeweave(functions, now, before):
    rows, speeds = [], []
    for name in functions:
        _, *times, peer, peer_error = now[name]
        _, *old_times, old_peer, _ = before[name]
        speeds.append(np.array([peer / np.array(times), old_peer / np.array(old_times)]).T)
        pairs = zip(times, speeds[-1], strict=True)
        cells = [f"{format_time(time)}: {new:.2f} × ({old:.2f})" for time, (new, old) in pairs]
        first = f"{format_time(now[name][0])} ({format_time(before[name][0])})"
        errors = f"{own_error(name):.0e}", f"{peer_error:.0e}"
        rows.append([name, errors[0], first, *cells, format_time(peer), errors[1]])
    means = [f"{new:.2f} × ({old:.2f})" for new, old in np.exp(np.log(speeds).mean(0))]
    header = ["f", "error", "first call", *WAYS, "treeweave", "error"]
    return table(header, [*rows, ["geometric mean", "", "", *means, "", ""]])


def many_variables(now, before):
    rows = []
    for name in TRAINS:
        pairs = zip(now[name], before[name], strict=True)
        cells = [f"{format_time(new)} ({format_time(old)})" for new, old in pairs]
        rows.append([name, build(name).rank, f"{own_error(name):.0e}", *cells])
    return table(["f", "rank", "error", "first call", *WAYS], rows)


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


def beside_peers():
    x, g = random_points(POINTS), build("f3")
    on_device, (grid, values) = jax.device_put(x), spline_table()
    ours = jh.from_grid(grid, values, basis="piecewise")[0]
    spline = interpax.Interpolator2D(*jax.device_put((*grid, values)), method="cubic")
    methods = {
        "finufft, dense series": nufft(g, x, 1e-10),
        "g at 1e-10": (lambda: g(*on_device), g),
        f"interpax, cubic on {SPLINE_NODES}²": (lambda: call(spline, on_device), spline),
        "our spline on that grid": (lambda: call(ours, on_device), ours),
    }
    rows = []
    for name, (method, data) in methods.items():
        values, _, warm = first_and_warm(method)
        step = format_time(step_time(descend, data)) if callable(data) else ""
        rows.append([name, f"{error(values, f3, x):.0e}", format_time(warm), step, megabytes(data)])
    return table(["method", "error", "warm", "a step in a `scan`", "coefficients"], rows)


def beside_release(now, before, show=format_time):
    rows = []
    for name, new in now.items():
        old = before.get(name)
        rows.append([name, show(new), *((show(old), f"{new / old:.2g}") if old else ("", ""))])
    return table(["", "now", "0.2.0", "ratio"], rows)


def both_versions():
    leaves = {name: (build(name).params, build(name).domain) for name in FUNCTIONS}
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "leaves.pickle")
        path.write_bytes(pickle.dumps(jax.device_get(leaves)))
        now, before = (
            in_fresh_process("evaluation", "measure", str(path), is_release, release=is_release)
            for is_release in (False, True)
        )
        steps = functools.partial(in_fresh_process, "evaluation", "inner_loop", str(path))
        loop = least_in_turns([steps, functools.partial(steps, release=True)], rounds=4)
    return {key: (now[key], before[key]) for key in now} | {"loop": loop}


def run():
    """The tables, as markdown."""
    with jax.enable_x64(True):
        found = both_versions()
        speed = f"at {POINTS:,} points: time, and speed beside treeweave (0.2.0 in brackets)"
        sections = {
            f"Two variables {speed}": beside_treeweave(PLANES, *found["many"]),
            "The same in one variable": beside_treeweave(LINES, *found["many"]),
            "The same in more variables": many_variables(*found["many"]),
            f"f3 at {POINTS:,} points, beside other methods": beside_peers(),
            "Small eager calls": beside_release(*found["small"]),
            "A step of `value_and_grad` in x inside a `scan`": beside_release(*found["loop"]),
            "Dense arrays": beside_release(*found["dense"]),
            "Growth, with g passed to `jit`": beside_release(*found["growth"]),
            "A first call at 100 points, in many variables": beside_release(*found["first"]),
            "Sequential steps in the gradient of f3's g at a million points": beside_release(
                *found["steps"], show="{:,}".format
            ),
        }
    return "\n\n".join(f"### {title}\n\n{text}" for title, text in sections.items())


if __name__ == "__main__":
    print(run())
