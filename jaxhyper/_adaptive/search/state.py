"""A search under way, and how it starts."""

import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhyper._adaptive import train
from jaxhyper._adaptive.cross import bonds
from jaxhyper._adaptive.cross.bonds import Crosses
from jaxhyper._adaptive.cross.candidates import Gaps
from jaxhyper._adaptive.fibres import fibres, pieces
from jaxhyper._adaptive.fibres.fibres import Fibres
from jaxhyper._adaptive.layout import PIECE_SIZE, Layout
from jaxhyper._adaptive.search.termination import History, Phase
from jaxhyper._adaptive.tolerance import Goal, Tolerance
from jaxhyper._adaptive.validation import residuals
from jaxhyper._adaptive.validation.design import Design
from jaxhyper._adaptive.validation.residuals import Validation
from jaxhyper._core.backend import xp


class Stage(enum.IntEnum):
    """What the next samples are for."""

    TEST = 0
    BONDS = 1
    CORES = 2
    FIBRES = 3
    BREAKS = 4
    DONE = 5


class Settings(NamedTuple):
    """What a call asks for, beyond its layout and its tolerance. All of it may be traced."""

    ends: Array  #: (ndim, n): the bounds with the given breaks between, padded with the upper one
    levels: Array  #: of the first grids
    budget: Any  #: read only if the layout has one
    max_rank: Any  #: at most the layout's


class State(NamedTuple):
    """All that one step hands to the next."""

    settings: Settings
    goal: Goal
    history: History
    stage: Array
    num_rounds: Array  #: the steps so far in this stage, if it is BONDS or TEST
    seed: Array  #: of the random points
    num_samples: Array
    is_out_of_samples: Array  #: whether the budget has held this sweep back
    may_swap: Array  #: whether the budget lets an old pivot give way to a better one
    crosses: Crosses
    cores: Array
    fibres: Fibres
    may_refine: Array  #: (ndim,): whether each axis is below its limit
    validation: Validation
    status: Array  #: as of the last test
    error: Array  #: at the last test, relative to max |f|

    @property
    def domain(self) -> Array:
        """The bounds."""
        return self.settings.ends[:, :: self.settings.ends.shape[1] - 1]

    @property
    def phase(self) -> Array:
        """Which g is being built or tested."""
        return self.history.phase


def start(layout: Layout, settings: Settings, tolerance: Tolerance, design: Design) -> State:
    """A search that has no samples yet."""
    count, size = xp.int32(0), xp.zeros((), layout.real)
    first_pieces = pieces.between(layout, settings.ends)
    design = design._replace(
        points=pieces.off_breaks(layout, first_pieces, design.points),
        lines=pieces.off_breaks(layout, first_pieces, design.lines),
    )
    return State(
        settings=settings,
        goal=Goal(tolerance, scale=size, typical=size, safety=size + 1),
        history=History(xp.int32(Phase.SURVEY), count, count, best_error=size + np.inf, size=count),
        stage=xp.int32(Stage.TEST),
        num_rounds=count,
        seed=count + 1,
        num_samples=count,
        is_out_of_samples=xp.bool_(False),
        may_swap=xp.bool_(True),
        crosses=bonds.empty(layout),
        cores=train.empty_cores(layout),
        fibres=fibres.empty(layout, settings.levels, first_pieces),
        may_refine=xp.ones(layout.ndim, bool),
        validation=residuals.at_design(layout, design),
        status=count,
        error=size + 1,
    )


def gaps(layout: Layout, state: State) -> Gaps:
    """The gaps between each axis's pivots, and its breaks."""
    crosses, own_bonds = state.crosses, layout.axis_bonds
    in_use = bonds.in_use(crosses)[own_bonds] & (layout.ndim > 1)
    cuts = crosses.points[own_bonds, layout.axis_sides, : in_use.shape[1], np.arange(layout.ndim)]
    if any(layout.is_piecewise):
        cuts = xp.hstack([cuts, state.fibres.pieces.bounds[..., 0]])
        in_use = xp.hstack([in_use, state.fibres.pieces.in_use])
    return Gaps.between(cuts, in_use, state.domain)


def summary(layout: Layout, state: State) -> tuple[Array, Array]:
    """The largest rank and the degrees."""
    ranks, sizes = state.crosses.ranks, state.fibres.resolution.sizes
    rank = ranks[::2].max() * (ranks.min() > 0) if layout.ndim > 1 else xp.int32(1)
    degrees = xp.where(layout.is_periodic, sizes // 2, xp.maximum(sizes - 1, 0))
    return rank, xp.where(layout.has_pieces, PIECE_SIZE - 1, degrees)
