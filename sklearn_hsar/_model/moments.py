"""A start for H-SEM with a long-range field, by the method of moments."""

import numpy as np
from scipy import special

from .._typing import Array
from .covariance import CovarianceParameters
from .likelihood import Likelihood
from .objective import Objective

_WALK = 16
# The values of 1 / rho - 1, on rho's range scaled to 1, that walks of that length can tell apart.
_GAPS = np.geomspace(0.04, 0.002)


def match_moments(objective: Objective) -> Array | None:
    """rho from how the residuals' correlation fades along walks, and theta from its height."""
    likelihood = objective.likelihood
    if not likelihood.transform.free[1] or likelihood.covariance.W.data.min() < 0:
        return None
    near, far = _correlations(likelihood)
    fading = _planar(_WALK - 0.5, _GAPS) / _planar(1.5, _GAPS)
    if not 0 < fading[0] * near < far:
        return None
    gap = float(np.interp(far / near, fading, _GAPS))
    transform, covariance = likelihood.transform, likelihood.covariance
    a = transform.stretch(transform.rho_max / (1 + gap))
    # Back from a, so that it equals the start's rho to the bit and shares its factor.
    rho = transform.params(np.array([a, 1.0])).rho
    share = float(np.clip(near / _planar(1.5, gap), 0.05, 0.95))
    # The mean diagonal of K, from the factor of A that the start needs anyway.
    plain = likelihood.incidence.unweighted()
    roots = covariance.solve_filter(rho, plain.pad(objective.probes), transposed=True)
    theta = share / (1 - share) / float(np.sum(roots**2) / objective.probes.size)
    params = CovarianceParameters(rho, 1 / (1 + theta), theta / (1 + theta))
    return np.array([a, transform.locate(params)[1]])


def _planar(steps: float, gap: Array | float) -> Array:
    """The field's correlation over a walk, if W's eigenvalues lie evenly near 1, as in a plane."""
    return np.exp(steps * gap) * special.expn(2, steps * gap)


def _correlations(likelihood: Likelihood) -> tuple[float, float]:
    """Of residuals at the two ends of the shortest walks, and of the longest."""
    covariance, plain = likelihood.covariance, likelihood.incidence.unweighted()
    residual = likelihood.incidence.scale(likelihood.ols_residual, -1)
    residual = residual / residual.std()
    # Walks lead from one half of the units to the other, so none returns to its own noise.
    ends = np.zeros(residual.size)
    ends[likelihood.residual_order[::2]] = 1.0
    walked = [plain.pad(ends * residual), plain.pad(ends)]
    sums = np.zeros((_WALK, 2))
    for step in range(_WALK):
        walked = [covariance.W @ values * likelihood.transform.rho_max for values in walked]
        products, weights = (plain.take(values) * (1 - ends) for values in walked)
        sums[step] = products @ residual, weights.sum()
    # Two lengths at a time, because on a lattice odd and even walks end at different units.
    pairs = np.array([sums[:2].sum(axis=0), sums[-2:].sum(axis=0)])
    near, far = pairs[:, 0] / pairs[:, 1] if np.all(pairs[:, 1] > 0) else (0.0, 0.0)
    return near, far
