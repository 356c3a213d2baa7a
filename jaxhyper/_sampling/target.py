"""`stage` prepares the user's f for sampling, and gives a `Target` that compiled code can call."""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxhyper._basis.interval import from_reference
from jaxhyper._core.arrays import is_eager, real_dtype
from jaxhyper._core.backend import using_jax
from jaxhyper._core.checks import check_integer
from jaxhyper._core.info import warn
from jaxhyper._sampling import errors
from jaxhyper._sampling.host import callback as host
from jaxhyper._sampling.host.runner import Runner
from jaxhyper._sampling.outputs import Outputs, refuse_dict
from jaxhyper._sampling.traced import trace as tracing

STATIC = {"static": True}
NO_MESH = jax.sharding.AbstractMesh((), ())
# Up to this budget a host f gets single points: finding out if it takes batches costs four calls.
SMALL_BUDGET = 100
# Where failures are skipped, f has this many further trials in which to work once.
MAX_FAILED_TRIALS = 50


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """f as a function on [-1, 1]ᵈ: a pytree to pass to jitted code.

    Its leaves are all that g can be differentiated in: the domain, `args` and closed-over values.
    `shape` and `dtype` are those of one sample. If f returns a dict, a sample is a flat vector, and
    `outputs` has its layout. `value` and `sample` divide each entry by any `units`.
    """

    domain: Array
    parameters: Any
    function: tracing.TracedFunction | host.HostFunction = dataclasses.field(metadata=STATIC)
    shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    dtype: np.dtype = dataclasses.field(metadata=STATIC)
    batch_size: int | None = dataclasses.field(metadata=STATIC)
    mesh: Mesh | None = dataclasses.field(metadata=STATIC)
    outputs: Outputs | None = dataclasses.field(metadata=STATIC)
    units: Array | None = None

    @property
    def on_host(self) -> bool:
        """Whether JAX cannot trace f."""
        return isinstance(self.function, host.HostFunction)

    @property
    def runner(self) -> Runner | None:
        """What calls f, if JAX cannot trace it."""
        return self.function.runner if isinstance(self.function, host.HostFunction) else None

    @property
    def num_devices(self) -> int:
        """The devices that share the samples."""
        return 1 if self.mesh is None else self.mesh.size

    def value(self, t: Array) -> Array:
        """A traced f at one point, of shape `(ndim,)`."""
        assert isinstance(self.function, tracing.TracedFunction)
        # XLA would move the coordinates' reshapes through f, one operation in each of its passes.
        x = [jax.lax.optimization_barrier(each) for each in self._place(t)]
        return self._in_units(self.function(self.parameters, x).astype(self.dtype))

    def sample(self, t: Array, valid: Array | None = None) -> Array:
        """f at the rows of `t`, in shape `(n, *shape)`.

        A traced f is called on every row, so padding must repeat points that are safe. A host
        function is called only where `valid`, and gives zero elsewhere.
        """
        valid = jnp.ones(len(t), bool) if valid is None else valid
        return self.share_out(self._sample_batch, t, valid)

    def sample_grid(self, axes: Sequence[Array], valid: Array | None = None) -> Array:
        """f on a tensor grid. `valid` broadcasts to the grid, and acts as in `sample`."""
        sizes = tuple(len(axis) for axis in axes)
        if self.on_host or self.batch_size is not None or self.mesh is not None:
            t = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
            valid = None if valid is None else jnp.broadcast_to(valid, sizes).ravel()
            return self.sample(t, valid).reshape(sizes + self.shape)
        # Nested maps do the work that depends on one variable once for each of its values.
        mapped = functools.partial(self.function, self.parameters)
        for axis in reversed(range(len(axes))):
            mapped = jax.vmap(mapped, ([0 if k == axis else None for k in range(len(axes))],))
        x = [self._place(t, axis) for axis, t in enumerate(axes)]
        return mapped(x).astype(self.dtype)

    def share_out(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """Apply a function that maps over the rows of `arrays`, by devices and then by batches.

        A boolean array is taken for a mask, and padded with False.
        """
        batched = functools.partial(in_batches, function, self.batch_size)
        if self.mesh is None:
            return batched(*arrays)
        names, count, length = self.mesh.axis_names, self.num_devices, len(arrays[0])

        def padded(array: Array) -> Array:
            widths = [(0, -length % count)] + [(0, 0)] * (array.ndim - 1)
            array = jnp.pad(array, widths, "constant" if array.dtype == bool else "edge")
            return array.reshape(-1, count, *array.shape[1:])

        def own_share(*arrays: Array) -> Any:
            # Taking turns keeps the shares even when padding comes last.
            mine = batched(*(array[:, jax.lax.axis_index(names)] for array in arrays))
            gathered = jax.lax.all_gather(mine, names, axis=1)
            return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:length], gathered)

        whole = PartitionSpec()
        return jax.shard_map(
            own_share, mesh=self.mesh, in_specs=whole, out_specs=whole, check_vma=False
        )(*map(padded, arrays))

    def _sample_batch(self, t: Array, valid: Array) -> Array:
        if isinstance(self.function, host.HostFunction):
            like = jax.ShapeDtypeStruct(self.shape, self.dtype)
            return self._in_units(self.function(self.parameters, self._place(t), valid, like))
        return jax.vmap(self.value)(t)

    def _in_units(self, values: Array) -> Array:
        return values if self.units is None else values / self.units

    def _place(self, t: Array, axis: int | slice = slice(None)) -> Array:
        return from_reference(t.astype(self.domain.dtype), self.domain[axis])


def in_batches(function: Callable[..., Any], batch_size: int | None, *arrays: Array) -> Any:
    """Apply a function that maps over the rows of `arrays`, to at most `batch_size` at once."""
    length = len(arrays[0])
    if batch_size is None or length <= batch_size:
        return function(*arrays)
    whole = length - length % batch_size
    stacked = [array[:whole].reshape(-1, batch_size, *array.shape[1:]) for array in arrays]
    head = jax.lax.map(lambda batch: function(*batch), stacked)
    parts = [jax.tree.map(lambda a: a.reshape(whole, *a.shape[2:]), head)]
    if whole < length:
        parts.append(function(*(array[whole:] for array in arrays)))
    return jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *parts)


def stage(
    f: Callable[..., Any],
    domain: Array,
    args: tuple[Any, ...],
    *,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    max_samples: int | None = None,
    skip_failures: bool = False,
    allows_dict: bool = False,
) -> Target:
    """Prepare the user's f for sampling on a domain that `check_domain` returned.

    Args:
        f, domain, args, batch_size, mesh: as `approximate` takes them.
        max_samples: the budget, from which the trial calls of a host f are paid.
        skip_failures: whether the trials go on to other points where f fails.
        allows_dict: whether f may return a dict, which is then sampled as one flat vector.
    """
    if not callable(f):
        raise TypeError(f"`f` must be callable; got {f!r}.")
    if not isinstance(args, tuple):
        raise TypeError(f"`args` must be a tuple, as in args=(c,); got {type(args).__name__}.")
    if batch_size is not None:
        batch_size = check_integer("batch_size", batch_size, 1)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh; got {type(mesh).__name__}.")
    if mesh is not None and jax.sharding.get_abstract_mesh().empty:
        # Explicit axes, the default of `jax.make_mesh`, would work only under `jax.set_mesh`.
        mesh = Mesh(mesh.devices, mesh.axis_names)
    budget = max_samples or sys.maxsize
    max_batch = 1 if budget <= SMALL_BUDGET else batch_size or sys.maxsize
    max_failures = min(MAX_FAILED_TRIALS, budget // 2) if skip_failures else 0
    # f will run inside the `shard_map` of `share_out`, so it must not record the caller's mesh.
    no_mesh = contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(NO_MESH)
    with no_mesh, using_jax():
        function, parameters, value, outputs = _trace_or_wrap(
            f, domain, args, max_batch, max_failures
        )
    if not allows_dict:
        refuse_dict(outputs)
    if value.size == 0:
        raise ValueError(f"`f` must return at least one number; got shape {value.shape}.")
    dtype = _sample_dtype(value.dtype, domain.dtype)
    return Target(domain, parameters, function, value.shape, dtype, batch_size, mesh, outputs)


def _trace_or_wrap(
    f: Callable[..., Any], domain: Array, args: tuple[Any, ...], max_batch: int, max_failures: int
) -> tuple[Any, Any, jax.ShapeDtypeStruct, Outputs | None]:
    for abstract_args in (True, False)[: 2 if args else 1]:
        # Libraries reject tracers with errors of every kind. A true fault in f shows again below.
        try:
            traced = tracing.trace(f, domain, args, abstract_args=abstract_args)
        except errors.SlipError:
            raise
        except Exception:
            continue
        if not traced.is_random:
            return traced[:4]
        if is_eager((traced.parameters, domain)):
            # The points of a batch would share one draw.
            max_batch = 1
            break
        warn(
            "`f` gives other values each time that it is called, as it does if it draws from "
            "NumPy's or Python's random numbers. Under a transformation it is called only once, so "
            "g is built for one draw. Build g outside it, or pass the noise in `args`.",
            UserWarning,
        )
        return traced[:4]
    else:
        errors.check_arity(f, len(domain), len(args))
    try:
        function, parameters = host.wrap(f, domain, args, max_batch, max_failures)
    except Exception as error:
        errors.note_vector(error)
        raise
    return function, parameters, function.runner.value, function.runner.outputs


def _sample_dtype(value: np.dtype, domain: np.dtype) -> np.dtype:
    """The lower of the two precisions, but at least float32, and complex if f is."""
    single = domain == np.float32 or (
        jnp.issubdtype(value, jnp.inexact) and real_dtype(value).itemsize <= 4
    )
    real = np.dtype(np.float32 if single else np.float64)
    return np.promote_types(real, np.complex64) if value.kind == "c" else real


def num_trial_calls(target: Target) -> int:
    """The calls that `stage` made to learn about a host function. Read it outside `jit`."""
    return 0 if target.runner is None else target.runner.num_trials
