"""Genz's smooth test families on the unit cube, with their integrals in closed form."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad
from scipy.special import erf, gammaln


def oscillatory(x, c, w):
    return jnp.cos(2 * np.pi * w[0] + x @ c)


def product_peak(x, c, w):
    return jnp.prod(1 / (c**-2 + (x - w) ** 2), axis=-1)


def corner_peak(x, c, w):
    return (1 + x @ c) ** -(len(c) + 1)


def gaussian(x, c, w):
    return jnp.exp(-jnp.sum((c * (x - w)) ** 2, axis=-1))


def corner_peak_integral(c, w):
    # (1 + s)^-(d+1) is the Laplace transform of u^d e^-u / d!, which separates the variables.
    def integrand(u):
        return np.exp(-u - gammaln(len(c) + 1)) * np.prod(-np.expm1(-c * u) / c)

    return quad(integrand, 0, 200, epsabs=0, epsrel=1e-13, limit=200, complex_func=True)[0]


# Each family, the sum of its c (which sets its difficulty), and its integral.
FAMILIES = {
    "oscillatory": (
        oscillatory,
        9.0,
        lambda c, w: np.cos(2 * np.pi * w[0] + c.sum() / 2) * np.prod(2 * np.sin(c / 2) / c),
    ),
    "product peak": (
        product_peak,
        7.25,
        lambda c, w: np.prod(c * (np.arctan(c * (1 - w)) + np.arctan(c * w))),
    ),
    "corner peak": (corner_peak, 1.85, corner_peak_integral),
    "gaussian": (
        gaussian,
        7.03,
        lambda c, w: np.prod(np.sqrt(np.pi) / (2 * c) * (erf(c * (1 - w)) + erf(c * w))),
    ),
}


def parameters(name, ndim):
    c, w = np.random.default_rng(ndim).uniform(0.2, 1, (2, ndim))
    return c * FAMILIES[name][1] / c.sum(), w


def of_scalars(family):
    """The family as f(x₁, …, x_d, c, w)."""
    return lambda *xcw: family(jnp.stack(xcw[:-2], axis=-1), *xcw[-2:])
