"""Turn a JAX function into code and data, so that equal code shares a compiled program.

A cache keyed on the function would go stale when a closed-over value changes, and would miss for
each new lambda. So f is traced afresh on every call, and the key is the structure of its jaxpr.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxhyper._core.arrays import is_traced
from jaxhyper._sampling.modes import in_both_modes


@dataclasses.dataclass(frozen=True)
class TracedFunction:
    """The code of f. Its data are the `parameters` that `trace` returns beside it."""

    key: Hashable
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    #: The type and the place of each number that was written in the code.
    slots: tuple[tuple[str, int], ...] = dataclasses.field(compare=False, repr=False)

    def __call__(self, parameters: Any, x: Iterable[Array]) -> Array:
        """f at one point."""
        numbers, arrays = parameters
        literals = [numbers[dtype][place] for dtype, place in self.slots]
        return in_both_modes(self.jaxpr)(*literals, *arrays, *x)


def trace(
    f: Callable[..., Any], domain: Array, args: tuple[Any, ...], *, abstract_args: bool
) -> tuple[TracedFunction, Any, jax.ShapeDtypeStruct]:
    """Return f's code, its parameters, and the shape and type of its value.

    With `abstract_args` the floats and arrays in `args` are traced. Otherwise f sees their values.
    """
    leaves, structure = jax.tree.flatten(args)
    inputs = {k: leaf for k, leaf in enumerate(leaves) if abstract_args and _is_data(leaf)}

    def call(inputs: dict[int, Any], x: list[Array]) -> Array:
        merged = [inputs.get(k, leaf) for k, leaf in enumerate(leaves)]
        return jnp.asarray(f(*x, *jax.tree.unflatten(structure, merged)))

    point = [jax.ShapeDtypeStruct((), domain.dtype)] * len(domain)
    closed, value = jax.make_jaxpr(call, return_shape=True)(inputs, point)
    arrays = (*closed.consts, *inputs.values())
    jaxpr, numbers, slots = _lift_numbers(closed.jaxpr)
    key = _describe_jaxpr(jaxpr, with_rules=is_traced((arrays, domain)))
    return TracedFunction(key, jaxpr, slots), (numbers, arrays), value


def _is_data(leaf: Any) -> bool:
    # Python integers keep their meaning, as in `range(n)` or `2**-n`.
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, Array | float | complex)


def _lift_numbers(jaxpr: Jaxpr) -> tuple[Jaxpr, dict[str, np.ndarray], tuple[tuple[str, int], ...]]:
    """Make inputs of the constants and the floating literals, packed in one vector per type."""
    variables: list[Var] = []
    numbers: dict[str, list[Any]] = {}
    slots: list[tuple[str, int]] = []

    def lift(atom: Any) -> Any:
        if not _is_floating_literal(atom):
            return atom
        packed = numbers.setdefault(atom.aval.dtype.name, [])
        slots.append((atom.aval.dtype.name, len(packed)))
        packed.append(atom.val)
        variables.append(Var(atom.aval))
        return variables[-1]

    # XLA turns a power with a known exponent into something much cheaper.
    equations = [
        eqn.replace(invars=[lift(eqn.invars[0]), eqn.invars[1]])
        if eqn.primitive.name == "pow"
        else eqn.replace(invars=[lift(atom) for atom in eqn.invars])
        for eqn in jaxpr.eqns
    ]
    outputs = [lift(atom) for atom in jaxpr.outvars]
    inputs = [*variables, *jaxpr.constvars, *jaxpr.invars]
    lifted = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations)
    return lifted, {name: np.array(each, name) for name, each in numbers.items()}, tuple(slots)


def _is_floating_literal(atom: Any) -> bool:
    aval = atom.aval
    return isinstance(atom, Literal) and not aval.shape and jnp.issubdtype(aval.dtype, jnp.inexact)


def _describe_jaxpr(jaxpr: Jaxpr, with_rules: bool) -> Hashable:
    """A value that is equal for two jaxprs only if they compute the same thing.

    Custom derivative rules can be compared only by identity, and are new in each trace. So they
    count only `with_rules`, when a derivative could be asked for.
    """
    names: dict[Var, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return names.setdefault(atom, len(names))

    def describe(value: Any) -> Hashable:
        if isinstance(value, ClosedJaxpr):
            return _describe_jaxpr(value.jaxpr, with_rules), tuple(map(id, value.consts))
        if isinstance(value, Jaxpr):
            return _describe_jaxpr(value, with_rules)
        if isinstance(value, tuple | list):
            return tuple(map(describe, value))
        try:
            hash(value)
        except TypeError:
            return id(value)
        return value

    def settings(eqn: Any) -> Hashable:
        if not with_rules and eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            return describe(eqn.params["call_jaxpr"])
        return describe(list(eqn.params.items()))

    inputs = tuple((name(var), var.aval) for var in (*jaxpr.constvars, *jaxpr.invars))
    equations = tuple(
        (eqn.primitive, tuple(map(name, (*eqn.invars, *eqn.outvars))), settings(eqn))
        for eqn in jaxpr.eqns
    )
    return with_rules, inputs, equations, tuple(map(name, jaxpr.outvars))
