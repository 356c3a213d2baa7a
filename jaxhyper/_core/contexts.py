"""Run alike under the caller's settings: strict promotion, and meshes with explicit axes."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def standard_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a function mix types and ranks, even if its caller's code may not.

    It belongs on public functions, and on derivative rules, which JAX may trace long after.
    """

    @functools.wraps(function)
    def promoting(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*args, **options)

    return promoting


def on_mesh(array: Any) -> Any:
    """The same array, typed as on the caller's mesh if that has explicit axes.

    Constants and NumPy arguments are typed as on no mesh, and some operations refuse to mix them.
    """
    if jax.sharding.get_abstract_mesh().explicit_axes and jax.typeof(array).sharding.mesh.empty:
        return jax.sharding.reshard(array, PartitionSpec())
    return array


def replicated(array: Any) -> Any:
    """The whole of a traced array on every device, if it is sharded over explicit axes."""
    if not isinstance(array, jax.core.Tracer):
        return array
    sharding = jax.typeof(array).sharding
    if all(names is None for names in sharding.spec):
        return array
    return jax.sharding.reshard(array, NamedSharding(sharding.mesh, PartitionSpec()))
