"""An f that JAX cannot trace, called from compiled code through a host callback.

That is for calls under a transformation. An eager call keeps f on the caller's thread.
"""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._core.arrays import is_eager, is_traced, real_dtype
from jaxhyper._sampling.host.runner import Runner
from jaxhyper._sampling.tasks import Task, attempt, in_turn, search_batch


@dataclasses.dataclass(frozen=True)
class HostFunction:
    """f on the host. Its parameters are the traced leaves of `args`."""

    runner: Runner = dataclasses.field(repr=False)
    #: Gives `args` with other values for those leaves. None if there are none.
    fill: Callable[[list[Any]], tuple[Any, ...]] | None = None

    def __call__(self, traced: list[Array], x: Array, valid: Array, like: Any) -> Array:
        """f at the valid rows of `x`, and zero at the others, with `like`'s shape and type."""
        operands = [x, *traced]
        dtypes = [each.dtype for each in operands]
        real = real_dtype(like.dtype)
        parts = like.dtype.itemsize // real.itemsize
        num_bytes = len(x) * like.size * like.dtype.itemsize

        def callback(valid: Any, *operands: Any) -> np.ndarray:
            points, *leaves = map(_from_bytes, operands, dtypes)
            valid = np.asarray(valid)
            values = np.zeros((len(points), *like.shape), like.dtype)
            if valid.any():
                values[valid] = self._sample(points[valid], leaves)
            return values.reshape(-1).view(np.uint8)

        @jax.custom_jvp
        def call(valid: Array, operands: list[Array]) -> Array:
            result = jax.ShapeDtypeStruct((num_bytes,), np.uint8)
            sent = map(_to_bytes, operands)
            data = jax.pure_callback(callback, result, valid, *sent, vmap_method="sequential")
            data = data.reshape(len(x), *like.shape, parts, real.itemsize)
            values = jax.lax.bitcast_convert_type(data, real)
            return values[..., 0] if parts == 1 else jax.lax.complex(values[..., 0], values[..., 1])

        call.defjvp(refuse_derivative)
        return call(valid, operands)

    def _sample(self, points: np.ndarray, leaves: list[Any]) -> np.ndarray:
        f = self.runner
        f.study_batches()
        if self.fill is not None:
            f = copy.copy(f)
            f.args = self.fill(leaves)
        outcome = attempt(f, Task(0, points))
        if isinstance(outcome.values, Exception) and f.batch_axis is not None:
            singles = search_batch(in_turn(f), outcome, len(points))
            outcome = next(each for each in singles if isinstance(each.values, Exception))
        if isinstance(outcome.values, Exception):
            raise outcome.values
        return outcome.values


def refuse_derivative(*_: Any) -> NoReturn:
    """Raise the error for a derivative through a function that JAX cannot trace."""
    raise TypeError(
        "JAX cannot trace `f`, so g has no derivative in f's parameters or in the domain. Write f "
        "with jax.numpy, or differentiate g in x only."
    )


# Data cross as bytes, because a callback's thread does not see a local `jax.enable_x64`.
def _to_bytes(array: Array) -> Array:
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag], axis=-1)
        return jax.lax.bitcast_convert_type(array, np.uint8).reshape(*array.shape[:-1], -1)
    return array[..., None].view(np.uint8)


def _from_bytes(data: Any, dtype: np.dtype) -> np.ndarray:
    return np.array(data).view(dtype)[..., 0]


def wrap(
    f: Callable[..., Any], domain: Array, args: tuple[Any, ...], max_batch: int, max_failures: int
) -> tuple[HostFunction, Any]:
    """Return f as a host function, and its parameters."""
    leaves, structure = jax.tree.flatten(args)
    traced = [leaf for leaf in leaves if is_traced(leaf)]
    fixed = {k: leaf for k, leaf in enumerate(leaves) if not is_traced(leaf)}
    count = len(leaves)

    def fill(values: list[Any]) -> tuple[Any, ...]:
        rest = iter(values)
        merged = [fixed[k] if k in fixed else next(rest)[()] for k in range(count)]
        return jax.tree.unflatten(structure, merged)

    runner = Runner(f, fill([np.ones(x.shape, x.dtype) for x in traced]) if traced else args)
    if not is_traced(domain):
        try:
            if is_eager(traced):
                runner.study_value(np.asarray(domain), max_batch, max_failures)
            else:
                with jax.ensure_compile_time_eval():
                    runner.study_value(np.asarray(domain), max_batch, 0)
                    runner.study_batches()
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                "JAX cannot trace `f`, and f closes over a traced value. Pass it in `args`. "
                "For a derivative in it, write f with jax.numpy."
            ) from error
        except Exception:
            # With made-up arguments a failure proves nothing, and the real call will tell.
            if not traced:
                raise
    return HostFunction(runner, fill if traced else None), traced
