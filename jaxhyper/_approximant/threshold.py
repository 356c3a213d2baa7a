"""Soft and hard thresholds on orthonormal coefficients."""

import functools
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._approximant.compression import compress
from jaxhyper._approximant.cores import Cores, length, real_part, tails
from jaxhyper._approximant.eager import operation, padded, trimmed
from jaxhyper._approximant.truncation import NOISE_EPS
from jaxhyper._core.arrays import is_traced, real_dtype
from jaxhyper._core.checks import check_choice, check_memory, check_nonnegative

if TYPE_CHECKING:
    from jaxhyper._approximant.base import Approximant

MODES = ("soft", "hard")
# Bytes of work for each coefficient: a few complex copies.
BYTES_PER_ENTRY = 64
# A concrete train with more coefficients than this is searched for the large ones instead.
MAX_DENSE_ENTRIES = 2**25


@operation
def threshold(g: "Approximant", level: Any, mode: str) -> "Approximant":
    """Drop the coefficients of modulus up to `level`, and shrink the rest if the mode is soft."""
    level = check_nonnegative("level", level)
    soft = check_choice("mode", mode, MODES) == "soft"
    entries = math.prod(g._sizes + g._value_shape)
    if g._ranks and entries > MAX_DENSE_ENTRIES and not is_traced((g, level)):
        return _search(g, level, soft)
    check_memory(
        f"`threshold`, on every coefficient of degree {g.degree} (under `jit`, `max_degree`),",
        BYTES_PER_ENTRY * entries,
    )
    return trimmed(_threshold(padded(g._as_dense()), level, soft), g, g.degree, ())


def _shrink(coefficients: Array, level: Any, soft: bool) -> Array:
    dropped = jnp.abs(coefficients) <= level
    if soft:
        unit = jnp.where(dropped, 1, coefficients)
        unit = unit / jax.lax.stop_gradient(jnp.abs(unit))
        coefficients = coefficients - jnp.where(dropped, 0, level * unit / jnp.abs(unit))
    # At level 0 a zero coefficient stays, and with it its derivative.
    return jnp.where(dropped & (level > 0), 0, coefficients)


def _to_orthonormal(g: "Approximant") -> "Approximant":
    return g._map_axes([basis.to_orthonormal for basis in g._bases])


def _from_orthonormal(g: "Approximant") -> "Approximant":
    return g._map_axes([basis.from_orthonormal for basis in g._bases])


@functools.partial(jax.jit, static_argnames="soft")
def _threshold(g: "Approximant", level: Any, soft: bool) -> "Approximant":
    level = jnp.asarray(level, real_dtype(g.dtype))
    shrunk = _shrink(_to_orthonormal(g).params, level, soft)
    tensor = _from_orthonormal(g._with_tensor(shrunk)).params
    return g._with_tensor(tensor if g.dtype.kind == "c" else tensor.real)


@jax.jit
def _with_tails(g: "Approximant") -> tuple[Array, Cores, Cores]:
    """The norm of the orthonormal coefficients, and their train and its tails divided by that."""
    cores = _to_orthonormal(g).params
    whole, *following = tails(cores)
    size = length(whole)
    return size, (*cores[:-1], cores[-1] / size), [tail / size for tail in following]


def _search(g: "Approximant", level: float, soft: bool) -> "Approximant":
    """Threshold a train without its dense array, by following only the indices that may pass."""
    size, cores, following = jax.device_get(_with_tails(g))
    if not 0 < size < np.inf or level == 0:
        return g

    def check(entries: int) -> None:
        check_memory("The coefficients above `level`", BYTES_PER_ENTRY * entries)

    # No coefficient passes the level unless the norm of all those with its first indices does.
    rows, branches = np.ones((1, 1), g.dtype), []
    for core, tail in zip(cores, [*following, None], strict=True):
        check(len(rows) * math.prod(core.shape[1:]))
        rows = np.tensordot(rows, core, 1)
        if tail is not None:
            branches.append(np.linalg.norm(rows @ tail, axis=-1) > level / size)
            rows = rows[branches[-1]]

    block = np.asarray(_shrink(jnp.asarray(rows), float(level / size), soft))
    result: list[Any] = []
    if not block.any():
        return compress(0 * g)
    for is_followed in reversed(branches):
        U, S, Vh = np.linalg.svd(block.reshape(len(block), -1), full_matrices=False)
        rank = (S / S[0] > NOISE_EPS * np.finfo(S.dtype).eps).sum()
        result.insert(0, Vh[:rank].reshape(rank, *block.shape[1:]))
        check(is_followed.size * rank)
        block = np.zeros((*is_followed.shape, rank), U.dtype)
        block[is_followed] = U[:, :rank] * S[:rank]
    result.insert(0, block)
    return compress(float(size) * _finish(g._with_cores(result), g.dtype.kind != "c"))


@functools.partial(jax.jit, static_argnames="is_real")
def _finish(g: "Approximant", is_real: bool) -> "Approximant":
    cores = _from_orthonormal(g).params
    if is_real and any(map(jnp.iscomplexobj, cores)):
        cores = real_part(cores)
    return g._with_cores([core.astype(jnp.result_type(*cores)) for core in cores])
