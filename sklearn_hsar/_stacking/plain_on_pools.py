"""The plain model that a pooled stack's summary compares with."""

import numpy as np

from .linear import FoldRegression, orthonormal
from .residual_field import field_under
from .stage import OutOfFold, Training
from .stages.plain import choose_columns, dummy_columns


def plain_on_pools(training: Training) -> OutOfFold:
    """H-SEM by feasible generalised least squares, which needs the columns of the sales alone."""
    sales, folds, layout = training.sales, training.folds, training.reader.layout
    keeps_numbers, dummies, note = choose_columns(training, sales.y.size)
    numbers = layout.features.values[sales.units]
    if layout.features.offsets is not None:
        numbers += layout.features.offsets[sales.rows]
    numbers = numbers[:, layout.features.covariates] * keeps_numbers
    numbers = (numbers - numbers.mean(axis=0)) / np.where(np.ptp(numbers, 0), numbers.std(0), 1)
    columns = orthonormal(
        np.column_stack([np.ones(len(numbers)), numbers, dummy_columns(sales.inputs, dummies)])
    )
    weighted = columns.T * sales.weights * sales.is_usable
    trend = columns @ np.linalg.lstsq(weighted @ columns, weighted @ sales.y, rcond=None)[0]
    regression = FoldRegression(field_under(trend, training, training.field), columns, sales)
    note += " It is H-SEM on the pools."
    return OutOfFold(folds, lambda fold: regression.parts(folds.trains[fold]), note=note)
