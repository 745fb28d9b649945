"""The one difference between the models: H-SEM's mean is X beta, H-SAM's is inv(A) X beta."""

import numpy as np

from .._typing import Array, Sparse
from .covariance import Covariance


class ErrorMean:
    """H-SEM: covariates act on their own unit."""

    name = "H-SEM"
    spills_over = False

    def trend(self, covariance: Covariance, rho: float, direct: Array) -> Array:
        """The mean that results from the direct effects ``direct`` on all units."""
        return direct

    def feedback(self, W: Sparse, trend: Array) -> Array:
        """What the trend adds, per unit of rho, to units whose weights are the rows of W."""
        return np.zeros((W.shape[0], *trend.shape[1:]))

    def level_feedback(self, W: Sparse) -> float | None:
        """The feedback of a constant 1, or None when that differs between units."""
        return 0.0


class LagMean(ErrorMean):
    """H-SAM: covariates also act on the neighbours, and on theirs."""

    name = "H-SAM"
    spills_over = True

    def trend(self, covariance: Covariance, rho: float, direct: Array) -> Array:
        return covariance.solve_filter(rho, direct) if direct.size else direct

    def feedback(self, W: Sparse, trend: Array) -> Array:
        return W @ trend

    def level_feedback(self, W: Sparse) -> float | None:
        sums = W @ np.ones(W.shape[1])
        return float(sums[0]) if np.ptp(sums) <= 1e-14 * abs(sums[0]) else None


MEANS = {"sem": ErrorMean(), "sam": LagMean()}
