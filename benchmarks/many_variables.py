"""`approximate` beside teneva's tensor-train cross, on 1 / (1 + 4 · mean(x²)) to 1e-10."""

import functools

import jax
import numpy as np
import teneva

import jaxhyper as jh
from benchmarks._figures import save_curves
from benchmarks._timing import first_and_warm, format_time, table, timed, warm_time
from tests.cases import relative_error

RTOL = 1e-10
# Each of teneva's sweeps adds two to the rank, which is about 9.
MAX_SWEEPS = 8
DIMENSIONS = (5, 10, 20, 40)


def f(*x):
    return 1 / (1 + 4 / len(x) * sum(each**2 for each in x))


def cross(ndim, num_nodes, sweeps):
    """teneva's Chebyshev coefficients, with ranks that grow from 1, and its count of samples."""
    nodes, info = np.cos(np.linspace(0, np.pi, num_nodes)), {}
    start = teneva.rand([num_nodes] * ndim, 1, seed=0)
    train = teneva.cross(lambda indices: f(*nodes[indices].T), start, nswp=sweeps, info=info)
    return teneva.func_int(train), info["m"]


def beside(ndim, num_nodes):
    """teneva is given the degree, and the fewest sweeps with which it meets the tolerance."""
    for sweeps in range(2, MAX_SWEEPS + 1):
        build = functools.partial(cross, ndim, num_nodes, sweeps)
        (series, num_samples), _ = timed(build)

        def evaluate(*x, series=series):
            return teneva.func_get(np.stack(x, axis=1), series, -1.0, 1.0)

        error = relative_error(f, evaluate, [(-1, 1)] * ndim, 1000)
        if error <= RTOL:
            break
    return warm_time(build, 3), num_samples, error


def run():
    jax.config.update("jax_enable_x64", True)
    rows, curves = [], []
    for ndim in DIMENSIONS:
        domain = [(-1, 1)] * ndim
        build = functools.partial(jh.approximate, f, domain, rtol=RTOL)
        (g, info), first, warm = first_and_warm(build, 10)
        samples, error = int(info.num_samples), relative_error(f, g, domain, 1000)
        peer_time, peer_samples, peer_error = beside(ndim, max(g.degree) + 3)
        times = map(format_time, (first, warm))
        peer = format_time(peer_time), f"{peer_samples:,}", f"{peer_error:.0e}"
        speed_up = f"{peer_time / warm:.2g}"
        rows.append([ndim, g.rank, *times, f"{samples:,}", f"{error:.0e}", *peer, speed_up])
        curves.append([1e3 * warm, 1e3 * peer_time, samples, peer_samples])
    ours, theirs, our_samples, their_samples = np.transpose(curves)
    panels = {
        "milliseconds": {"approximate": ours, "teneva": theirs},
        "samples": {"approximate": our_samples, "teneva": their_samples},
    }
    save_curves("many_variables", "variables", DIMENSIONS, panels, "log")
    header = ["variables", "rank", "first call", "warm", "samples", "error"]
    return table([*header, "teneva: time", "samples", "error", "speed-up"], rows)


if __name__ == "__main__":
    print(run())
