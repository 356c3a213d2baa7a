"""Train the cores of a tensor train on scattered points.

Alternating least squares (Holtz, Rohwedder and Schneider, 2012) improves one core at a time. Its
smoothing fades from sweep to sweep, which brings in high degrees only once low ones fit. Further
sweeps finish the work, or the user's optimiser does, which would stall on a random train.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhyper._core import loops
from jaxhyper._core.arrays import einsum, matmul, one_blas_thread
from jaxhyper._core.backend import xp
from jaxhyper._data.stability import random_signs

SWEEPS = 40
# The weight on k⁴ |cₖ|² in the first sweep, which leaves about three degrees free. It then fades.
FIRST_SMOOTHING = 1e-2
# Each core starts from its last value, so a few conjugate-gradient steps are enough.
CG_STEPS = 8
# The start is a constant plus noise of this size: a product of many random factors is near zero.
START_NOISE = 0.1
# Sweeps that carry a trained train to the fit of slightly different values.
REFIT_SWEEPS = 8
# Training ends once the loss has not fallen by this share for some sweeps, or an optimiser's steps.
PROGRESS = 1e-3
IDLE_SWEEPS, MAX_SWEEPS = 5, 200
IDLE_STEPS, MAX_STEPS = 50, 2000

Cores = list[Array]
LinearMap = Callable[[Array], Array]


class RidgeProblem(NamedTuple):
    """Minimise ‖train(rows) − values‖² / n + ridge ‖train‖²."""

    rows: Sequence[Array]  #: each axis's orthonormal basis functions at the points, (n, size)
    values: Array  #: (n, m), of size about 1
    ridge: Array


def bond_ranks(sizes: Sequence[int], rank: int, components: int) -> list[int]:
    """The `ndim + 1` bonds: `rank` wherever the sizes on both sides can use that much."""
    inner = (
        min(rank, math.prod(sizes[:k]), math.prod(sizes[k:]) * components)
        for k in range(1, len(sizes))
    )
    return [1, *inner, components]


@one_blas_thread
def train(problem: RidgeProblem, rank: int, optimizer: Any) -> Cores:
    """The cores, each `(rank before, size, rank after)`. The last bond holds the components."""
    sizes = [each.shape[1] for each in problem.rows]
    bonds = bond_ranks(sizes, rank, problem.values.shape[1])
    random, cores = np.random.default_rng(0), []
    for k, size in enumerate(sizes):
        core = START_NOISE * random.normal(size=(bonds[k], size, bonds[k + 1]))
        core /= (1 + np.arange(size)[:, None]) * np.sqrt(bonds[k])
        core[:, 0] += np.eye(bonds[k], bonds[k + 1])
        cores.append(xp.asarray(core, problem.values.dtype))
    real = problem.rows[0].dtype
    smoothing = np.geomspace(FIRST_SMOOTHING, _least_smoothing(real), SWEEPS).astype(real)
    cores = _sweeps(problem, cores, smoothing)
    if optimizer is not None:
        return _optimize(problem, cores, optimizer)

    def sweep(cores: Cores, _: None) -> tuple[Array, Cores, None]:
        return _loss(problem, cores), _sweep(problem, cores, smoothing[-1]), None

    return _descend(sweep, cores, None, IDLE_SWEEPS, MAX_SWEEPS)


def noise_gain(problem: RidgeProblem, cores: Cores, probes: Sequence[Array]) -> Array:
    """How far the train moves at the probes, for errors in the values as large as its residual.

    `probes` are like `problem.rows`. The result is in units of those errors.
    """
    real = problem.rows[0].dtype
    residual = predict(problem.rows, cores) - problem.values
    size = xp.sqrt((abs(residual) ** 2).sum(axis=0).max() / len(problem.values))
    shaken = problem._replace(values=problem.values + size * random_signs(residual.shape, real))
    moved = _sweeps(shaken, cores, np.full(REFIT_SWEEPS, _least_smoothing(real), real))
    change = abs(predict(probes, moved) - predict(probes, cores)).max()
    return xp.where(size == 0, 0, change / size)


def predict(rows: Sequence[Array], cores: Cores) -> Array:
    """The train's values `(n, m)` at the points where the basis functions are `rows`."""
    values = xp.ones((len(rows[0]), 1), cores[0].dtype)
    for each, core in zip(rows, cores, strict=True):
        values = _advance(values, each, core)
    return values


def _least_smoothing(real: Any) -> float:
    return float(xp.finfo(real).eps) ** 1.5


def _sweeps(problem: RidgeProblem, cores: Cores, smoothing: np.ndarray) -> Cores:
    return loops.scan(lambda c, weight: (_sweep(problem, c, weight), None), cores, smoothing)[0]


def _advance(left: Array, rows: Array, core: Array) -> Array:
    """Carry the product of the earlier cores at each point, `(n, a)`, through one more."""
    return (left[:, :, None] * einsum("pi,aib->pab", rows, core)).sum(axis=1)


def _sweep(problem: RidgeProblem, cores: Cores, smoothing: Any) -> Cores:
    """Solve for each core in turn, with the others orthonormal."""
    cores, (n, components) = list(cores), problem.values.shape
    rights = [xp.broadcast_to(xp.eye(components, dtype=cores[0].dtype), (n,) + (components,) * 2)]
    for k in range(len(cores) - 1, 0, -1):
        q, r = xp.linalg.qr(cores[k].reshape(len(cores[k]), -1).T)
        cores[k], cores[k - 1] = q.T.reshape(cores[k].shape), matmul(cores[k - 1], r.T)
        slices = einsum("pi,aib->pab", problem.rows[k], cores[k])
        rights.append((slices[..., None] * rights[-1][:, None]).sum(axis=2))
    left = xp.ones((n, 1), cores[0].dtype)
    for k, rows in enumerate(problem.rows):
        cores[k] = _solve_core(problem, left, rows, rights.pop(), cores[k], smoothing)
        if rights:
            q, r = xp.linalg.qr(cores[k].reshape(-1, cores[k].shape[2]))
            cores[k], cores[k + 1] = (
                q.reshape(cores[k].shape),
                einsum("ab,bic->aic", r, cores[k + 1]),
            )
            left = _advance(left, rows, cores[k])
    return cores


def _solve_core(
    problem: RidgeProblem, left: Array, rows: Array, right: Array, core: Array, smoothing: Array
) -> Array:
    """Improve one core, given the products `(n, a)` before it and `(n, b, m)` after it."""

    def adjoint(values: Array) -> Array:
        weighed = (right * values.conj()[:, None]).sum(axis=2)
        return einsum("pi,pab->aib", rows, left[:, :, None] * weighed[:, None]).conj() / len(rows)

    def forward(core: Array) -> Array:
        return (_advance(left, rows, core)[:, :, None] * right).sum(axis=1)

    penalty = smoothing * xp.arange(rows.shape[1], dtype=rows.dtype) ** 4 + problem.ridge
    # The points' own Gram matrix makes up for a spread that does not suit the basis.
    gram = matmul(rows.T, rows) / len(problem.values)
    floor = xp.sqrt(xp.finfo(rows.dtype).eps) * xp.trace(gram)
    inverse = xp.linalg.inv(gram + xp.diag(penalty + floor))
    return _conjugate_gradients(
        lambda core: adjoint(forward(core)) + penalty[:, None] * core,
        adjoint(problem.values),
        core,
        lambda core: einsum("ij,ajb->aib", inverse, core),
    )


def _conjugate_gradients(
    operator: LinearMap, target: Array, start: Array, preconditioner: LinearMap
) -> Array:
    """A few steps towards the solution of operator(x) = target."""
    eps = float(xp.finfo(target.dtype).eps)
    # For data of zeros the residual would fall until its square underflows.
    least = xp.maximum(eps**2 * _inner(target, target), eps**4)

    def goes_on(now: tuple[Array, ...]) -> Array:
        steps, _, residual, *_ = now
        return (steps < CG_STEPS) & ~(_inner(residual, residual) <= least)

    def step(now: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, x, residual, direction, last = now
        descent = preconditioner(residual)
        size = _inner(residual, descent)
        direction = descent + size / last * direction
        image = operator(direction)
        length = size / _inner(direction, image)
        return steps + 1, x + length * direction, residual - length * image, direction, size

    first: Any
    first = xp.int32(0), start, target - operator(start), xp.zeros_like(start), xp.ones_like(least)
    return loops.while_loop(goes_on, step, first)[1]


def _inner(left: Array, right: Array) -> Array:
    return (left.conj() * right).real.sum()


def _loss(problem: RidgeProblem, cores: Cores) -> Array:
    gram = xp.ones((1, 1), problem.values.dtype)
    for core in cores:
        gram = einsum("ac,aib,cid->bd", gram, core.conj(), core)
    residual = predict(problem.rows, cores) - problem.values
    return _inner(residual, residual) / len(problem.values) + problem.ridge * gram.trace().real


def _optimize(problem: RidgeProblem, cores: Cores, optimizer: Any) -> Cores:
    import optax  # Slow to import, and seldom needed.

    optimizer = optax.with_extra_args_support(optimizer)
    is_complex = xp.iscomplexobj(problem.values)

    # Optimisers differ on complex gradients, so they see real numbers only.
    def to_cores(params: Cores) -> Cores:
        return [jax.lax.complex(*each) for each in params] if is_complex else params

    def loss(params: Cores) -> Array:
        return _loss(problem, to_cores(params))

    def step(params: Cores, state: Any) -> tuple[Array, Cores, Any]:
        value, grad = jax.value_and_grad(loss)(params)
        updates, after = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        after = jax.tree.map(lambda new, old: xp.asarray(new, xp.result_type(old)), after, state)
        return value, optax.apply_updates(params, updates), after

    params = [xp.stack([core.real, core.imag]) for core in cores] if is_complex else cores
    return to_cores(_descend(step, params, optimizer.init(params), IDLE_STEPS, MAX_STEPS))


class _Descent(NamedTuple):
    params: Cores
    state: Any
    best: Cores
    least: Array  #: the loss at `best`
    mark: Array  #: the loss when progress was last made
    idle: Array  #: steps since then
    steps: Array


def _descend(step: Any, params: Cores, state: Any, max_idle: int, max_steps: int) -> Cores:
    """The best parameters that are met. `step` gives their loss, and the next ones and state."""

    def advance(now: _Descent) -> _Descent:
        value, params, state = step(now.params, now.state)
        better, progress = value < now.least, value < (1 - PROGRESS) * now.mark
        return _Descent(
            params,
            state,
            [xp.where(better, new, old) for new, old in zip(now.params, now.best, strict=True)],
            xp.where(better, value, now.least),
            xp.where(progress, value, now.mark),
            xp.where(progress, 0, now.idle + 1),
            now.steps + 1,
        )

    worst, zero = xp.asarray(xp.inf, params[0].real.dtype), xp.int32(0)
    start = _Descent(params, state, params, worst, worst, zero, zero)
    return loops.while_loop(
        lambda s: (s.idle < max_idle) & (s.steps < max_steps), advance, start
    ).best
