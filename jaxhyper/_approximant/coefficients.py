"""The coefficients as users read and replace them."""

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._approximant.eager import G, operation, padded
from jaxhyper._core.arrays import fit_shape, is_traced
from jaxhyper._core.checks import check_memory

if TYPE_CHECKING:
    from jaxhyper._approximant.base import Approximant


@operation
def public_array(g: "Approximant") -> Array:
    """Every coefficient, in the public convention of each basis."""
    is_complex = g.dtype.kind == "c" or any(basis.periodic for basis in g._bases)
    itemsize = jnp.finfo(g.dtype).dtype.itemsize * (1 + is_complex)
    name = f"`coefficients` of degree {g.degree} (under `jit`, `max_degree`)"
    check_memory(name, math.prod(g._sizes + g._value_shape) * itemsize)
    dense = g._as_dense()
    if not any(basis.periodic for basis in g._bases):
        return dense.params
    source = padded(dense)
    array = _to_public(source)
    if is_traced(array):
        return array
    # Padding lies on both sides of the frequencies in use.
    axes = zip(g._bases, source._sizes, g._sizes, strict=True)
    kept = tuple(slice(basis.periodic * (wide - size) // 2, None) for basis, wide, size in axes)
    return jnp.asarray(fit_shape(jax.device_get(array)[kept], g._sizes))


@jax.jit
def _to_public(g: "Approximant") -> Array:
    return g._map_axes([basis.to_public for basis in g._bases]).params


@operation
def with_params(g: G, params: Any) -> G:
    """g with other coefficient leaves of the same shapes."""
    old, structure = jax.tree.flatten(g.params)
    new = list(params) if isinstance(params, list | tuple) else [params]
    shapes = [getattr(leaf, "shape", type(leaf).__name__) for leaf in new]
    if shapes != [leaf.shape for leaf in old]:
        raise ValueError(
            f"`params` must be arrays shaped like `g.params`, {[leaf.shape for leaf in old]}; "
            f"got {shapes}."
        )
    dtype = jnp.result_type(float, *new)
    # NumPy arrays are copied, as their owner may change them. JAX would compile for each shape.
    new = [a if isinstance(a, Array) else jax.device_put(np.array(a, dtype)) for a in new]
    return g._with_params(jax.tree.unflatten(structure, [jnp.asarray(leaf, dtype) for leaf in new]))
