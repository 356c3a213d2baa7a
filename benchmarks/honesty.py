"""How often `approximate` claims a tolerance that it misses, over random smooth functions."""

import collections
import sys
import warnings

import jax
import numpy as np

import jaxhyper as jh
from benchmarks._timing import table
from tests.random_functions import draw, family, true_error

GRID = 401


def run(count=3000):
    jax.config.update("jax_enable_x64", True)
    ratios = collections.defaultdict(list)
    for seed in range(count):
        parameters, rtol = draw(seed)
        with warnings.catch_warnings(action="ignore", category=jh.ConvergenceWarning):
            g, info = jh.approximate(family, [(-1, 1)] * 2, args=(parameters,), rtol=rtol)
        error = true_error(g, parameters, GRID)
        ratios[jh.Status(int(info.status))].append((error / rtol, error / float(info.error)))
    rows = []
    for status, pairs in sorted(ratios.items()):
        to_tolerance, to_estimate = np.array(pairs).T
        false = int((to_tolerance > 10).sum()) if status == jh.Status.CONVERGED else "-"
        worst = f"{to_tolerance.max():.2g}", f"{to_estimate.max():.2g}"
        rows.append([f"`{status.name}`", len(pairs), false, *worst])
    header = ["status", "functions", "false claims", "worst error / rtol", "worst error / `error`"]
    return table(header, rows)


if __name__ == "__main__":
    print(run(*map(int, sys.argv[1:])))
