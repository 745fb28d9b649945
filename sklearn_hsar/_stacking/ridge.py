"""An additive model by ridge regression: choosing its penalties, and fitting it on any fold."""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._typing import Array
from .effects import Effects
from .kriging import Errors
from .least_squares import LeastSquares, solve_columns
from .terms import Design, Factor

# A column this long is as good as free of the penalty.
_INTERCEPT = 30.0
# Candidates, relative to the precision of one sale.
_PENALTIES = np.geomspace(1e-2, 1e4, 19)
_LEVEL_PENALTIES = np.geomspace(1e-3, 1e3, 37)
_PROBES, _ROUNDS = 16, 3


class RidgeFit(NamedTuple):
    effects: Effects
    trend: Array  # At every sale.
    residuals: Array  # Of the sales that it was fitted on.


class Ridge:
    """The dense columns share a penalty, chosen by leave-one-out. Each factor has its own."""

    def __init__(self, design: Design, y: Array, errors: Errors, weights: Array) -> None:
        self._design, self._y, self._errors = design, y, errors
        self._center = design.dense.mean(axis=0)
        self._dense = np.full((y.size, 1 + self._center.size), _INTERCEPT)
        np.subtract(design.dense, self._center, out=self._dense[:, 1:])
        self._dummies = sparse.hstack(
            [sparse.csr_array((y.size, 0)), *(factor.dummies for factor in design.factors)], "csr"
        )
        self._path = _Path(self._dense[errors.used], errors, weights[errors.used])
        self._information = [_information(factor, errors) for factor in design.factors]
        self._choose_penalties()

    def for_response(self, y: Array) -> "Ridge":
        """The same design and errors, with penalties for these responses."""
        other = copy(self)
        other._y = y
        other._choose_penalties()
        return other

    def _choose_penalties(self) -> None:
        """In turns, since the factors and the dense columns each hide the other's size."""
        errors, factors = self._errors, self._design.factors
        y = self._y - self._y[errors.used].mean()
        effects = [np.zeros(y.size) for _ in factors]
        for _ in range(_ROUNDS if factors else 1):
            left = (y - sum(effects))[errors.used]
            penalty, beta, self.leave_one_out_errors = self._path.best(left)
            residuals = y - self._dense @ beta
            solved = errors.solve((residuals - sum(effects))[errors.used])
            variance = max(residuals[errors.used] @ solved / solved.size, 1e-300)
            own = [
                _level_penalty(factor, residuals - sum(effects) + effect, errors, known, variance)
                for factor, effect, known in zip(factors, effects, self._information, strict=True)
            ]
            widths = [factor.is_shared.size for factor in factors]
            of_levels = np.repeat(own, widths)
            self._solver = LeastSquares(
                self._dense,
                self._dummies,
                np.r_[np.full(beta.size, penalty), of_levels],
                self._path.inverse(penalty),
                np.concatenate([np.zeros(0), *self._information]) + of_levels,
            )
            if factors:
                levels = self._solver.coefficients(y, errors)[beta.size :]
                blocks = np.split(levels, np.cumsum(widths)[:-1])
                effects = [f.dummies @ block for f, block in zip(factors, blocks, strict=True)]

    def whitened(self, values: Array) -> Array:
        """inv(V) times what the dense columns leave of these values at the sales used.

        Over ``precisions``, that is each sale's leave-one-out error.
        """
        return self._path.whitened(values, self._solver.penalties[0])

    @property
    def precisions(self) -> Array:
        return self._path.precisions(self._solver.penalties[0])

    def fit(self, errors: Errors) -> RidgeFit:
        """On the sales that ``errors`` uses."""
        level, width = self._y[errors.used].mean(), self._dense.shape[1]
        beta = self._solver.coefficients(self._y - level, errors)
        trend = level + self._solver.apply(beta)
        beta[0] = level + _INTERCEPT * beta[0] - self._center @ beta[1:width]
        return RidgeFit(self._design.effects(beta), trend, (self._y - trend)[errors.used])


class _Path:
    """Ridge regression at every penalty at once, along the axes of the normal equations."""

    def __init__(self, columns: Array, errors: Errors, weights: Array) -> None:
        """It overwrites ``columns``, which on a large roll are most of the memory in use."""
        solved = solve_columns(errors, columns)
        sizes, self._axes = np.linalg.eigh(columns.T @ solved)
        self._sizes, self._solved = np.maximum(sizes, 0), np.matmul(solved, self._axes, out=columns)
        self._errors, self._weights, diagonal = errors, weights, errors.precisions()
        self._penalties = _PENALTIES * diagonal.mean()
        self._shrunk = 1 / (self._sizes[:, None] + self._penalties)
        left = diagonal[:, None] - np.square(self._solved, out=solved) @ self._shrunk
        self._precisions = np.maximum(left, 1e-12 * diagonal[:, None])

    def best(self, y: Array) -> tuple[float, Array, Array]:
        """The penalty with the least leave-one-out errors, its coefficients and those errors."""
        betas = self._shrunk * (self._solved.T @ y)[:, None]
        errors = (self._errors.solve(y)[:, None] - self._solved @ betas) / self._precisions
        best = int(np.argmin(self._weights @ errors**2))
        return float(self._penalties[best]), self._axes @ betas[:, best], errors[:, best]

    def whitened(self, values: Array, penalty: float) -> Array:
        columns = values.reshape(len(values), -1)
        explained = self._solved @ (self._solved.T @ columns / (self._sizes + penalty)[:, None])
        return (solve_columns(self._errors, columns) - explained).reshape(values.shape)

    def precisions(self, penalty: float) -> Array:
        return self._precisions[:, np.searchsorted(self._penalties, penalty)]

    def inverse(self, penalty: float) -> Array:
        return self._axes / (self._sizes + penalty) @ self._axes.T


def _information(factor: Factor, errors: Errors) -> Array:
    """The diagonal of Z' inv(V) Z for the factor's dummies Z, by Hutchinson's estimate."""
    dummies = factor.dummies[errors.used]
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (dummies.shape[1], _PROBES))
    estimate = (probes * (dummies.T @ errors.solve(dummies @ probes))).mean(axis=1)
    return np.maximum(estimate, 0.02 * (dummies.T @ errors.precisions()))


def _level_penalty(
    factor: Factor, residuals: Array, errors: Errors, information: Array, variance: float
) -> float:
    """The errors' variance over the levels', by a likelihood that takes the levels one by one."""
    scores = factor.dummies[errors.used].T @ errors.solve(residuals[errors.used])
    telling = factor.is_shared & (information > 0)
    penalties = _LEVEL_PENALTIES * errors.precisions().mean()
    known = information[telling, None]
    expected = variance * (known + known**2 / penalties)
    losses = np.sum(np.log(expected) + scores[telling, None] ** 2 / expected, axis=0)
    return float(penalties[np.argmin(losses)] if telling.any() else penalties[-1])
