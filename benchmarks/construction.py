"""`approximate` in two variables, beside a dense grid that is doubled until it is resolved."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from numpy.polynomial import chebyshev

import jaxhyper as jh
from benchmarks._figures import save_curves
from benchmarks._timing import first_and_warm, format_time, table, warm_time
from jaxhyper._paper import DOMAIN, f2, f3
from tests import cases

REPEATS = 15
CASES = (
    "f3",
    "f2",
    "poles nearby",
    "high rank",
    "mostly zero",
    "tilted peak",
    "spike",
    "two peaks",
    "complex",
    "axes that differ",
)
TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12)


def dense(f, domain, rtol):
    """Chebyshev coefficients by SciPy's DCT, each axis doubled until its last ones are small.

    f is compiled, as it is for `approximate`. Returns the coefficients and the count of samples.
    """
    degrees, num_samples = np.array([16, 16]), 0
    while True:
        x, y = (
            (a + b + (b - a) * np.cos(np.linspace(0, np.pi, n + 1))) / 2
            for (a, b), n in zip(domain, degrees, strict=True)
        )
        values = np.asarray(f(x[:, None], y))
        num_samples += values.size
        sums = scipy.fft.dctn(values, type=1, workers=-1)
        bands = sums[-degrees[0] // 8 :], sums[:, -degrees[1] // 8 :]
        tails = np.array([np.abs(band).sum() for band in bands]) / degrees.prod()
        is_coarse = tails > 4 * rtol * np.abs(values).max()
        if not is_coarse.any():
            sums[[0, -1]] /= 2
            sums[:, [0, -1]] /= 2
            return types.SimpleNamespace(sums=sums, scale=degrees.prod(), samples=num_samples)
        degrees = degrees << is_coarse


def dense_error(f, domain, series):
    def evaluate(*x):
        t = [(2 * each - a - b) / (b - a) for each, (a, b) in zip(x, domain, strict=True)]
        rows = [chebyshev.chebvander(s, n - 1) for s, n in zip(t, series.sums.shape, strict=True)]
        return (rows[0] @ series.sums * rows[1]).sum(axis=1) / series.scale

    return cases.relative_error(f, evaluate, domain)


def compare(case, rtol):
    build = functools.partial(jh.approximate, case.f, case.domain, rtol=rtol)
    (g, info), first, warm = first_and_warm(build, REPEATS)
    peer = functools.partial(dense, jax.jit(case.f), case.domain, rtol)
    series = peer()
    return types.SimpleNamespace(
        first=first,
        warm=warm,
        rank=g.rank,
        samples=int(info.num_samples),
        error=cases.relative_error(case.f, g, case.domain),
        peer_time=warm_time(peer, REPEATS),
        peer_samples=series.samples,
        peer_error=dense_error(case.f, case.domain, series),
    )


def beside_dense():
    rows = []
    for name in CASES:
        case = cases.CONVERGENT[name]
        r = compare(case, case.rtol)
        ours = format_time(r.first), format_time(r.warm), f"{r.samples:,}", f"{r.error:.0e}"
        peer = format_time(r.peer_time), f"{r.peer_samples:,}", f"{r.peer_error:.0e}"
        rows.append([name, r.rank, *ours, *peer, f"{r.peer_time / r.warm:.2g}"])
    header = ["f", "rank", "first call", "warm", "samples", "error"]
    return table([*header, "dense: time", "samples", "error", "speed-up"], rows)


def draw_sweep():
    sweep = [compare(cases.CONVERGENT["f3"], rtol) for rtol in TOLERANCES]
    panels = {
        "milliseconds": [(1e3 * r.warm, 1e3 * r.peer_time) for r in sweep],
        "samples": [(r.samples, r.peer_samples) for r in sweep],
    }
    names = ("approximate", "dense grid and DCT")
    panels = {k: dict(zip(names, np.transpose(v), strict=True)) for k, v in panels.items()}
    save_curves("construction", "tolerance for f3", TOLERANCES, panels, "log")


def timing_row(label, function, *operands):
    compiled = jax.jit(function)
    (_, info), first, warm = first_and_warm(lambda: compiled(*operands), REPEATS)
    assert info.converged.all(), label
    sizes = f"{info.degree.max()}", f"{info.rank.max()}"
    return [label, *sizes, format_time(first), format_time(warm)]


def under_jit():
    def integral(f, scale, **capacity):
        g, info = jh.approximate(lambda x, y: f(scale * x, y), DOMAIN, rtol=1e-10, **capacity)
        return g.integrate(), info

    def whole(scale, **capacity):
        return jh.approximate(lambda x, y: f2(scale * x, y), DOMAIN, rtol=1e-10, **capacity)

    small = {"max_degree": 128, "max_rank": 32}
    many = jax.vmap(functools.partial(integral, f2, **small))
    rows = [
        timing_row("f2, default capacity", whole, 1.0),
        timing_row("f2, capacity 128 × 32", functools.partial(whole, **small), 1.0),
        timing_row("f2, 128 × 32, `vmap` over 100", many, jnp.linspace(0.5, 1, 100)),
        timing_row("f3 and its integral, default", functools.partial(integral, f3), 1.0),
    ]
    return table(["inside `jit`", "degree", "rank", "first call", "warm"], rows)


def growth():
    def f(x, y, own, shared):
        return jnp.cos(own * x) * jnp.sin(own * y) + jnp.cos(shared * x * y)

    rows = []
    for label, args, capacity in (
        ("base", (700.0, 15.0), {"max_degree": 1024, "max_rank": 20}),
        ("ten times the degree", (7600.0, 15.0), {"max_degree": 10240, "max_rank": 20}),
        ("ten times the rank", (700.0, 420.0), {"max_degree": 1024, "max_rank": 200}),
    ):

        def build(*args, capacity=capacity):
            return jh.approximate(f, cases.UNIT, args=args, rtol=1e-8, **capacity)

        compiled = jax.jit(build).lower(*args).compile()
        (_, info), _, warm = first_and_warm(functools.partial(compiled, *args), 5)
        assert info.converged, label
        memory = compiled.memory_analysis()
        megabytes = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
        sizes = int(info.degree.max()), int(info.rank), f"{int(info.num_samples):,}"
        rows.append([label, *sizes, format_time(warm), f"{megabytes:.2g} MB"])
    return table(["growth", "degree", "rank", "samples", "warm", "memory"], rows)


def run():
    jax.config.update("jax_enable_x64", True)
    tables = [beside_dense(), under_jit(), growth()]
    draw_sweep()
    return "\n\n".join(tables)


if __name__ == "__main__":
    print(run())
