"""A search under a transformation: padded cores, with derivatives in all that f depends on.

The search itself is never differentiated. Under a derivative it takes two steps:

1. `pivots.py` finds pivots that fit the derivatives as well as f. To JAX they are constants.
2. `tangents.py` samples f there again. The cores are linear in those samples, so JAX can take
   their derivatives in either mode.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxhyper._adaptive.derivatives import eager, pivots
from jaxhyper._adaptive.derivatives.frozen import Frozen, breaks_of, freeze, with_fresh_samples
from jaxhyper._adaptive.derivatives.pivots import Attempt
from jaxhyper._adaptive.drivers.result import Built
from jaxhyper._adaptive.drivers.traced import Driver
from jaxhyper._adaptive.search.state import Settings
from jaxhyper._adaptive.tolerance import Tolerance
from jaxhyper._adaptive.validation.design import BUDGET_SHARE, Design
from jaxhyper._core import loops
from jaxhyper._core.arrays import is_eager
from jaxhyper._core.backend import to_jax, to_numpy, using_numpy
from jaxhyper._core.contexts import standard_promotion
from jaxhyper._core.rules import restrict, shielded, varying_leaves
from jaxhyper._sampling.mixture import (
    NUM_SIZING_POINTS,
    Mixture,
    derivative_aware,
    has_concrete_primals,
    placed,
    zero_tangents,
)
from jaxhyper._sampling.target import Target

# Sizing the derivatives may take this share of the samples of a budget's initial design.
SIZING_SHARE = 1 / 4

Operands = tuple[Settings, Tolerance, Design]


def build(
    driver: Driver, target: Target, settings: Settings, tolerance: Tolerance, design: Design
) -> Built:
    """The padded cores and breaks, and the report."""
    target, operands = placed(target, settings.ends), (settings, tolerance, design)
    operands = jax.lax.stop_gradient(operands)
    if has_concrete_primals((target, operands)):
        search = _with_rule(driver, functools.partial(_search, driver), _search_with_tangents)
    else:
        # A derivative that is already under way takes the rule at once, and traces one search.
        search = _with_rule(driver, functools.partial(_staged, driver), _staged_with_tangents)
    cores, breaks, info = search(target, operands)
    if driver.show is not None:
        driver.show(info.num_samples, info.rank, info.degree, info.error, True)
    return Built(tuple(cores), breaks, info)


def _with_rule(driver: Driver, plain: Callable[..., Any], with_tangents: Callable[..., Any]) -> Any:
    function = jax.custom_jvp(lambda target, operands: plain(target, operands))

    @functools.partial(function.defjvp, symbolic_zeros=True)
    @standard_promotion
    def rule(primals: tuple[Target, Operands], changes: Any) -> tuple[Any, Any]:
        steps = varying_leaves(changes[0])
        (cores, breaks, info), (slopes, moves) = with_tangents(driver, *primals, steps)
        slopes = [*zero_tangents(cores[: -len(slopes)]), *slopes]
        return (cores, breaks, info), (slopes, moves or zero_tangents(breaks), zero_tangents(info))

    return function


def _search(driver: Driver, target: Target, operands: Operands) -> tuple[Any, ...]:
    cores, frozen = _find(driver, (), target, operands)
    return cores, breaks_of(frozen, target.domain), frozen.info


def _search_with_tangents(
    driver: Driver, target: Target, operands: Operands, steps: dict[int, Array]
) -> tuple[Any, Any]:
    """The result of `_search`, and the tangents of those cores and breaks that vary."""
    num_parameters = sum(step.size for step in steps.values())
    early = pivots.early_attempts(driver.layout, num_parameters)

    def varying_parts(target: Target) -> tuple[Any, Any]:
        cores, frozen = _find(driver, early, target, operands)
        varying, info = with_fresh_samples(frozen, target, tuple(steps))
        breaks = breaks_of(frozen, target.domain)
        # The first leaf holds the ends.
        return (varying, breaks if 0 in steps else ()), (cores[: -len(varying)], breaks, info)

    # With one real parameter, reverse mode need only take a product with its one derivative.
    is_single = num_parameters == 1 and not any(map(jnp.iscomplexobj, steps.values()))
    moved, start = restrict(varying_parts, target, steps)
    direction = jax.tree.map(jnp.ones_like, start) if is_single else steps
    (varying, _), changes, (fixed, breaks, info) = jax.jvp(
        moved, [start], [direction], has_aux=True
    )
    if is_single:
        changes = jax.tree.map(functools.partial(_times, *steps.values()), changes)
    return ([*fixed, *varying], breaks, info), changes


def _times(step: Array, slope: Array) -> Array:
    """Their product. XLA is slow to transpose it if the last axis has length 1."""
    return (step.astype(slope.dtype).squeeze() * slope.squeeze()).reshape(slope.shape)


_staged_with_tangents = jax.jit(_search_with_tangents, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _staged(driver: Driver, target: Target, operands: Operands) -> tuple[Any, ...]:
    """`_search`, with a rule that lasts for derivatives which come later."""
    search = _with_rule(driver, functools.partial(_search, driver), _staged_with_tangents)
    return shielded(search)(target, operands)


def _find(driver: Driver, early: tuple[Attempt, ...], target: Target, operands: Operands) -> Any:
    """The cores and the pivots of a search that sees any derivatives which are asked of f."""
    tolerance, count = operands[1], NUM_SIZING_POINTS
    if driver.max_samples is not None:
        count = min(count, int(SIZING_SHARE * driver.max_samples / BUDGET_SHARE) + 1)

    def search(mixture: Mixture, *operands: Any) -> tuple[list[Array], Frozen]:
        if not is_eager((mixture, operands)):
            operands = loops.vary(operands, loops.varying_axes((mixture, operands)))
            found = pivots.find_pivots(driver, early, mixture, *operands)
            return freeze(driver.layout, driver.layout, found, early)
        with using_numpy():
            found = pivots.find_pivots(driver, early, mixture, *to_numpy(operands))
            rank = int(found.state.crosses.ranks.max()) << int(found.attempt == Attempt.GENERIC)
            capacities = eager.capacities(driver.layout, found.state, rank)
            layout, state = eager.padded(driver.layout, found.state, rank)
            possible = early if pivots.varies_all_cores(found.attempt) else ()
            frozen = freeze(layout, capacities, found._replace(state=state), possible)
        return to_jax(frozen, mixture)

    mixture = Mixture(target, tolerance.rtol, tolerance.atol, num_sizing_points=count)
    return derivative_aware(search)(mixture, *operands)
