"""Random smooth functions on [-1, 1]²: sums of peaks, ridges and waves."""

import jax
import jax.numpy as jnp
import numpy as np

NUM_TERMS = 3
# Full widths at half height, and wavelengths, run from 2% of the domain to all of it.
WIDTHS = (0.04, 2.0)


def family(x, y, p):
    u = (x - p["x"]) * p["cos"] + (y - p["y"]) * p["sin"]
    v = (y - p["y"]) * p["cos"] - (x - p["x"]) * p["sin"]
    u, v = 2 * u / p["width"], 2 * v / p["length"]
    shapes = [2 ** -(u**2 + v**2), 1 / (1 + u**2 + v**2), 2 ** -(u**2), jnp.cos(np.pi * u)]
    return (p["size"] * jnp.stack(shapes)).sum()


def draw(seed):
    """The parameters of one function, and a tolerance for it."""
    rng = np.random.default_rng(seed)
    sizes = rng.choice([-1, 1], NUM_TERMS) * 10 ** rng.uniform(-5, 0, NUM_TERMS)
    sizes[rng.integers(1, NUM_TERMS + 1) :] = 0
    kinds = rng.integers(4, size=NUM_TERMS)
    x, y = rng.uniform(-1, 1, (2, NUM_TERMS))
    width, length = np.exp(rng.uniform(*np.log(WIDTHS), (2, NUM_TERMS)))
    angle = rng.uniform(0, np.pi, NUM_TERMS) * (rng.random(NUM_TERMS) < 0.7)
    size = np.eye(4)[:, kinds] * sizes * 10 ** rng.uniform(-20, 20)
    parameters = {"x": x, "y": y, "width": width, "length": length, "size": size}
    return parameters | {"cos": np.cos(angle), "sin": np.sin(angle)}, 10 ** rng.uniform(-12, -3)


_on_grid = jax.jit(jax.vmap(jax.vmap(family, (None, 0, None)), (0, None, None)))


def true_error(g, parameters, count):
    """max |f − g| / max |f| on an even grid, with a line through each feature."""
    xs, ys = (np.append(np.linspace(-1, 1, count), parameters[name]) for name in "xy")
    exact = np.asarray(_on_grid(xs, ys, parameters))
    return np.abs(np.asarray(g.on_grid(xs, ys)) - exact).max() / np.abs(exact).max()
