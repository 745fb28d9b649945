"""First and second derivatives of the concentrated fit by central differences."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Array
from .likelihood import Likelihood, Point

# Added to the information, this keeps steps short along directions that the data leave open.
_LEAST_INFORMATION = np.diag([1.0, 25.0])


def conjugate_axes(information: Array, free: Array) -> Array:
    """Columns about one standard error long: along the ridge, and along v alone.

    Differences on these axes are as accurate along a narrow ridge as across it.
    """
    (aa, av), (_, vv) = information + _LEAST_INFORMATION
    vv = max(vv, _LEAST_INFORMATION[1, 1])
    slope = -av / vv if free[1] else 0.0
    length = max(aa + slope * av, _LEAST_INFORMATION[0, 0]) ** -0.5
    return np.array([[length, 0.0], [slope * length, vv**-0.5]])[:, free]


class Stencil:
    """Fits on up to seven points around ``point``, moving only the ``free`` coordinates."""

    def __init__(
        self, likelihood: Likelihood, point: Point, information: Array, free: Array
    ) -> None:
        chart = likelihood.chart
        self.step = min(max(point.rounding**0.25, 2e-3), 0.1)
        self.axes = self.step * conjugate_axes(information, free)
        offsets = list(self.axes.T)
        if len(offsets) == 2:
            offsets = [offsets[0], offsets[0] + offsets[1], offsets[1]]
        reach = np.abs(offsets).max(axis=0)
        middle = np.minimum(np.maximum(point.x, chart.lower + reach), chart.upper - reach)
        self._shift = np.linalg.lstsq(self.axes, point.x - middle, rcond=None)[0]
        # Points that share a rho follow each other, so that they share a factor of A.
        self._ahead = [likelihood.at(chart.clip(middle + offset)) for offset in offsets]
        self._center = likelihood.at(middle) if self._shift.any() else point
        self._behind = [likelihood.at(chart.clip(middle - offset)) for offset in offsets[::-1]]
        self._behind.reverse()

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(p.value) for p in (self._center, *self._ahead, *self._behind))

    def slopes(self, quantity: Callable[[Point], Any]) -> Array:
        """The derivatives of any quantity of the fit along the axes, in the last dimension."""
        ends = [0, 2] if len(self._ahead) == 3 else [0]
        halves = [(quantity(self._ahead[i]) - quantity(self._behind[i])) / 2 for i in ends]
        return np.stack(halves, axis=-1)

    def curvature(self) -> Array:
        """Minus the Hessian of the log-likelihood along the axes."""
        drop = [
            2 * self._center.value - ahead.value - behind.value
            for ahead, behind in zip(self._ahead, self._behind, strict=True)
        ]
        if len(drop) == 1:
            return np.array([drop])
        mixed = (drop[1] - drop[0] - drop[2]) / 2
        return np.array([[drop[0], mixed], [mixed, drop[2]]])

    def quadratic_model(self) -> tuple[Array, Array]:
        """The gradient at ``point`` and minus the Hessian, by a and v."""
        curvature = self.curvature()
        gradient = self.slopes(lambda p: p.value) - curvature @ self._shift
        inverse = np.linalg.pinv(self.axes)
        return gradient @ inverse, inverse.T @ curvature @ inverse
