"""Draws the README's picture: a function, where `approximate` sampled it, and the error."""

import pathlib

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxhyper as jh
from tests.cases import UNIT


def f(x, y):
    peaks = 1 / (1 + 300 * ((x - 0.4) ** 2 + (y - 0.3) ** 2))
    return peaks + np.cos(5 * x * y + 3 * x) / (2 + 10 * ((x + 0.3) ** 2 + (y + 0.2) ** 2))


def main():
    jax.config.update("jax_enable_x64", True)
    batches = []

    def recorded(x, y):
        batches.append(np.stack([x, y]).reshape(2, -1))
        return f(x, y)

    g, info = jh.approximate(recorded, UNIT, rtol=1e-10)
    figure = Figure(figsize=(11, 3), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    g.plot(ax=left).set_title(f"rank {g.rank}, degree {g.degree[0]} × {g.degree[1]}")
    middle.plot(*np.hstack(batches), ",", alpha=0.6)
    middle.set(title=f"{int(info.num_samples):,} samples", xlim=UNIT[0], ylim=UNIT[1], xlabel="x")
    g.plot(f=f, ax=right, cmap="magma").set_title("error, at rtol = 1e-10")
    figure.savefig(pathlib.Path(__file__).parents[1] / "docs/figures/overview.png", dpi=90)


if __name__ == "__main__":
    main()
