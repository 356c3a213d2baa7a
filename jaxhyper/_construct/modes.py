"""Give both modes of differentiation to a function that has only one.

A construction uses both, whichever the user asks for. But a `custom_vjp`, as in most ODE solvers,
has no forward mode, and a `while_loop` has no reverse mode. Either mode gives the Jacobian at a
point, and a product with that has both.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.flatten_util import ravel_pytree

from jaxhyper._arrays import matmul
from jaxhyper._leaves import restrict, varying_leaves


def in_both_modes(jaxpr: Jaxpr) -> Callable[..., Array]:
    """The function of a jaxpr that has one output and no constants."""

    def plain(*inputs: Any) -> Array:
        return jnp.asarray(jax.core.eval_jaxpr(jaxpr, [], *inputs)[0])

    names = set(_primitives(jaxpr))
    if not names & {"custom_vjp_call", "while"}:
        return plain
    function = jax.custom_jvp(plain)

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def rule(inputs: Any, tangents: Any) -> tuple[Array, Array]:
        steps = varying_leaves(tangents)
        moved, start = restrict(lambda inputs: plain(*inputs), inputs, steps)
        if not _has_reverse_mode(moved, start):
            return _by_jacobian(jax.jacfwd, moved, start, steps)
        if "custom_vjp_call" in names:
            return _by_jacobian(jax.jacrev, moved, start, steps)
        return jax.jvp(moved, [start], [steps])

    return function


def _primitives(jaxpr: Jaxpr) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from _primitives(inner)


def _has_reverse_mode(function: Callable[..., Array], start: Any) -> bool:
    def pull_back(start: Any) -> Any:
        value, transposed = jax.vjp(function, start)
        return transposed(value)

    try:
        jax.eval_shape(pull_back, start)
    except ValueError:
        return False
    return True


def _by_jacobian(
    mode: Any, function: Callable[..., Array], start: Any, steps: Any
) -> tuple[Array, Array]:
    """The value and its tangent, by the Jacobian of the real parts."""
    flat, unravel = ravel_pytree(jax.tree.map(_split, start))

    def real_function(flat: Array) -> tuple[Array, Array]:
        value = function(jax.tree.map(_join, unravel(flat), start))
        return _split(value), value

    jacobian, value = mode(real_function, has_aux=True)(flat)
    slope = matmul(jacobian, ravel_pytree(jax.tree.map(_split, steps))[0])
    return value, _join(slope, value).astype(value.dtype)


def _split(array: Array) -> Array:
    return jnp.stack([array.real, array.imag]) if jnp.iscomplexobj(array) else array


def _join(parts: Array, like: Array) -> Array:
    return jax.lax.complex(parts[0], parts[1]) if jnp.iscomplexobj(like) else parts
