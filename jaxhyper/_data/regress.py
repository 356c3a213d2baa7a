"""`fit` with no degree: the degrees, the ranks and the noise come from the data."""

from typing import Any

import numpy as np

from jaxhyper._adaptive.drivers.result import Built, to_approximant
from jaxhyper._adaptive.regression.axes import as_columns, entry_sizes, to_unit_box, whole_axis
from jaxhyper._adaptive.regression.scattered import fit_scattered
from jaxhyper._approximant import Approximant
from jaxhyper._core.arrays import is_traced, real_dtype
from jaxhyper._core.backend import using_numpy
from jaxhyper._core.info import Info, Status, warn
from jaxhyper._data.data import ROUNDING_EPS, ranges, report
from jaxhyper._data.fit_status import MAX_MISS

# g is questioned if the points leave it uncertain by this share of the data's range.
MAX_UNCERTAINTY = 0.2


def regress(
    x: Any, data: Any, bounds: Any, names: tuple[str, ...], max_rank: int | None
) -> tuple[Approximant, Info]:
    """The fit to checked data."""
    if is_traced((x, data, bounds)):
        raise TypeError(
            "`fit` chooses the degree only when eager. Under a transformation, give `degree`."
        )
    if len(x) < len(names) + 2:
        raise ValueError(
            f"`points` are too few to choose a degree: in {len(names)} variables that takes at "
            f"least {len(names) + 2}; got {len(x)}."
        )
    axes = tuple(whole_axis(name, len(names)) for name in names)
    columns = as_columns(data)
    sizes = entry_sizes(columns, data.dtype).max(axis=0)
    unit = sizes.max() or 1.0
    with using_numpy():
        found = fit_scattered(axes, to_unit_box(x, np.asarray(bounds)), columns / unit, max_rank)
        spread = ranges(columns / unit).max()
    errors = entry_sizes(found.left_out, data.dtype).max(axis=0)
    errors = errors * max(found.error / errors.max(), 1) if errors.any() else errors
    errors = np.maximum(unit * errors, ROUNDING_EPS * np.finfo(data.dtype).eps * sizes)

    status = Status.CONVERGED
    if found.uncertainty > MAX_UNCERTAINTY * spread:
        status = Status.STALLED
        warn(
            f"STALLED: somewhere in the domain, `points` leave g uncertain by "
            f"{found.uncertainty / spread:.1e} times the data's range. Add points, or shrink "
            "`domain` to them."
        )
    elif found.miss > max(MAX_MISS * spread, found.uncertainty):
        status = Status.MAX_RANK
        warn(
            f"MAX_RANK: a rank of {found.train.rank} costs {found.miss / spread:.1e} times the "
            "data's range. Raise `rank`, or leave it out."
        )
    no_info: Any = None
    built = Built(found.train.stored(unit, data.dtype), (None,) * len(axes), no_info, errors)
    g = to_approximant(built, bounds, names, data.shape[1:])
    error = np.asarray(errors.max() / unit, real_dtype(data.dtype))
    return g, report(g, error, len(x), int(status), g.rank)
