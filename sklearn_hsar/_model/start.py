"""Where a climb starts. It decides how long the climb takes, and is no part of the answer."""

import numpy as np
from scipy import special

from .._typing import Array
from .covariance import CovarianceParameters
from .likelihood import Likelihood
from .probes import MANY_OBSERVED, rademacher_probes

_USUAL = np.array([1.8, 0.6])
_WALK = 16
# The values of 1 / rho - 1, on rho's range scaled to 1, that walks of that length can tell apart.
_GAPS = np.geomspace(0.04, 0.002)


def starting_point(likelihood: Likelihood, sign: int) -> Array:
    """Moderate dependence, unless a large H-SEM's residuals clearly reach further."""
    usual = likelihood.transform.clip(_USUAL * [sign, 1])
    if sign < 0 or likelihood.n < MANY_OBSERVED or likelihood.mean.spills_over:
        return usual
    if not likelihood.transform.free[1] or likelihood.covariance.W.data.min() < 0:
        return usual
    matched = _match_moments(likelihood)
    return usual if matched is None else matched


def _match_moments(likelihood: Likelihood) -> Array | None:
    """rho from how the residuals' correlation fades along walks, and theta from its height."""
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
    signs = rademacher_probes(likelihood)
    # The mean diagonal of K, from the factor of A that the start needs anyway.
    prior = (
        np.sum(covariance.solve_filter(rho, covariance.pad(signs), transposed=True) ** 2)
        / signs.size
    )
    theta = share / (1 - share) / float(prior)
    return np.array(
        [a, transform.locate(CovarianceParameters(rho, 1 / (1 + theta), theta / (1 + theta)))[1]]
    )


def _planar(steps: float, gap: Array | float) -> Array:
    """The field's correlation over a walk, if W's eigenvalues lie evenly near 1, as in a plane."""
    return np.exp(steps * gap) * special.expn(2, steps * gap)


def _correlations(likelihood: Likelihood) -> tuple[float, float]:
    """Of residuals at the two ends of the shortest walks, and of the longest."""
    covariance, residual = likelihood.covariance, likelihood.ols_residual
    residual = residual / residual.std()
    # Walks lead from one half of the units to the other, so none returns to its own noise.
    ends = np.zeros(residual.size)
    ends[np.argsort(np.abs(residual))[::2]] = 1.0
    walked = [covariance.pad(ends * residual), covariance.pad(ends)]
    sums = np.zeros((_WALK, 2))
    for step in range(_WALK):
        walked = [covariance.W @ values * likelihood.transform.rho_max for values in walked]
        products, weights = (covariance.take(values) * (1 - ends) for values in walked)
        sums[step] = products @ residual, weights.sum()
    # Two lengths at a time, because on a lattice odd and even walks end at different units.
    pairs = np.array([sums[:2].sum(axis=0), sums[-2:].sum(axis=0)])
    near, far = pairs[:, 0] / pairs[:, 1] if np.all(pairs[:, 1] > 0) else (0.0, 0.0)
    return near, far
