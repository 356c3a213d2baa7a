"""Train the cores of a tensor train on scattered points.

Gradient methods stall on a random train, so sweeps of alternating least squares give the start.
Their smoothing fades from sweep to sweep, which brings in high degrees only once low ones fit.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxhyper._core import loops
from jaxhyper._core.arrays import einsum, matmul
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
MAX_STEPS = 2000
# Training ends once the loss has not fallen by the share PROGRESS for PATIENCE steps.
PATIENCE = 50
PROGRESS = 1e-3

Cores = list[Array]


class RidgeProblem(NamedTuple):
    """Minimise ‖train(rows) − values‖² / num_points + ridge ‖train‖². Rows of padding are zero."""

    rows: Sequence[Array]  #: each axis's orthonormal basis functions at the points, (n, size)
    values: Array  #: (n, m), of size about 1
    num_points: Array
    ridge: Array


def bond_ranks(sizes: Sequence[int], rank: int, components: int) -> list[int]:
    """The `ndim + 1` bonds: `rank` wherever the sizes on both sides can use that much."""
    inner = (
        min(rank, math.prod(sizes[:k]), math.prod(sizes[k:]) * components)
        for k in range(1, len(sizes))
    )
    return [1, *inner, components]


def train(problem: RidgeProblem, rank: int, optimizer: Any) -> Cores:
    """The cores, each `(rank before, size, rank after)`. The last bond holds the components."""
    sizes = [each.shape[1] for each in problem.rows]
    bonds = bond_ranks(sizes, rank, problem.values.shape[1])
    random, cores = np.random.default_rng(0), []
    for k, size in enumerate(sizes):
        core = START_NOISE * random.normal(size=(bonds[k], size, bonds[k + 1]))
        core /= (1 + np.arange(size)[:, None]) * np.sqrt(bonds[k])
        core[:, 0] += np.eye(bonds[k], bonds[k + 1])
        cores.append(jnp.asarray(core, problem.values.dtype))
    real = problem.rows[0].dtype
    smoothing = np.geomspace(FIRST_SMOOTHING, _least_smoothing(real), SWEEPS).astype(real)
    return _descend(problem, _sweeps(problem, cores, smoothing), optimizer)


def noise_gain(problem: RidgeProblem, cores: Cores, probes: Sequence[Array]) -> Array:
    """How far the train moves at the probes, for errors in the values as large as its residual.

    `probes` are like `problem.rows`. The result is in units of those errors.
    """
    real = problem.rows[0].dtype
    residual = predict(problem.rows, cores) - problem.values
    size = jnp.sqrt((abs(residual) ** 2).sum(axis=0).max() / problem.num_points)
    # Rows of padding are zero, so their values move nothing.
    shaken = problem._replace(values=problem.values + size * random_signs(residual.shape, real))
    moved = _sweeps(shaken, cores, np.full(REFIT_SWEEPS, _least_smoothing(real), real))
    change = abs(predict(probes, moved) - predict(probes, cores)).max()
    return jnp.where(size == 0, 0, change / size)


def predict(rows: Sequence[Array], cores: Cores) -> Array:
    """The train's values `(n, m)` at the points where the basis functions are `rows`."""
    values = jnp.ones((len(rows[0]), 1), cores[0].dtype)
    for each, core in zip(rows, cores, strict=True):
        values = _advance(values, each, core)
    return values


def _least_smoothing(real: Any) -> float:
    return float(jnp.finfo(real).eps) ** 1.5


def _sweeps(problem: RidgeProblem, cores: Cores, smoothing: np.ndarray) -> Cores:
    return loops.scan(lambda c, weight: (_sweep(problem, c, weight), None), cores, smoothing)[0]


def _advance(left: Array, rows: Array, core: Array) -> Array:
    """Carry the product of the earlier cores at each point, `(n, a)`, through one more."""
    return (left[:, :, None] * einsum("pi,aib->pab", rows, core)).sum(axis=1)


def _sweep(problem: RidgeProblem, cores: Cores, smoothing: Any) -> Cores:
    """Solve for each core in turn, with the others orthonormal."""
    cores, (n, components) = list(cores), problem.values.shape
    rights = [jnp.broadcast_to(jnp.eye(components, dtype=cores[0].dtype), (n,) + (components,) * 2)]
    for k in range(len(cores) - 1, 0, -1):
        q, r = jnp.linalg.qr(cores[k].reshape(len(cores[k]), -1).T)
        cores[k], cores[k - 1] = q.T.reshape(cores[k].shape), matmul(cores[k - 1], r.T)
        slices = einsum("pi,aib->pab", problem.rows[k], cores[k])
        rights.append((slices[..., None] * rights[-1][:, None]).sum(axis=2))
    left = jnp.ones((n, 1), cores[0].dtype)
    for k, rows in enumerate(problem.rows):
        cores[k] = _solve_core(problem, left, rows, rights.pop(), cores[k], smoothing)
        if rights:
            q, r = jnp.linalg.qr(cores[k].reshape(-1, cores[k].shape[2]))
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

    def forward(core: Array) -> Array:
        return (_advance(left, rows, core)[:, :, None] * right).sum(axis=1)

    core = loops.vary(core, loops.varying_axes((problem, left, right)))

    def adjoint(values: Array) -> Array:
        return jax.linear_transpose(forward, core)(values.conj())[0].conj() / problem.num_points

    penalty = smoothing * jnp.arange(rows.shape[1], dtype=rows.dtype) ** 4 + problem.ridge
    # The points' own Gram matrix makes up for a spread that does not suit the basis.
    gram = matmul(rows.T, rows) / problem.num_points
    floor = jnp.sqrt(jnp.finfo(rows.dtype).eps) * jnp.trace(gram)
    inverse = jnp.linalg.inv(gram + jnp.diag(penalty + floor))
    return jax.scipy.sparse.linalg.cg(
        lambda core: adjoint(forward(core)) + penalty[:, None] * core,
        adjoint(problem.values),
        core,
        tol=float(jnp.finfo(rows.dtype).eps),
        # For data of zeros the residual would fall until its square underflows.
        atol=float(jnp.finfo(rows.dtype).eps) ** 2,
        maxiter=CG_STEPS,
        M=lambda core: einsum("ij,ajb->aib", inverse, core),
    )[0]


def _loss(problem: RidgeProblem, cores: Cores) -> Array:
    gram = jnp.ones((1, 1), problem.values.dtype)
    for core in cores:
        gram = einsum("ac,aib,cid->bd", gram, core.conj(), core)
    residual = predict(problem.rows, cores) - problem.values
    squares = (residual.conj() * residual).sum().real
    return squares / problem.num_points + problem.ridge * gram.trace().real


class _Descent(NamedTuple):
    params: Cores
    state: Any
    best: Cores
    least: Array  #: the loss at `best`
    mark: Array  #: the loss when progress was last made
    idle: Array  #: steps since then
    steps: Array


def _descend(problem: RidgeProblem, cores: Cores, optimizer: Any) -> Cores:
    """Run the optimiser until it makes no progress, and return the best cores that it met."""
    optimizer = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)
    is_complex = jnp.iscomplexobj(problem.values)

    # Optimisers differ on complex gradients, so they see real numbers only.
    def to_cores(params: Cores) -> Cores:
        return [jax.lax.complex(*each) for each in params] if is_complex else params

    def loss(params: Cores) -> Array:
        return _loss(problem, to_cores(params))

    def step(now: _Descent) -> _Descent:
        value, grad = jax.value_and_grad(loss)(now.params)
        updates, state = optimizer.update(
            grad, now.state, now.params, value=value, grad=grad, value_fn=loss
        )
        better, progress = value < now.least, value < (1 - PROGRESS) * now.mark
        return _Descent(
            optax.apply_updates(now.params, updates),
            jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), state, now.state),
            [jnp.where(better, new, old) for new, old in zip(now.params, now.best, strict=True)],
            jnp.where(better, value, now.least),
            jnp.where(progress, value, now.mark),
            jnp.where(progress, 0, now.idle + 1),
            now.steps + 1,
        )

    params = [jnp.stack([core.real, core.imag]) for core in cores] if is_complex else cores
    worst, zero = jnp.asarray(jnp.inf, params[0].dtype), jnp.int32(0)
    start = _Descent(params, optimizer.init(params), params, worst, worst, zero, zero)
    end = loops.while_loop(lambda s: (s.idle < PATIENCE) & (s.steps < MAX_STEPS), step, start)
    return to_cores(end.best)
