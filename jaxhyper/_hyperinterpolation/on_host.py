"""A host f in an eager call. It runs on the caller's thread, so compiled code cannot ask for it."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhyper._basis.interval import from_reference
from jaxhyper._basis.quadrature import Projection
from jaxhyper._core.backend import to_jax, to_numpy, using_numpy
from jaxhyper._hyperinterpolation.grids import tiling
from jaxhyper._sampling.eager.evaluator import Evaluator
from jaxhyper._sampling.target import STATIC, Target, num_trial_calls


class HostGrids:
    """Stands in for the `Target`, in code that runs on NumPy."""

    on_host = True

    def __init__(self, target: Target, f: Callable[..., Any], args: tuple[Any, ...]) -> None:
        # Without a cache, workers or a progress line, it has nothing to close.
        self.evaluate = Evaluator(target, f=f, args=args, skips_repeats=False)
        self.target = target
        self.domain = np.asarray(target.domain)
        self.shape = target.shape
        self.dtype = target.dtype

    def sample_grid(self, axes: Sequence[Any], valid: Any = True) -> Any:
        """f on a tensor grid of [-1, 1]ᵈ where `valid`, and zero elsewhere."""
        with using_numpy():
            placed = [
                from_reference(t.astype(self.domain.dtype), bounds)
                for t, bounds in zip(axes, self.domain, strict=True)
            ]
        points = np.stack(np.meshgrid(*placed, indexing="ij", copy=False), axis=-1)
        sizes = points.shape[:-1]
        if np.all(valid):
            return self.evaluate(points.reshape(-1, len(axes))).reshape(sizes + self.shape)
        valid = np.broadcast_to(valid, sizes)
        values = np.zeros(sizes + self.shape, self.dtype)
        values[valid] = self.evaluate(points[valid])
        return values

    def table(self, axes: Sequence[Projection]) -> "Table":
        """f at every node of a grid in two variables."""
        x, y = (axis.nodes for axis in axes)
        values = np.empty((len(x), len(y), *self.shape), self.dtype)
        _, height = tiling(len(x), values[0].size)
        for start in range(0, len(x), height):
            values[start : start + height] = self.sample_grid([x[start : start + height], y])
        arrays: tuple[Any, Any, Any] = jax.device_put((x, y, values))
        return Table(*arrays, self.shape, self.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Stands in for the `Target`, in compiled code that asks only for nodes."""

    x: Array
    y: Array
    values: Array
    shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    dtype: np.dtype = dataclasses.field(metadata=STATIC)

    on_host = False

    def sample_grid(self, axes: Sequence[Array], valid: Array | None = None) -> Array:
        """The samples on a grid whose coordinates are all nodes."""
        rows = jnp.searchsorted(self.x, axes[0])
        columns = jnp.searchsorted(self.y, axes[1])
        return self.values[rows[:, None], columns]


def with_report(
    build: Callable[..., Any], source: Target | HostGrids, axes: Any, *arrays: Any
) -> Any:
    """Run `build(source, axes, num_trials, *arrays)`, for coefficients, their `Info` and more.

    It is compiled, unless it has to call f on the host. Then it runs on NumPy.
    """
    if isinstance(source, Target):
        return _compiled(build, source, axes, num_trial_calls(source), *arrays)
    with using_numpy():
        params, info, *rest = build(source, axes, 0, *to_numpy(arrays))
    info = dataclasses.replace(info, num_samples=np.asarray(source.evaluate.num_calls))
    return to_jax((params, info, *rest), (source.target.domain, arrays))


_compiled = jax.jit(operator.call, static_argnums=(0, 2, 3))
