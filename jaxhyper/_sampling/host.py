"""Functions that JAX cannot trace, called from compiled code through a host callback."""

import dataclasses
import functools
import itertools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._core.arrays import is_traced, real_dtype

# Where f is first tried, as shares of each interval: inside, and away from any symmetry.
TRIAL_SHARES = (0.4142, 0.7321, 0.1416)
# How closely a batch must match single calls. Vector code may round in another way.
BATCH_AGREEMENT = 1e-5

# Eager calls find f by its ticket, so that they all share one compiled program.
_TICKETS = itertools.count()
_RUNNING: "weakref.WeakValueDictionary[int, Runner]" = weakref.WeakValueDictionary()


class Runner:
    """Calls f on NumPy data: in batches if it gives the same values that way, else by points."""

    def __init__(self, f: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.f = f
        leaves, self.structure = jax.tree.flatten(args)
        self.fixed = {k: leaf for k, leaf in enumerate(leaves) if not is_traced(leaf)}
        self.value = jax.ShapeDtypeStruct((), np.float64)
        #: The axis of the points in the result of a batch, or None if f takes no batches.
        self.batch_axis: int | None = None
        self.num_trials = 0
        self.failure: BaseException | None = None

    def _call(self, x: np.ndarray, traced: list[np.ndarray]) -> np.ndarray:
        rest = iter(traced)
        count = len(self.fixed) + len(traced)
        leaves = [self.fixed[k] if k in self.fixed else next(rest)[()] for k in range(count)]
        result = self.f(*x.T.astype(float, order="C"), *jax.tree.unflatten(self.structure, leaves))
        values = np.asarray(result)
        if values.dtype.kind not in "biufc":
            raise TypeError(f"`f` must return a number or an array of numbers; got {result!r}.")
        return values

    def study(self, points: np.ndarray, traced: list[np.ndarray]) -> None:
        """Learn the shape and type of f's value, and whether it takes batches."""
        singly = np.stack([self._call(point, traced) for point in points])
        self.value = jax.ShapeDtypeStruct(singly.shape[1:], singly.dtype)
        self.num_trials = len(points)
        if len(points) == 1:
            return
        self.num_trials *= 2
        try:
            batch = self._call(points, traced)
        except Exception:
            return
        margin = BATCH_AGREEMENT * np.abs(singly).max()
        for axis in (0, -1)[: batch.ndim]:
            moved = np.moveaxis(batch, axis, 0)
            if moved.shape == singly.shape and np.isclose(moved, singly, 0, margin).all():
                self.batch_axis = axis
                return

    def run(self, points: np.ndarray, traced: list[np.ndarray]) -> np.ndarray:
        """f at each row of `points`."""
        if self.batch_axis is None:
            values = np.stack([self._call(point, traced) for point in points])
        else:
            values = np.moveaxis(self._call(points, traced), self.batch_axis, 0)
        turned_complex = np.iscomplexobj(values) and self.value.dtype.kind != "c"
        if values.shape[1:] != self.value.shape or turned_complex:
            raise TypeError(
                f"`f` must return one shape and type everywhere. It was taken to return "
                f"{self.value.dtype} of shape {self.value.shape}, and now gives {values.dtype} of "
                f"shape {values.shape[1:]}. If the domain is traced, f must give a real scalar."
            )
        return values


@dataclasses.dataclass(frozen=True)
class HostFunction:
    """f on the host. Its parameters are a ticket and the traced leaves of `args`."""

    #: None for an eager call. Otherwise the compiled code may outlive the call, and owns f.
    owner: Hashable
    runner: Runner = dataclasses.field(compare=False, repr=False)

    def __call__(self, parameters: Any, x: Array, valid: Array, like: Any) -> Array:
        """f at the valid rows of `x`, and zero at the others, with `like`'s shape and type."""
        ticket, traced = parameters
        operands = [x, *traced]
        dtypes = [each.dtype for each in operands]
        real = real_dtype(like.dtype)
        parts = like.dtype.itemsize // real.itemsize
        num_bytes = len(x) * like.size * like.dtype.itemsize

        def callback(ticket: Any, valid: Any, *operands: Any) -> np.ndarray:
            runner = _RUNNING[int(ticket)] if self.owner is None else self.runner
            points, *leaves = map(_from_bytes, operands, dtypes)
            valid = np.asarray(valid)
            values = np.zeros((len(points), *like.shape), like.dtype)
            try:
                if runner.failure is None and valid.any():
                    values[valid] = runner.run(points[valid], leaves)
            except BaseException as failure:
                if self.owner is not None:
                    raise
                runner.failure = failure
            # NaN ends the compiled loop, and the caller then raises the failure itself.
            if runner.failure is not None:
                values[...] = np.nan
            return values.reshape(-1).view(np.uint8)

        @jax.custom_jvp
        def call(ticket: Array, valid: Array, operands: list[Array]) -> Array:
            result = jax.ShapeDtypeStruct((num_bytes,), np.uint8)
            sent = map(_to_bytes, operands)
            data = jax.pure_callback(
                callback, result, ticket, valid, *sent, vmap_method="sequential"
            )
            data = data.reshape(len(x), *like.shape, parts, real.itemsize)
            values = jax.lax.bitcast_convert_type(data, real)
            return values[..., 0] if parts == 1 else jax.lax.complex(values[..., 0], values[..., 1])

        call.defjvp(refuse_derivative)
        return call(ticket, valid, operands)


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


@functools.partial(jax.jit, inline=True)
def _staged(flag: bool) -> Array:
    """Gives a tracer inside `jit`, even if no input is one."""
    return jnp.logical_not(flag)


def wrap(
    f: Callable[..., Any], domain: Array, args: tuple[Any, ...], batch_size: int | None
) -> tuple[HostFunction, Any, jax.ShapeDtypeStruct]:
    """Return f as a host function, its parameters, and the shape and type of its value."""
    runner = Runner(f, args)
    traced = [leaf for leaf in jax.tree.leaves(args) if is_traced(leaf)]
    if not is_traced(domain):
        lower, upper = np.asarray(domain, float).T
        shares = np.resize(TRIAL_SHARES, (len(lower), len(TRIAL_SHARES) + 1)).T[:-1]
        try:
            with jax.ensure_compile_time_eval():
                stand_ins = [np.ones(leaf.shape, leaf.dtype) for leaf in traced]
                runner.study((lower + shares * (upper - lower))[:batch_size], stand_ins)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                "JAX cannot trace `f`, and f closes over a traced value. Pass it in `args`. "
                "For a derivative in it, write f with jax.numpy."
            ) from error
        except Exception:
            # With made-up arguments a failure proves nothing, and the real call will tell.
            if not traced:
                raise
    ticket = next(_TICKETS) % 2**31
    _RUNNING[ticket] = runner
    eager = not is_traced((traced, domain, _staged(True)))
    return HostFunction(None if eager else runner, runner), (np.int32(ticket), traced), runner.value
