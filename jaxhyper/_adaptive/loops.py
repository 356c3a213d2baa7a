"""Loops that update large buffers in place."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxhyper._core.loops import vary, varying_axes

T = TypeVar("T")


def repeat_while(condition: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`. Inside `shard_map` all of the state varies if any of it does."""
    axes = varying_axes(state)
    return jax.lax.while_loop(condition, lambda state: vary(step(state), axes), vary(state, axes))


def for_range(start: Any, stop: Any, stride: int, step: Callable[[Array, T], T], state: T) -> T:
    """`for index in range(start, stop, stride): state = step(index, state)`."""
    return repeat_while(
        lambda pair: pair[0] < stop,
        lambda pair: (pair[0] + stride, step(*pair)),
        (vary(jnp.asarray(start, jnp.int32), varying_axes(stop)), state),
    )[1]


def when(condition: Array, step: Callable[[T], T], state: T) -> T:
    """`step(state)` if the condition holds. A `cond` would copy the buffers in the state."""
    return repeat_while(
        lambda pair: pair[0], lambda pair: (jnp.bool_(False), step(pair[1])), (condition, state)
    )[1]
