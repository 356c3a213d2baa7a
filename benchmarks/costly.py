"""What a costly f pays: its calls, with and without a cache, and the time that workers save."""

import functools
import math
import pathlib
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxhyper as jh
from benchmarks._timing import format_time, table, timed
from tests.simulators import CO2_STATES, RATES, co2_density, lotka_volterra

SQUARE = [(-1, 1)] * 2
SLEEP_SECONDS = 0.01


def smooth(x, y):
    return math.exp(x * y)


def sleepy(x, y):
    value = smooth(x, y)
    time.sleep(SLEEP_SECONDS)
    return value


def libraries():
    rows = []
    for name, f, reference, domain, budget in (
        ("CoolProp: density of CO₂", co2_density, co2_density, CO2_STATES, 600),
        ("diffrax: Lotka–Volterra", lotka_volterra, jax.vmap(lotka_volterra), RATES, 15_000),
    ):
        x = np.random.default_rng(0).uniform(*np.transpose(domain), (2000, len(domain))).T.copy()
        exact = reference(*x)
        for max_samples in (budget, None):
            with warnings.catch_warnings(action="ignore", category=jh.ConvergenceWarning):
                g, info = jh.approximate(f, domain, rtol=1e-4, max_samples=max_samples)
            error = abs(g(*x) - exact).max() / abs(exact).max()
            status = jh.Status(int(info.status)).name
            rows.append([name, max_samples, f"{int(info.num_samples):,}", status, f"{error:.1e}"])
    return table(["f, to 1e-4", "`max_samples`", "calls", "status", "true error"], rows)


def reuse():
    calls = []

    def counted(x, y):
        calls.append(smooth(x, y))
        return calls[-1]

    def count(**options):
        calls.clear()
        jh.approximate(counted, SQUARE, **options)
        return f"{len(calls):,}"

    with tempfile.TemporaryDirectory() as folder:
        cache = pathlib.Path(folder, "samples.db")
        rows = [
            [name, count(rtol=rtol), count(rtol=rtol, cache=cache)]
            for name, rtol in (("to 1e-4", 1e-4), ("the same again", 1e-4), ("to 1e-8", 1e-8))
        ]
    return table(["exp xy", "calls", "calls with one `cache`"], rows)


def threads():
    build = functools.partial(jh.approximate, domain=SQUARE, rtol=1e-8, max_samples=1600)
    expected, info = build(smooth)
    times = {}
    for count in (1, 2, 8):
        with ThreadPoolExecutor(count) as pool:
            (g, _), times[count] = timed(functools.partial(build, sleepy, workers=pool.map))
        assert g(0.3, 0.4) == expected(0.3, 0.4)
    title = f"threads, for {int(info.num_samples):,} calls of {format_time(SLEEP_SECONDS)}"
    rows = [[count, format_time(t), f"{times[1] / t:.1f}"] for count, t in times.items()]
    return table([title, "time", "speed-up"], rows)


def run():
    jax.config.update("jax_enable_x64", True)
    return "\n\n".join([libraries(), reuse(), threads()])


if __name__ == "__main__":
    print(run())
