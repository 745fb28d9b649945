"""The distribution of a response, given that it was not observed: an extended skew-normal.

A response and its unit's index are jointly normal under the cavity. Not being observed cuts the
standardised index off above the unit's margin.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._typing import Array
from .probit import log_cdf_slopes
from .propagation import Structure

# Below this margin, the bivariate normal's digits run out, and the shape hardly changes.
_LEAST_MARGIN = -5.0


@dataclass
class Unobserved:
    structure: Structure
    margins: Array
    variances: Array  # Of the latent values' cavities.

    @property
    def _total(self) -> Array:
        """The variance of each response under its cavity."""
        return self.variances + self.structure.sigma2_eps

    @property
    def _spread(self) -> Array:
        return np.sqrt(1 + self.structure.slope**2 * self._total)

    def _correlations(self, added: Array) -> Array:
        return self.structure.slope * self._total / self._spread / np.sqrt(self._total + added)

    def std(self, added: Array) -> Array:
        """With an independent normal error of variance ``added``, as in the next."""
        bend = log_cdf_slopes(self.margins)[1]
        return np.sqrt((self._total + added) * (1 - self._correlations(added) ** 2 * bend))

    def log_mean_exp(self, added: Array, power: float) -> Array:
        """Of that power times a response less its mean."""
        deviation = power * np.sqrt(self._total + added)
        shift, mills = self._correlations(added) * deviation, log_cdf_slopes(self.margins)[0]
        cut = special.log_ndtr(self.margins - shift) - special.log_ndtr(self.margins)
        return deviation**2 / 2 + cut + shift * mills

    def ends(self, added: Array, level: float) -> Array:
        """Two rows: the ends of central intervals, less the mean."""
        r, margins = self._correlations(added), np.maximum(self.margins, _LEAST_MARGIN)
        lower, upper = (_standard_quantile((1 - level) / 2, s * r, margins) for s in (1, -1))
        return np.array([lower, -upper]) * self.std(added)

    def draw_errors(self, deviations: Array, rng: np.random.Generator) -> Array:
        """Measurement errors, given draws of the latent values less their means."""
        _, sigma2_eps, _, slope = self.structure
        pull = -log_cdf_slopes(self.margins)[0] / self._spread
        centers = slope**2 * self.variances * pull - self.margins * self._spread
        spread = np.sqrt(1 + slope**2 * sigma2_eps)
        cuts = -(centers[:, None] + slope * deviations) / spread
        below = special.ndtri_exp(special.log_ndtr(cuts) - rng.standard_exponential(cuts.shape))
        free = np.sqrt(sigma2_eps) * rng.standard_normal(cuts.shape)
        return (slope * sigma2_eps * below + free) / spread


def _standard_quantile(share: float, r: Array, margins: Array) -> Array:
    """Of a normal given that another, of correlation r, is below the margin; standardised."""
    mills, bend = log_cdf_slopes(margins)
    mean, std, rest = -r * mills, np.sqrt(1 - r**2 * bend), np.sqrt(1 - r**2)
    x, wanted = mean + std * special.ndtri(share), share * special.ndtr(margins)
    # Newton's method on the log of the distribution function, which is concave.
    for _ in range(50):
        mass = np.maximum(_bivariate_cdf(x, margins, r), 1e-15)
        density = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) * special.ndtr((margins - r * x) / rest)
        step = np.log(wanted / mass) * mass / np.maximum(density, 1e-300)
        x += np.clip(step, -std / 2, std / 2)
        if (np.abs(step) < 1e-4 * std).all():
            break
    return (x - mean) / std


def _bivariate_cdf(h: Array, k: Array, r: Array) -> Array:
    """By Owen's T function (Owen 1956)."""
    h, k, rest = np.where(h == 0, 1e-30, h), np.where(k == 0, 1e-30, k), np.sqrt(1 - r**2)
    wedges = special.owens_t(h, (k / h - r) / rest) + special.owens_t(k, (h / k - r) / rest)
    return (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - wedges
