"""The one difference between the models: H-SEM's mean is X beta, H-SAM's is inv(A) X beta."""

from collections.abc import Callable

import numpy as np

from .._typing import Array, Sparse

# From rho and b, inv(A) b.
SolveFilter = Callable[[float, Array], Array]


class ErrorMean:
    """H-SEM: covariates act on their own unit."""

    name = "H-SEM"
    spills_over = False

    def rho_in_mean(self, rho: float) -> float:
        return 0.0

    def trend(self, solve_filter: SolveFilter, rho: float, direct: Array) -> Array:
        """The mean that results from the direct effects ``direct`` on all units."""
        return direct

    def feedback(self, W: Sparse, trend: Array) -> list[Array]:
        """What the trend adds, per unit of rho, if anything, to units with these weights."""
        return []

    def level_feedback(self, W: Sparse) -> float | None:
        """The feedback of a constant 1, or None when that differs between units."""
        return 0.0

    def back_to_units(self, padded: Callable[[], Array], innovation: Callable[[], Array]) -> Array:
        """The transpose of ``trend``, of G'w. ``innovation`` is inv(A') G'w."""
        return padded()


class LagMean(ErrorMean):
    """H-SAM: covariates also act on the neighbours, and on theirs."""

    name = "H-SAM"
    spills_over = True

    def rho_in_mean(self, rho: float) -> float:
        return rho

    def trend(self, solve_filter: SolveFilter, rho: float, direct: Array) -> Array:
        return solve_filter(rho, direct) if direct.size else direct

    def feedback(self, W: Sparse, trend: Array) -> list[Array]:
        return [W @ trend]

    def level_feedback(self, W: Sparse) -> float | None:
        sums = W @ np.ones(W.shape[1])
        return float(sums[0]) if np.ptp(sums) <= 1e-14 * abs(sums[0]) else None

    def back_to_units(self, padded: Callable[[], Array], innovation: Callable[[], Array]) -> Array:
        return innovation()


class CombinedMean(LagMean):
    name = "H-SAC"


MEANS = {"sem": ErrorMean(), "sam": LagMean(), "sac": CombinedMean()}
