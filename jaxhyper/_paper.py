"""The set-up of the experiments of Che, An, Wei and Yan."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhyper._approximant import Approximant

DOMAIN = ((-math.pi, math.pi), (-math.pi, math.pi))
DEGREE = 3163
NUM_NODES = 5001
TOLERANCE = 1e-5
#: The coordinates, on both axes, at which the paper shows errors.
GRID = np.linspace(-math.pi, math.pi, 60)
#: The block size that the paper picks for each rule and function.
BLOCK_SIZES = {
    "trapezoid": {"f1": 6, "f2": 14, "f3": 10},
    "clenshaw_curtis": {"f1": 4, "f2": 6, "f3": 4},
    "gauss_legendre": {"f1": 6, "f2": 14, "f3": 4},
}


def f1(x: ArrayLike, y: ArrayLike) -> Array:
    """A product of two parabolic caps, with kinks at their feet."""
    height = 15 * 5**0.75 / (4 * 3**0.5)
    return height**2 * jnp.maximum(0, 0.2 - (x - 0.5) ** 2) * jnp.maximum(0, 0.2 - (y - 0.5) ** 2)


def f2(x: ArrayLike, y: ArrayLike) -> Array:
    """An entire function that is not periodic."""
    return (1 - x**2 - y**2) * jnp.exp(x * jnp.cos(y))


def f3(x: ArrayLike, y: ArrayLike) -> Array:
    """A broad peak beside a narrow one."""
    return jnp.asarray(1 / (0.1 + x**2 + y**2) + 1 / (0.01 + (x - 0.5) ** 2 + (y - 0.5) ** 2))


FUNCTIONS = {"f1": f1, "f2": f2, "f3": f3}


def any_function(x: ArrayLike, y: ArrayLike, which: ArrayLike) -> Array:
    """f1, f2 or f3 for `which` 0, 1 or 2, so that one compiled program serves all three."""
    return jax.lax.switch(which, list(FUNCTIONS.values()), x, y)


def error_map(f: Callable[..., Any], g: Approximant) -> np.ndarray:
    """|f − g| on the paper's grid."""
    return np.abs(np.asarray(g.on_grid(GRID, GRID)) - np.asarray(jax.jit(f)(GRID[:, None], GRID)))
