"""Sums, products and inner products of approximants."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._approximant import cores
from jaxhyper._approximant.calculus import stretch
from jaxhyper._approximant.compression import FIRST_SKETCH, chop, compress
from jaxhyper._approximant.eager import operation, padded, trimmed, unpadded
from jaxhyper._approximant.points import SLACK_EPS
from jaxhyper._core.arrays import is_traced
from jaxhyper._core.checks import check_memory

if TYPE_CHECKING:
    from jaxhyper._approximant.base import Approximant

# Copies of a product that exist at once: its values, their FFT and its coefficients.
PRODUCT_COPIES = 5
# Past this many entries a product costs more than compiling it, so its factors are not padded.
MAX_PADDED_PRODUCT = 2**22


def is_constant(value: Any) -> bool:
    """Whether `value` is a number or an array of numbers."""
    if isinstance(value, Array | np.ndarray | np.generic):
        return jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool
    return isinstance(value, numbers.Complex)


def _check_constant(g: "Approximant", value: Any) -> Any:
    shape = np.shape(value)
    pairs = zip(reversed(shape), reversed(g._value_shape), strict=False)
    if len(shape) > len(g._value_shape) or any(n not in (1, m) for n, m in pairs):
        raise ValueError(
            f"An operand of shape {shape} does not broadcast to the approximant's values, which "
            f"have shape {g._value_shape}."
        )
    return float(value) if isinstance(value, numbers.Rational) else value


def _differ(a: Any, b: Any) -> Any:
    """Whether two domains differ by more than rounding. Takes NumPy or JAX arrays."""
    coarse = min(a.dtype, b.dtype, key=lambda dtype: dtype.itemsize)
    a, b = a.astype(coarse), b.astype(coarse)
    return (abs(a - b) > SLACK_EPS * np.finfo(coarse).eps * (a[:, 1:] - a[:, :1])).any()


def _check_pair(g: "Approximant", h: "Approximant") -> None:
    if g.basis != h.basis:
        raise ValueError(
            f"The approximants must have the same variables and `basis`; got {g.basis} and "
            f"{h.basis}."
        )
    if not is_traced((g.domain, h.domain)):
        a, b = np.asarray(g.domain), np.asarray(h.domain)
        if _differ(a, b):
            raise ValueError(
                f"The approximants must have the same `domain`; got {a.tolist()} and {b.tolist()}."
            )
    try:
        np.broadcast_shapes(g._value_shape, h._value_shape)
    except ValueError:
        raise ValueError(
            f"The approximants' values must broadcast together; got shapes {g._value_shape} and "
            f"{h._value_shape}."
        ) from None


def _map_values(g: "Approximant", function: Callable[[Array], Array]) -> "Approximant":
    """Apply a linear map to the leaf that ends in the value's axes. All leaves take its type."""
    leaves, structure = jax.tree.flatten(g.params)
    last = function(leaves[-1])
    leaves = [*(leaf.astype(last.dtype) for leaf in leaves[:-1]), last]
    return g._with_params(jax.tree.unflatten(structure, leaves))


def _aligned(g: "Approximant", h: "Approximant") -> list["Approximant"]:
    """Both in one type and value shape. Traced domains that differ make them NaN."""
    shape = np.broadcast_shapes(g._value_shape, h._value_shape)
    unit = jnp.where(_differ(g.domain, h.domain), jnp.nan, 1).astype(
        jnp.result_type(g.dtype, h.dtype)
    )

    def widen(value_shape: tuple[int, ...], leaf: Array) -> Array:
        lead = leaf.shape[: leaf.ndim - len(value_shape)]
        leaf = leaf.reshape(lead + (1,) * (len(shape) - len(value_shape)) + value_shape)
        return jnp.broadcast_to(unit * leaf, lead + shape)

    return [_map_values(each, functools.partial(widen, each._value_shape)) for each in (g, h)]


def _same_kind(g: "Approximant", h: "Approximant") -> tuple["Approximant", "Approximant"]:
    """Check the two against each other, and bring them to one kind."""
    _check_pair(g, h)
    return (g._as_train(), h._as_train()) if g._is_train or h._is_train else (g, h)


def _padded_pair(g: "Approximant", h: "Approximant") -> tuple["Approximant", "Approximant"]:
    # A traced result is not recompressed, so padding would stay in its ranks.
    return (g, h) if is_traced((g, h)) else (padded(g), padded(h))


@operation
def scale(g: "Approximant", value: Any, divide: bool = False) -> "Approximant":
    """g times a constant, or divided by it."""
    value = _check_constant(g, value)
    if divide and not is_traced(value) and not np.all(np.asarray(value)):
        raise ZeroDivisionError("The approximant is divided by zero.")
    return trimmed(_scale(padded(g), value, divide), g, g.degree, g._ranks)


@functools.partial(jax.jit, static_argnames="divide")
def _scale(g: "Approximant", value: Any, divide: bool) -> "Approximant":
    return _map_values(g, lambda leaf: leaf / value if divide else leaf * value)


@operation
def shift(g: "Approximant", value: Any, signs: tuple[int, int]) -> "Approximant":
    """±g ± a constant."""
    value = _check_constant(g, value)
    xp = jnp if is_traced(value) else np
    tensor = xp.asarray(value, jnp.result_type(g.dtype, value))[(None,) * g.ndim]
    return add(g, g._with_tensor(tensor), signs)


@operation
def add(g: "Approximant", h: "Approximant", signs: tuple[int, int]) -> "Approximant":
    """±g ± h."""
    result = _add(*_padded_pair(*_same_kind(g, h)), signs)
    result = trimmed(result, g, list(map(max, g.degree, h.degree)), result._ranks)
    return result if is_traced(result) or not result._ranks else compress(result)


@jax.jit
def _add(g: "Approximant", h: "Approximant", signs: tuple[int, int]) -> "Approximant":
    degrees = list(map(max, g.degree, h.degree))
    g, h = (
        _scale(each._resized(degrees, each._ranks), sign, divide=False)
        for each, sign in zip(_aligned(g, h), signs, strict=True)
    )
    if g._is_train:
        return g._with_params(cores.add(g.params, h.params))
    return g._with_params(g.params + h.params)


def _product_entries(g: "Approximant", h: "Approximant") -> tuple[float, float]:
    """The entries of a product that is held as a dense array, and as a train."""
    sizes = [b.size(m + n) for b, m, n in zip(g._bases, g.degree, h.degree, strict=True)]
    values = math.prod(np.broadcast_shapes(g._value_shape, h._value_shape))
    bonds = [1, *(r * s for r, s in zip(g._ranks, h._ranks, strict=True)), values]
    train = sum(r * n * s for r, n, s in zip(bonds, sizes, bonds[1:], strict=False))
    return math.prod(sizes) * values, train if g._is_train else math.inf


@operation
def multiply(g: "Approximant", h: "Approximant") -> "Approximant":
    """g · h."""
    g, h = _same_kind(g, h)
    if not is_traced((g, h)):
        g, h = unpadded(g), unpadded(h)
    operands = _padded_pair(g, h)
    if min(_product_entries(*operands)) > MAX_PADDED_PRODUCT:
        operands = g, h
    dense, train = _product_entries(*operands)
    check_memory(
        f"The product of approximants of ranks {g.rank} and {h.rank} (which `compress(rank=...)` "
        "reduces, as do a lower `max_rank` and `max_degree` under `jit`)",
        PRODUCT_COPIES * min(dense, train) * jnp.result_type(g.dtype, h.dtype).itemsize,
    )
    # Ranks multiply, so the factors of a product can be larger than its dense array.
    result = _multiply(*operands, as_dense=dense <= train)
    degrees = [m + n for m, n in zip(g.degree, h.degree, strict=True)]
    result = trimmed(result, g, degrees, result._ranks)
    if not g._is_train:
        return result if is_traced(result) else chop(result)
    if is_traced(result):
        return result._as_train()
    return chop(compress(result, method="randomized" if result.rank > 4 * FIRST_SKETCH else "svd"))


@functools.partial(jax.jit, static_argnames="as_dense")
def _multiply(g: "Approximant", h: "Approximant", as_dense: bool) -> "Approximant":
    axes = list(zip(g._bases, g.degree, h.degree, strict=True))
    sample = [functools.partial(basis.sample, degree=m + n) for basis, m, n in axes]
    g, h = g._map_axes(sample), h._map_axes(sample)
    g, h = _aligned(g._as_dense(), h._as_dense()) if as_dense else _aligned(g, h)
    values = g._with_params(g.params * h.params if as_dense else cores.multiply(g.params, h.params))
    return values._map_axes([functools.partial(b.interpolate, degree=m + n) for b, m, n in axes])


def _euclidean(g: "Approximant", sizes: Sequence[int]) -> cores.Cores:
    """Cores in which the L² inner product is Euclidean, cut to `sizes`. A dense g gives one."""

    def convert(axis: int, coefficients: Array) -> Array:
        return jnp.sqrt(stretch(g, axis)) * g._bases[axis].to_euclidean(coefficients)[: sizes[axis]]

    params = g._map_axes([functools.partial(convert, axis) for axis in range(g.ndim)]).params
    return params if g._is_train else [params[None]]


@operation
def inner(g: "Approximant", h: "Approximant") -> Array:
    """The integral of g times the conjugate of h."""
    return _inner(*map(padded, _same_kind(g, h)))


@jax.jit
def _inner(g: "Approximant", h: "Approximant") -> Array:
    sizes = list(map(min, g._sizes, h._sizes))
    return cores.inner(*(_euclidean(each, sizes) for each in _aligned(g, h)))


@operation
def norm(g: "Approximant") -> Array:
    """The L² norm."""
    return _norm(padded(g))


@jax.jit
def _norm(g: "Approximant") -> Array:
    return cores.norm(_euclidean(g, g._sizes))
