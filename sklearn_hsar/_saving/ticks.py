"""A reading of dates that only models from format 1 have."""

import numpy as np

from .._tables.columns import Column
from .._tables.field import Where, distance_to
from .._tables.numbers import NumberField

_TICKS_PER_DAY = np.array([1, 86_400, 864e5, 864e8, 864e11])


class NumberOrTicksField(NumberField):
    """Format 1 fitted the dates of polars as numbers, in the time unit that they came in."""

    def read(self, column: Column, where: Where) -> Column:
        if column.kind != "date" or self.span is None:
            return super().read(column, where)
        misses = distance_to(self.span, np.nanmedian(column.values) * _TICKS_PER_DAY)
        return column.read_as("number", column.values * _TICKS_PER_DAY[misses.argmin()])
