"""Drive the search from Python, on NumPy. Nothing is compiled, and nothing is padded."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxhyper._adaptive import train
from jaxhyper._adaptive.drivers.advice import advice
from jaxhyper._adaptive.drivers.result import Built
from jaxhyper._adaptive.layout import Layout
from jaxhyper._adaptive.options import SIZES, Problem
from jaxhyper._adaptive.search import testing
from jaxhyper._adaptive.search.state import Stage, State, start, summary
from jaxhyper._adaptive.search.step import Sampler, Samples, is_running, step
from jaxhyper._adaptive.search.termination import Phase
from jaxhyper._core.arrays import round_up
from jaxhyper._core.backend import to_numpy, using_jax, using_numpy, xp
from jaxhyper._core.checks import check_memory
from jaxhyper._core.info import Info, Status
from jaxhyper._sampling.eager.evaluator import Evaluator

# The last pivots and coefficients can overstate the error, so they raise it by at most this factor.
MOST_DOUBT = 10
# g's values carry rounding errors of this many eps.
ROUNDING_EPS = 4


def build(problem: Problem, evaluate: Evaluator, progress: bool = False) -> Built:
    """Search for the f that `evaluate` gives."""
    layout, errors = problem.layout, np.geterr()
    sizes = np.zeros(layout.num_values, layout.real)
    num_corners = round_up(int(problem.design.num_corners), layout.chunk)

    def sample(points: Any, _: Any, count: Any) -> Samples:
        nonlocal sizes, num_corners
        # If f fails at a corner, no more samples are paid for.
        parts = [part for part in np.split(points[:count], [num_corners]) if len(part)]
        with using_jax(), np.errstate(**errors):
            found, num_free = zip(*map(evaluate.charged, parts), strict=True)
        values: Any = np.zeros((len(points), layout.num_values), layout.dtype)
        values[:count] = np.concatenate(found).reshape(count, -1)
        sizes, num_corners = np.maximum(sizes, np.abs(values).max(axis=0)), 0
        cost = sum(round_up(len(part), layout.chunk) for part in parts) - sum(num_free)
        return Samples(values, sizes.max(), cost)

    def show(state: State) -> None:
        evaluate.show(*summary(layout, state), state.error)

    with using_numpy():
        state = start(layout, *to_numpy((problem.settings, problem.tolerance, problem.design)))
        state = run(layout, state, sample, show if progress else None)
        show(state)
        return finish(layout, state, evaluate.num_calls, sizes)


def run(
    layout: Layout, state: State, sample: Sampler, show: Callable[[State], None] | None = None
) -> State:
    """Finish a search, inside `using_numpy()`. If it fails, take the best g tested."""
    best = None
    while is_running(state):
        _check_memory(layout, state)
        before, state = state, step(layout, sample, state)
        is_tested = before.stage == Stage.TEST != state.stage and before.phase > Phase.SURVEY
        # The next steps leave the buffers of this g alone.
        if is_tested and is_running(state) and (best is None or state.error < best.error):
            best = state
        if show is not None:
            show(state)
    if best is None or state.status == Status.CONVERGED or not np.isfinite(state.goal.scale):
        return state
    return _better_of(layout, best, state)


def _check_memory(layout: Layout, state: State) -> None:
    if state.stage == Stage.CORES:
        rank, length = int(state.crosses.ranks.max()), state.fibres.values.shape[2]
        entries = len(state.cores) * rank**3 + 2 * len(state.fibres.values) * rank * length
        check_memory(SIZES, 2 * entries * layout.dtype.itemsize)


def _better_of(layout: Layout, earlier: State, last: State) -> State:
    """The last state, with the earlier g in it if that does better on both their tests."""
    error = earlier.error * earlier.goal.unit
    if not error < last.error * last.goal.unit:
        return last
    validation = last.validation._replace(values=last.validation.values.copy())
    validation = testing.measure(layout, earlier, validation, xp.int32(layout.num_scattered))
    error = max(error, validation.worst_errors[0]) / last.goal.unit
    if not error < last.error:
        return last
    entry_errors = xp.maximum(validation.entry_errors, earlier.validation.entry_errors)
    validation = validation._replace(entry_errors=entry_errors)
    return earlier._replace(validation=validation, goal=last.goal, status=last.status, error=error)


def finish(layout: Layout, state: State, num_calls: int, sizes: Any) -> Built:
    """The train and its report, inside `using_numpy()`. `sizes` is max |f| of each entry."""
    pieces = state.fibres.pieces
    breaks = tuple(
        np.append(np.sort(pieces.lowers[k])[: pieces.counts[k]], state.domain[k, 1])
        if is_piecewise
        else None
        for k, is_piecewise in enumerate(layout.is_piecewise)
    )
    rank, degrees = summary(layout, state)
    report = (
        np.asarray(state.status, np.int32),
        np.asarray(state.error, layout.real),
        np.asarray(degrees, np.int32),
        np.asarray(rank, np.int32),
        np.asarray(num_calls),
    )
    measured = state.validation.entry_errors
    doubt = np.clip(np.nan_to_num(state.error * state.goal.unit / measured.max()), 1, MOST_DOUBT)
    errors = np.maximum(doubt * measured, ROUNDING_EPS * np.finfo(layout.real).eps * sizes)
    info = Info(*report)  # type: ignore[arg-type]
    return Built(_cores(layout, state), breaks, info, errors, sizes, advice(layout, state))


def _cores(layout: Layout, state: State) -> tuple[Any, ...]:
    crosses, sizes = state.crosses, state.fibres.resolution.sizes
    series = train.trimmed(
        layout, state.fibres, state.fibres.series[:, : crosses.pivots.shape[1]], sizes
    )
    parts = train.parts(layout, crosses, series, state.cores)
    ranks, sizes = crosses.ranks[::2] * (crosses.ranks.min() > 0), xp.maximum(sizes, 1)
    cores = [weights.T[None, : sizes[0], : ranks[0]] for weights in parts.weights[:1]]
    for k, core in enumerate(parts.cores, 1):
        core = core[: ranks[k], :, : ranks[k - 1]]
        cores.append(train.multiply_out(parts.weights[k, :, : sizes[k]], core))
    return *cores, parts.last[:, : ranks[-1] if cores else 1, : sizes[-1]].transpose(1, 2, 0)
