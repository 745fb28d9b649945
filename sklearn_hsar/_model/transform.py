"""Search coordinates: a box on which the likelihood is smooth and ridges are nearly straight.

The first, a, stretches the range of rho over the real line, with rho = 0 at a = 0. The second,
v, runs from 0 (no spatial variance) to 1 (no measurement error). It follows log theta in
between, but is linear in each variance near that variance's zero, so that a maximum on the
boundary is reached in one step and recognised by its gradient. Each further term has a
coordinate that follows the log of its variance in the same way, from 0. Last comes each dependence
of the shocks, stretched as rho is.
"""

import math
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .covariance import CovarianceParameters
from .observations import Observations
from .shocks import Dependence, ErrorLag

# rho stays this fraction inside its range. Any closer, A'A loses more than ten digits.
MARGIN = 1e-5
# v turns linear once one variance is about this fraction of the other's least effect.
_KNEE = 0.25
# With repeats, the range of log theta gains this at the top.
_REPEATS_ROOM = 9.0
# Where there must be some noise, v ends this short of none.
_NOISE_MARGIN = 1e-4
# Lagged errors make a larger field of the same theta, so its range gains this at the bottom.
_SHOCKS_ROOM = 5.0
# Where the search of a dependence starts, stretched.
_USUAL_DEPENDENCE = 1.4
# A further term's variance is at most so many times sigma2.
_LARGEST_RATIO = 1e8


def onto_bounds(x: Array, lower: Array, upper: Array, within: Array | float) -> Array:
    """With coordinates that rounding left this near a bound put exactly on it."""
    for bound in (lower, upper):
        x = np.where(np.abs(x - bound) < within, bound, x)
    return x


def _stretched(value: float, lower: float, upper: float) -> float:
    return math.log1p(-value / lower) - math.log1p(-value / upper)


def _unstretched(a: float, lower: float, upper: float) -> float:
    return math.expm1(a) / (math.exp(a) / upper - 1 / lower)


def _pace(value: float, lower: float, upper: float) -> float:
    """The derivative of a value by its stretched one."""
    return 1 / (1 / (value - lower) + 1 / (upper - value))


class Held(NamedTuple):
    """The parameters that are fixed. None is estimated."""

    rho: float | None = None
    sigma2_eps: float | None = None  # Above 0, at a weight of 1.

    def merges_variances(
        self, observations: Observations, dependences: tuple[Dependence, ...]
    ) -> bool:
        """At rho = 0 the field is one more noise, unless something tells the two apart."""
        if self.rho != 0 or self.sigma2_eps is not None or any(d.held != 0 for d in dependences):
            return False
        return observations.is_plain or observations.has_term_for_units


class Transform:
    """Unequal weights, and repeats, make the likelihood vary over a wider range of theta.

    So does a known sigma2_eps, which can be any fraction of the variance of y.
    """

    def __init__(
        self,
        rho_min: float,
        rho_max: float,
        measurement_error: bool,
        observations: Observations,
        held: Held,
        dependences: tuple[Dependence, ...] = (),
    ) -> None:
        self.dependences, self.n_variances = dependences, 2 + len(observations.terms)
        self.rho_min, self.rho_max, self._rho = rho_min, rho_max, held.rho
        weights, has_repeats = observations.relative_weights, observations.has_repeats
        self._below = 0.0 if weights is None else math.log(weights.max())
        self._below += _SHOCKS_ROOM * any(isinstance(own, ErrorLag) for own in dependences)
        above = (0.0 if weights is None else -math.log(weights.min())) + _REPEATS_ROOM * has_repeats
        needs_noise = has_repeats or held.sigma2_eps is not None
        if held.sigma2_eps is not None:
            largest = np.max(observations.y**2) * observations.weight_scale / held.sigma2_eps
            above = max(above, math.log1p(largest))
        self.widening, self._knee = self._below + above, _KNEE * math.exp(-above)
        ends = [self.stretch(end * (1 - MARGIN)) for end in (rho_min, rho_max)]
        if held.rho is not None:
            ends = [self.stretch(held.rho)] * 2
        # A term begins to show where its variance is that of the noise in a usual level's mean.
        counts = [np.bincount(term.levels, weights) for term in observations.terms]
        self._knees = np.array([_KNEE * own.sum() / (own @ own) for own in counts])
        tops = np.log1p(_LARGEST_RATIO / self._knees)
        least, most, usual = np.reshape([_ends_and_start(own) for own in dependences], (-1, 3)).T
        self.lower = np.array([ends[0], 0.0 if measurement_error else 1.0, *0 * tops, *least])
        self.upper = np.array([ends[1], 1.0 - _NOISE_MARGIN * needs_noise, *tops, *most])
        # The further coordinates, for any point that gives only a and v.
        self.rest = np.append(np.ones(tops.size), usual)
        if measurement_error and held.merges_variances(observations, dependences):
            self.upper[1] = 0.0
        self.free = self.lower < self.upper

    def level(self, x: Array) -> float:
        """log theta, above where a field begins to show in observations of average weight."""
        return float(x[1] * self.span(x[0]) - self._below)

    def at_level(self, a: float, level: float) -> Array:
        return self.clip(np.array([a, (level + self._below) / self.span(a)]))

    def stretch(self, rho: float) -> float:
        return _stretched(rho, self.rho_min, self.rho_max)

    def span(self, a: float) -> float:
        """The length of v's interval in units of log theta."""
        return 4 * math.log(math.cosh(a / 2)) - 2 * math.log(_KNEE) + self.widening

    def params(self, x: Array) -> CovarianceParameters:
        a, v = float(x[0]), float(x[1])
        if (rho := self._rho) is None:
            rho = _unstretched(a, self.rho_min, self.rho_max)
        span = self.span(a)
        signal = math.exp(-span) * math.expm1(v * span) / self._knee
        noise = 0.0 - math.expm1((v - 1) * span)
        params = CovarianceParameters(rho, noise / (noise + signal), signal / (noise + signal))
        if self.lower.size == 2:
            return params
        of_terms, of_shocks = np.split(self._whole(x)[2:], [self._knees.size])
        shocks = (
            _unstretched(a, own.lower, own.upper) if own.held is None else own.held
            for a, own in zip(of_shocks.tolist(), self.dependences, strict=True)
        )
        terms = (self._knees * np.expm1(of_terms)).tolist()
        return params._replace(terms=(*terms,), shocks=(*shocks,))

    def gap_of_shocks(self, params: CovarianceParameters) -> float:
        """How near their bounds the dependences are, from 1 down to 0."""
        pairs = zip(params.shocks, self.dependences, strict=True)
        return math.prod(min(1 - x / own.lower, 1 - x / own.upper) for x, own in pairs)

    def _whole(self, x: Array) -> Array:
        return x if x.size == self.lower.size else np.append(x, self.rest)

    def locate(self, params: CovarianceParameters) -> Array:
        """The inverse of ``params``, clipped to the box."""
        rho = min(max(params.rho, self.rho_min * (1 - MARGIN)), self.rho_max * (1 - MARGIN))
        a = self.stretch(rho if self._rho is None else self._rho)
        span = self.span(a)
        signal = self._knee * params.signal
        ratio = (signal + math.exp(-span) * params.noise) / (signal + params.noise)
        x = np.array([a, 1 + math.log(ratio) / span])
        if (len(params.terms), len(params.shocks)) == (self._knees.size, len(self.dependences)):
            pairs = zip(params.shocks, self.dependences, strict=True)
            shocks = [_stretched(_inside(x, own), own.lower, own.upper) for x, own in pairs]
            x = np.r_[x, np.log1p(params.terms / self._knees), shocks]
        return self.clip(x)

    def is_at_bound(self, rho: float) -> bool:
        """A ridge that leads to the bound is level, within rounding, a little before it."""
        return self._rho is None and max(rho / self.rho_min, rho / self.rho_max) > 1 - 5 * MARGIN

    def shocks_at_bounds(self, params: CovarianceParameters) -> list[bool]:
        pairs = zip(params.shocks, self.dependences, strict=True)
        return [d.held is None and max(x / d.lower, x / d.upper) > 1 - 5 * MARGIN for x, d in pairs]

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(self._whole(x), self.lower), self.upper)

    def jacobian(self, x: Array) -> Array:
        """The derivatives of rho, the signal's share and the further parameters (rows) by x."""
        a, v = float(x[0]), float(x[1])
        rho, noise, signal, terms, shocks = self.params(x)
        span = self.span(a)
        # The two shares before they are scaled to sum to one, and their derivatives.
        grow, floor = math.exp((v - 1) * span), math.exp(-span)
        total = (grow - floor) / self._knee + 1 - grow
        d_span = 2 * math.tanh(a / 2)
        d_grow = np.array([(v - 1) * d_span, span]) * grow
        d_signal = (d_grow + np.array([floor * d_span, 0.0])) / self._knee
        paces = (_pace(x, d.lower, d.upper) for x, d in zip(shocks, self.dependences, strict=True))
        d_rho = _pace(rho, self.rho_min, self.rho_max)
        jacobian = np.diag([d_rho, 0.0, *(self._knees + terms), *paces])
        jacobian[1, :2] = (noise * d_signal + signal * d_grow) / total
        return jacobian


def _inside(value: float, own: Dependence) -> float:
    return min(max(value, own.least * (1 - MARGIN)), own.upper * (1 - MARGIN))


def _ends_and_start(own: Dependence) -> list[float]:
    usual = own.start(_unstretched(_USUAL_DEPENDENCE, own.lower, own.upper))
    values = (-math.inf, math.inf, usual) if own.held is None else (own.held,) * 3
    return [
        _stretched(_inside(x, own) if own.held is None else x, own.lower, own.upper) for x in values
    ]
