"""Algebra on the cores of a tensor train, with no notion of a basis."""

import jax
import jax.numpy as jnp
from jax import Array


def join(left: Array, right: Array) -> Array:
    """Sum over the last axis of `left` and the first of `right`."""
    return jnp.tensordot(left, right, axes=1, precision=jax.lax.Precision.HIGHEST)
