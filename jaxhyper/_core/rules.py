"""Tools for writing derivative rules."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

from jaxhyper._core import loops
from jaxhyper._core.backend import numpy_form, uses_numpy
from jaxhyper._core.contexts import standard_promotion

COSTLY = "jaxhyper.costly"


def shielded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep a function's `custom_jvp` rule for later derivatives.

    To differentiate a `scan`, JAX 0.10 strips the rules from the functions in its body, and a
    later derivative is then silently wrong. It spares those in a checkpoint, but may unwrap one
    first. Reverse mode computes again whatever it needs of the rule, unless that is `costly`.
    """
    policy = jax.checkpoint_policies.save_only_these_names(COSTLY)
    wrap = functools.partial(jax.checkpoint, prevent_cse=False, policy=policy)
    guarded = wrap(wrap(function))
    return lambda *args: (function if uses_numpy() else guarded)(*args)


@numpy_form(lambda tree: tree)
def costly(tree: Any) -> Any:
    """Mark values in a shielded rule that reverse mode must keep."""
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, COSTLY), tree)


@numpy_form(lambda newton_step, solution: solution)
def follow_solution(newton_step: Callable[[Array], Array], solution: Array) -> Array:
    """A known solution of F(x) = 0, with its first two derivatives in whatever F closes over.

    `newton_step(x)` is J⁻¹ F(x), with the Jacobian J frozen at the solution. Each such step makes
    one more derivative right. The value does not change.
    """

    def step(x: Array, _: None) -> tuple[Array, None]:
        change = newton_step(x)
        return x - (change - jax.lax.stop_gradient(change)), None

    return loops.scan(step, solution, length=2)[0]


def varying_leaves(tangents: Any) -> dict[int, Array]:
    """The leaves that are not known to be zero, by their place, in a rule with symbolic zeros."""
    return {
        k: jnp.asarray(leaf)
        for k, leaf in enumerate(jax.tree.leaves(tangents))
        if not isinstance(leaf, SymbolicZero)
        and jax.typeof(leaf).dtype != jax.dtypes.float0
        and jnp.size(leaf) > 0
    }


def replaced(leaves: Any, changes: dict[int, Any]) -> list[Any]:
    """The leaves, with some changed."""
    return [changes.get(k, leaf) for k, leaf in enumerate(leaves)]


def restrict(function: Callable[[Any], Any], tree: Any, places: Any) -> tuple[Any, Any]:
    """`function(tree)` as a function of the leaves at some places alone, and those leaves.

    A zero tangent must stay out of a derivative: times an infinite slope it would give NaN.
    """
    leaves, structure = jax.tree.flatten(tree)

    def moved(changes: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, replaced(leaves, changes)))

    return moved, {k: jnp.asarray(leaves[k]) for k in places}


def jvp_of_varying(function: Callable[[Any], Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` of a function of one pytree, whose tangents may be symbolic zeros."""
    steps = varying_leaves(tangents)
    moved, start = restrict(function, primals, steps)
    return jax.jvp(moved, [start], [steps])


@numpy_form(lambda tree, inputs=(): tree)
def batched_alike(tree: Any, inputs: Any = ()) -> Any:
    """The same values. Under `vmap` the batch axis comes first, and is there if any input has it.

    JAX takes a function and its `custom_jvp` rule to batch their outputs in the same way, and does
    not check. Pass the outputs of both through this.
    """
    if corners := [leaf.ravel()[0] == 0 for leaf in jax.tree.leaves(inputs) if leaf.size]:
        either = jnp.stack(corners).any()
        tree = jax.tree.map(lambda leaf: jnp.where(either, leaf, leaf), tree)
    return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape, 1)[..., 0], tree)


def differentiated_as(
    smooth: Callable[..., Any], quick: Callable[..., Any], varying: Any, *fixed: Any
) -> Any:
    """`quick(varying, *fixed)`, with the derivatives in `varying` of `smooth`.

    The two take the same arguments and agree in value. Only a derivative runs `smooth`.
    """
    if uses_numpy():
        return quick(varying, *fixed)

    @jax.custom_jvp
    def function(varying: Any, fixed: Any) -> Any:
        return batched_alike(quick(varying, *fixed), fixed)

    @standard_promotion
    def rule(primals: Any, tangents: Any) -> Any:
        varying, fixed = primals
        return jvp_of_varying(
            lambda varying: batched_alike(smooth(varying, *fixed), fixed), varying, tangents[0]
        )

    function.defjvp(rule, symbolic_zeros=True)
    return shielded(function)(varying, jax.lax.stop_gradient(fixed))
