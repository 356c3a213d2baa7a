"""The two ways to hold coefficients, and the operations on them. Nothing here checks input."""

from jaxhyper._series.series import DenseSeries, Series, TrainSeries

__all__ = ["DenseSeries", "Series", "TrainSeries"]
