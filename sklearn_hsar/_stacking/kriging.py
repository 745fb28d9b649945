"""The covariance of some of the sales, which is all that a fold's linear model needs of a field."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .._inference.model import Model
from .._linalg.patterns import invert_order
from .._model.covariance import CovarianceParameters
from .._typing import Array
from .folds import Folds
from .sales import Sales

# The share of noise from which a unit's own sales can be taken out of its variance again.
_LEAST_NOISE = 1e-7


class Errors(ABC):
    """Of what a trend leaves of the sales ``used``. Their covariance V is known up to a factor."""

    used: Array

    @abstractmethod
    def among(self, train: Array) -> "Errors":
        """The same for those of the sales that are marked."""

    @abstractmethod
    def solve(self, values: Array) -> Array:
        """inv(V) values."""

    @abstractmethod
    def precisions(self) -> Array:
        """The diagonal of inv(V)."""

    @abstractmethod
    def field_at_sales(self, residuals: Array) -> Array:
        """What the residuals of the sales used imply for every sale."""


class Independent(Errors):
    def __init__(self, weights: Array) -> None:
        self._weights, self.used = weights, np.flatnonzero(weights > 0)

    def among(self, train: Array) -> "Independent":
        return Independent(self._weights * train)

    def solve(self, values: Array) -> Array:
        return (values.T * self.precisions()).T

    def precisions(self) -> Array:
        return self._weights[self.used]

    def field_at_sales(self, residuals: Array) -> Array:
        return np.zeros(self._weights.size)


class Kriging(Errors):
    """A model's field and measurement error. Use it inside the model's ``workspace.in_use()``."""

    def __init__(self, model: Model, sales: Sales, train: Array | None = None) -> None:
        self._model, self._sales, self._params = model, sales, model.estimate.params
        positions = sales.at_rows(model.problem.observations.rows)
        kept = np.ones(positions.size, dtype=bool) if train is None else train[positions]
        self.used = positions[kept]
        self._covariance = model.workspace.covariance_of(kept)
        self._incidence = self._covariance.incidence

    @cached_property
    def _back(self) -> Array:
        return invert_order(self._incidence.order)

    def among(self, train: Array) -> "Kriging":
        return Kriging(self._model, self._sales, train)

    def _solved(self, values: Array) -> tuple[Array, Array]:
        scaled = self._incidence.scale(values[self._incidence.order])
        return self._covariance.solve(self._params, scaled)

    def solve(self, values: Array) -> Array:
        return self._incidence.scale(self._solved(values)[0])[self._back]

    def precisions(self) -> Array:
        diagonal = self._covariance.precision_diagonal(self._params)
        return self._incidence.scale(diagonal, 2)[self._back]

    def field(self, residuals: Array) -> Array:
        """On all nodes."""
        field = self._params.signal * self._solved(residuals)[1]
        return field[invert_order(self._covariance.units)]

    def field_at_sales(self, residuals: Array) -> Array:
        return self.field(residuals)[self._sales.nodes]

    def variances(self, without_own: bool = False) -> Array:
        """Of the field at each sale, over sigma2_e. ``without_own`` forgets the unit's sales."""
        rho, noise, signal, _ = self._params
        if without_own:
            noise = max(noise, _LEAST_NOISE * signal * self._incidence.totals.max())
        variances = self._covariance.conditional_variance(CovarianceParameters(rho, noise, signal))
        variances = variances[invert_order(self._covariance.units)][self._sales.nodes]
        if without_own:
            units, own = self._sales.units, self.used[self._incidence.order]
            totals = np.bincount(units[own], self._incidence.weights, units.max() + 1)[units]
            variances = variances / np.maximum(1 - signal / noise * totals * variances, 1e-12)
        return variances


def variance_lost(model: Model, sales: Sales, folds: Folds | None = None) -> Array:
    """What the field's variance at each sale gains without its unit's sales, or its fold's."""
    if not model.estimate.signal:
        return np.zeros(sales.y.size)
    with model.workspace.in_use():
        kriging = Kriging(model, sales)
        with_all = kriging.variances()
        if folds is None:
            held_out = kriging.variances(without_own=True)
        else:
            held_out = folds.held_out(kriging.among(t).variances()[~t] for t in folds.trains)
    lost = (held_out - with_all) * model.estimate.sigma2 * model.estimate.signal
    # With rho at its bound, a component without a sale has a variance without limit.
    return np.clip(lost, 0, 100 * np.var(sales.y))
