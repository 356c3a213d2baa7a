"""How an operation runs on concrete arrays: pad to a common shape, call one kernel, trim."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import jax
import numpy as np

from jaxhyper._approximant.extent import cuts, in_use
from jaxhyper._core.arrays import is_traced

if TYPE_CHECKING:
    from jaxhyper._approximant.base import Approximant

P = ParamSpec("P")
T = TypeVar("T")
G = TypeVar("G", bound="Approximant")


def operation(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` at once if no argument is traced, even in the body of a jitted function."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        if any(np.ndim(getattr(each, "domain", 0)) > 2 for each in args):
            raise ValueError("This is a batch of approximants; map over it with `jax.vmap`.")
        if is_traced((args, kwargs)):
            return function(*args, **kwargs)
        with jax.core.eval_context():
            return function(*args, **kwargs)

    return run


def unpadded(g: G) -> G:
    """A large concrete train without the zeros that `jit` may have returned it with."""
    return part_in_use(g) if g._ranks and cuts([core.shape for core in g.params]) else g


def part_in_use(g: G) -> G:
    """A concrete train without trailing zeros. Anything else is left as it is."""
    if not g._ranks:
        return g
    sizes, ranks = in_use([np.asarray(core) for core in g.params])
    degrees = [basis.degree(max(int(n), 1)) for basis, n in zip(g._bases, sizes, strict=True)]
    return g._resized(degrees, [int(rank) for rank in ranks])


def padded(g: G) -> G:
    """g in bucket sizes if it is concrete, so that nearby shapes share a compiled program."""
    if is_traced(g):
        return g
    with jax.core.eval_context():
        return unpadded(g)._bucketed()


def trimmed(result: G, source: "Approximant", degrees: Sequence[int], ranks: Sequence[int]) -> G:
    """A kernel's result cut to size, with the domain of `source`, which may still be concrete."""
    return result._resized(degrees, ranks)._replace(domain=source.domain)
