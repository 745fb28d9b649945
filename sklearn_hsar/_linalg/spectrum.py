"""The interval around zero on which I - rho W is invertible."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, eigsh

from .._typing import Sparse
from .filter import Filter

_PRECISION = 1e-7
# With no real eigenvalue on one side, that side ends at this multiple of the other's length.
_WIDEST = 20.0
_MOST_GAIN = 1e5


class RhoRange:
    """The ends of the interval, each found on first use.

    ``safe_lower`` costs nothing beyond ``upper`` and is never below ``lower``.
    """

    def __init__(self, W: Sparse, get_filter: Callable[[], Filter]) -> None:
        self._W = W
        self._get_filter = get_filter
        self._nonnegative = bool(W.data.min(initial=0) >= 0)
        self._row_sums = (W if self._nonnegative else abs(W)) @ np.ones(W.shape[0])
        self._safe = 1 / (float(self._row_sums.max()) or 1.0)

    @cached_property
    def _filter(self) -> Filter:
        return self._get_filter()

    @cached_property
    def upper(self) -> float:
        # Equal row sums, as far as float32 can tell, are the largest eigenvalue.
        sums = self._row_sums[self._W.indices]
        if self._nonnegative and sums.min(initial=np.inf) * self._safe > 1 - 1e-6:
            return self._safe
        if self._acyclic:
            usual = np.median(self._row_sums[self._row_sums > 0])
            return self._bisect(self._safe, self._is_computable, _WIDEST / usual)
        if self._filter.is_symmetric:
            return self._approach(self._safe)
        if self._nonnegative:
            return self._bisect(self._safe, self._is_inside)
        return self._from_eigenvalues(1, self._safe)

    @property
    def safe_lower(self) -> float:
        return -self.upper if self._nonnegative else self.lower

    @cached_property
    def lower(self) -> float:
        safe = self.upper if self._nonnegative else self._safe
        if self._acyclic:
            return -self.upper
        if self._filter.is_symmetric:
            return self._approach(-safe)
        return self._from_eigenvalues(-1, safe)

    def check(self, rho: float, margin: float = 0.0) -> None:
        """That rho is inside the interval, by this fraction of its end."""
        far = rho / (1 - margin)
        if not (far < self.upper and (far > self.safe_lower or far > self.lower)):
            low, high = self.lower * (1 - margin), self.upper * (1 - margin)
            raise ValueError(
                f"rho={rho} is outside the range that W allows. Choose it between {low:.6g} and "
                f"{high:.6g}."
            )

    @cached_property
    def _acyclic(self) -> bool:
        """Then every eigenvalue is zero, and any rho is valid. Only rounding limits it."""
        return bool(connected_components(self._W, connection="strong")[0] == self._W.shape[0])

    def _approach(self, safe: float) -> float:
        """By shift-and-invert from inside, where a Cholesky factor exists to prove it."""
        n, rho = self._W.shape[0], safe * (1 - _PRECISION / 2)
        vector, end = np.random.default_rng(0).standard_normal(n), np.inf
        for _ in range(100):
            inverse = LinearOperator(
                (n, n), partial(self._filter.solve_symmetric, rho), dtype=float
            )
            values, vectors = eigsh(inverse, 1, which="LA", v0=vector, ncv=min(n, 10), tol=1e-2)
            # That is 1 / (1 - rho / end), or a little less.
            earlier, end = end, rho / max(1 - 1 / values[0], 1 / 4)
            if end / rho < 1 + _PRECISION:
                break
            short = min(max(10 * abs(end - earlier), abs(end) * _PRECISION / 2), abs(end - rho) / 5)
            inside, rho, vector = rho, end - np.sign(end) * short, vectors[:, 0]
            while not self._has_factor(rho):
                rho, vector = (inside + rho) / 2, np.random.default_rng(0).standard_normal(n)
        # Rounded inwards, so that every back end finds the same.
        return safe * max(np.floor(end / safe / _PRECISION - 0.1) * _PRECISION, 1.0)

    def _has_factor(self, rho: float) -> bool:
        try:
            self._filter.log_det(rho)
        except np.linalg.LinAlgError:
            return False
        return True

    def _is_inside(self, rho: float) -> bool:
        try:
            # For W >= 0, the row sums of the inverse are positive exactly up to the Perron root.
            return bool(self._filter.solve(rho, np.ones(self._W.shape[0])).min() > 0)
        except np.linalg.LinAlgError:
            return False

    def _is_computable(self, rho: float) -> bool:
        """Whether inv(A) magnifies no more than it does where other graphs' searches end."""
        try:
            return bool(abs(self._filter.solve(rho, np.ones(self._W.shape[0]))).max() < _MOST_GAIN)
        except np.linalg.LinAlgError:
            return False

    def _bisect(self, inside: float, holds: Callable[[float], bool], most: float = np.inf) -> float:
        if not holds(inside * (1 + _PRECISION)):
            return inside
        outside = 2 * inside
        while holds(outside):
            if outside > most:
                return most
            inside, outside = outside, 2 * outside
        while outside / inside > 1 + _PRECISION:
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if holds(middle) else (inside, middle)
        return inside

    def _from_eigenvalues(self, side: int, safe: float) -> float:
        """Complex eigenvalues never make A singular, so look past them for the first real one."""
        n = self._W.shape[0]
        start = np.random.default_rng(0).standard_normal(n)
        reach = 1 / safe
        for k in sorted({min(count, n - 2) for count in (2, 8, 24)}):
            try:
                values = eigs(
                    side * self._W,
                    k,
                    which="LR",
                    v0=start,
                    ncv=min(n, max(3 * k, 30)),
                    tol=1e-10,
                    maxiter=100,
                    return_eigenvectors=False,
                )
            except (ArpackError, ValueError):
                break
            # A repeated real eigenvalue can come back as a slightly complex pair.
            real = values.real[np.abs(values.imag) * safe < 1e-4]
            reach = min(1 / safe, float(real.max() if real.size else values.real.min()))
            if real.size:
                break
        # Rounded, so that ARPACK's random restarts cannot change a fit.
        return side * safe / max(float(f"{reach * safe:.7g}"), 1 / _WIDEST)
