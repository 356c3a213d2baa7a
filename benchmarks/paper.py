"""The paper's methods at the paper's size, beside NumPy and beside sampling alone.

Each row runs in a fresh process, so that its first call compiles and its peak memory is its own.
"""

import concurrent.futures
import multiprocessing
import resource
import sys
import warnings

import jax
import numpy as np
import scipy.fft

import jaxhyper as jh
from benchmarks._timing import first_and_warm, format_time, table
from jaxhyper import _paper
from jaxhyper._basis.quadrature import rule

PAPER = _paper.DEGREE, _paper.NUM_NODES
TEN_TIMES = 10_000, 16_000
INNER = _paper.GRID[1:-1]
# Rows of samples at once in the floor: as many as stay in cache.
FLOOR_ROWS = 128
# Warm calls, of which the fastest counts.
REPEATS = 7


def f3(x, y):
    return 1 / (0.1 + x**2 + y**2) + 1 / (0.01 + (x - 0.5) ** 2 + (y - 0.5) ** 2)


def waves(x, k):
    return np.exp(1j * np.outer(x, k))


def numpy_algorithm_2(name, degree, count):
    """All samples in memory, and transforms as matrix products."""
    x, weights = np.pi * rule(name, count).nodes, rule(name, count).weights
    every, block = np.arange(-degree, degree + 1), _paper.BLOCK_SIZES[name]["f3"]

    def transform(k):
        return waves(-k, x) * weights

    def times(samples, matrix):
        # Two real products, since NumPy would copy the samples to complex numbers.
        return samples @ matrix.real.copy() + 1j * (samples @ matrix.imag.copy())

    def build():
        samples, chosen, half = f3(x[:, None], x), np.zeros(0, int), np.zeros((count, 0))
        for top in range(block, degree + block, block):
            shell = np.setdiff1d(every[np.abs(every) <= top], chosen)
            chosen = np.concatenate([chosen, shell])
            half = np.hstack([half, times(samples, transform(shell).T)])
            G = transform(chosen) @ half
            if np.linalg.svd(G, compute_uv=False)[-1] <= _paper.TOLERANCE * np.linalg.norm(G):
                break
        both = np.hstack([half, times(samples.T, transform(chosen).T)])
        C, R = np.hsplit(transform(every) @ both, 2)
        return C, np.linalg.pinv(G), R.T

    def describe(result):
        C, U, R = result
        return len(U), (waves(INNER, every) @ C @ U @ (R @ waves(every, INNER))).real

    return build, describe


def numpy_fft(name, degree, count):
    """Every coefficient that the samples fix, by one FFT on all cores."""
    x = np.pi * rule(name, count).nodes

    def describe(spectrum):
        k, shifted = scipy.fft.fftfreq(count, 1 / count), INNER + np.pi
        half = np.arange(spectrum.shape[1])
        right = waves(half, shifted) * np.where(half == 0, 1, 2)[:, None]
        return count, (waves(shifted, k) @ spectrum @ right).real

    return lambda: scipy.fft.rfft2(f3(x[:, None], x), norm="forward", workers=-1), describe


def floor(name, degree, count):
    """Sample the grid once in JAX, and only add the samples up."""

    @jax.jit
    def total(x):
        return jax.lax.map(lambda row: f3(row, x) @ x, x, batch_size=FLOOR_ROWS)

    return lambda: total(np.pi * rule(name, count).nodes), None


def ours(name, degree, count, method=None):
    """The full series, or a CUR by `method`."""
    construct, options = jh.hyperinterpolate, {"quadrature": name, "num_nodes": count}
    if method is not None:
        construct, block = jh.cur_hyperinterpolate, _paper.BLOCK_SIZES[name]["f3"]
        options |= {"method": method, "block_size": block, "rtol": _paper.TOLERANCE}
    return (
        lambda: construct(f3, _paper.DOMAIN, degree, basis="fourier", **options),
        lambda result: (int(result[1].rank), np.asarray(result[0].on_grid(INNER, INNER))),
    )


def measure(prepare, *arguments):
    """The rank, the error, the first and the warm time, and the peak bytes of the process."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jh.ConvergenceWarning)
    build, describe = prepare(*arguments)
    result, first, warm = first_and_warm(build, REPEATS)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    if describe is None:
        return "", "", first, warm, peak
    rank, values = describe(result)
    return rank, f"{np.abs(values - f3(INNER[:, None], INNER)).max():.3g}", first, warm, peak


def rows():
    """Each row's label, the label of its baseline, and the arguments of `measure`."""
    for name in _paper.BLOCK_SIZES:
        yield "NumPy Algorithm 2", None, (numpy_algorithm_2, name, *PAPER)
        yield "Algorithm 2", "NumPy Algorithm 2", (ours, name, *PAPER, "core")
    yield "NumPy samples, SciPy rfft2", None, (numpy_fft, "trapezoid", *PAPER)
    yield "pivoted", "NumPy samples, SciPy rfft2", (ours, "trapezoid", *PAPER, "pivoted")
    yield "Algorithm 1", None, (ours, "trapezoid", *PAPER, "factor")
    yield "full series", None, (ours, "trapezoid", *PAPER)
    yield "floor: sampling alone", None, (floor, "trapezoid", *PAPER)
    yield "Algorithm 2", None, (ours, "trapezoid", *TEN_TIMES, "core")


def run():
    lines, times, context = [], {}, multiprocessing.get_context("spawn")
    for label, baseline, arguments in rows():
        with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
            rank, error, first, times[label], peak = pool.submit(measure, *arguments).result()
        ratio = f"{times[baseline] / times[label]:.1f} ×" if baseline else ""
        timings = format_time(first), format_time(times[label]), ratio
        lines.append([label, *arguments[1:4], rank, error, *timings, f"{peak / 1e6:.0f} MB"])
    header = "method, rule, I, M, rank, error, first call, warm, beside the row above, peak memory"
    return (
        "f3 in the Fourier basis at τ = 1e-5. The error is max |f − g| inside the paper's 60 × 60 "
        "grid. Peak memory is that of the whole process, JAX and its compiler included.\n\n"
        + table(header.split(", "), lines)
    )


if __name__ == "__main__":
    print(run())
