"""Dense Gaussian formulas, written from the model's definition and sharing no code with it."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse, special, stats


def dense(W):
    return W.toarray() if sparse.issparse(W) else np.asarray(W)


def rho_range(W):
    values = np.linalg.eigvals(dense(W))
    real = values.real[np.abs(values.imag) < 1e-7]
    top = real.max() if real.max() > 1e-3 else np.abs(dense(W)).sum(axis=1).max()
    return (max(1 / real.min(), -20 / top) if real.min() < -1e-3 else -1 / top), 1 / top


def parameters(model):
    spatial = [model.rho_, model.sigma2_eps_, model.sigma2_e_]
    return np.r_[model.intercept_, model.coef_, model.lag_coef_, spatial]


@dataclass
class Textbook:
    kind: str
    W: np.ndarray
    X: np.ndarray
    y: np.ndarray
    units: np.ndarray | None = None  # Of each row. By default, row i is unit i.
    w: np.ndarray | None = None
    reml: bool = False

    def __post_init__(self):
        self.W = dense(self.W)
        self.w = np.ones(len(self.y)) if self.w is None else self.w
        self.H = None if self.units is None else np.eye(len(self.W))[self.units]
        self.o = ~np.isnan(self.y)
        self.X1 = np.column_stack([np.ones(len(self.y)), self.X])

    def parts(self, rho, X1=None):
        """The mean's design matrix, and the field's covariance over sigma2_e."""
        X1 = self.X1 if X1 is None else X1
        inverse = np.linalg.inv(np.eye(len(self.W)) - rho * self.W)
        if self.H is not None:
            H, means = self.H, np.linalg.pinv(self.H) @ X1
            design = X1 + H @ (inverse @ means - means) if self.kind == "sam" else X1
            return design, H @ inverse @ inverse.T @ H.T
        return (inverse @ X1 if self.kind == "sam" else X1), inverse @ inverse.T

    def observed_covariance(self, K, eps, e):
        return e * K[np.ix_(self.o, self.o)] + eps * np.diag(1 / self.w[self.o])

    def log_likelihood(self, params):
        *beta, rho, eps, e = params
        design, K = self.parts(rho)
        root = np.linalg.cholesky(self.observed_covariance(K, eps, e))
        z = np.linalg.solve(root, self.y[self.o] - design[self.o] @ beta)
        return stats.norm.logpdf(z).sum() - np.log(np.diag(root)).sum()

    def best_beta(self, rho, eps, e, rescale=False):
        """The log-likelihood at the best coefficients, and at the best common scale if asked."""
        design, K = self.parts(rho)
        try:
            root = np.linalg.cholesky(self.observed_covariance(K, eps, e))
        except np.linalg.LinAlgError:
            return -1e10
        white = np.linalg.solve(root, np.column_stack([design[self.o], self.y[self.o]]))
        z = white[:, -1] - white[:, :-1] @ np.linalg.lstsq(white[:, :-1], white[:, -1], None)[0]
        count = z.size - self.reml * design.shape[1]
        scale = z @ z / count if rescale else 1.0
        value = -(count * np.log(2 * np.pi * scale) + z @ z / scale) / 2
        if self.reml:
            value -= np.linalg.slogdet(white[:, :-1].T @ white[:, :-1])[1] / 2
        return value - np.log(np.diag(root)).sum()

    def search(self, measurement_error=True, starts=4):
        """The best log-likelihood that a grid and Nelder-Mead from its best points can find."""
        low, high = np.array(rho_range(self.W)) * (1 - 1e-4)

        def loss(x):
            rho = low + (high - low) * (1 + np.sin(x[0])) / 2
            share = 1 / (1 + np.exp(-x[1])) if measurement_error else 1.0
            return -self.best_beta(rho, 1 - share, share, rescale=True)

        ratios = [-14, -9, -5, -3, -1.5, 0, 2, 12] if measurement_error else [0]
        rows = [min(([a, t] for t in ratios), key=loss) for a in np.linspace(-1.57, 1.57, 31)]
        options = {"xatol": 1e-5, "fatol": 1e-8}
        return -min(
            optimize.minimize(
                loss, x, method="Nelder-Mead", bounds=[(-2, 2), (-30, 30)], options=options
            ).fun
            for x in sorted(rows, key=loss)[:starts]
        )

    def search_holding(self, rho=None, eps=None, e=None):
        """The best log-likelihood with these parameters held, from a grid over the others."""
        low, high = np.array(rho_range(self.W)) * (1 - 1e-4) if rho is None else (rho, rho)
        size = np.nanvar(self.y)

        def loss(x):
            own = low + (high - low) * (1 + np.sin(x[0])) / 2
            if eps is None and e is None:
                return -self.best_beta(own, *special.expit([-x[1], x[1]]), rescale=True)
            free = size * np.exp(x[1])
            return -self.best_beta(own, free if eps is None else eps, free if e is None else e)

        places = np.linspace(-1.57, 1.57, 21) if rho is None else [0.0]
        rows = [min(([a, t] for t in [-25, *range(-12, 4), 20]), key=loss) for a in places]
        options = {"xatol": 1e-6, "fatol": 1e-9}
        return -min(
            optimize.minimize(
                loss, x, method="Nelder-Mead", bounds=[(-2, 2), (-30, 30)], options=options
            ).fun
            for x in sorted(rows, key=loss)[:3]
        )

    def conditional(self, params, X=None):
        """The mean of every unit, and the covariance of new observations of them."""
        *beta, rho, eps, e = params
        design, K = self.parts(rho)
        asked = design if X is None else self.parts(rho, np.c_[np.ones(len(X)), X])[0]
        precision = np.linalg.inv(self.observed_covariance(K, eps, e))
        gain = e * K[:, self.o] @ precision
        mean = asked @ beta + gain @ (self.y[self.o] - design[self.o] @ beta)
        G = asked - gain @ design[self.o]
        cov_beta = np.linalg.inv(design[self.o].T @ precision @ design[self.o])
        return mean, e * (K - gain @ K[self.o]) + G @ cov_beta @ G.T + eps * np.eye(len(mean))

    def predict(self, params, X=None):
        mean, covariance = self.conditional(params, X)
        return np.array([mean, np.sqrt(np.maximum(np.diag(covariance), 0))])

    def leave_one_out(self, params):
        rho, eps, e = params[-3:]
        design, K = self.parts(rho)
        result = np.full(len(self.y), np.nan)
        for i in np.flatnonzero(self.o):
            rest = self.o & (np.arange(len(self.y)) != i)
            precision = np.linalg.inv(e * K[np.ix_(rest, rest)] + eps * np.diag(1 / self.w[rest]))
            T, y = design[rest], self.y[rest]
            beta = np.linalg.solve(T.T @ precision @ T, T.T @ precision @ y)
            result[i] = design[i] @ beta + e * K[i, rest] @ precision @ (y - T @ beta)
        return result

    def covariance(self, params, free=None):
        """The inverse of minus the Hessian of the full log-likelihood, on the free parameters."""
        free = np.arange(len(params)) if free is None else np.asarray(free)
        steps = np.eye(len(params))[free] * 2e-4 * np.maximum(np.abs(params), 0.2)

        def second(a, b):
            corners = [self.log_likelihood(params + d) for d in (a + b, a - b, b - a, -a - b)]
            return np.dot(corners, [1, -1, -1, 1]) / (4 * a.sum() * b.sum())

        return np.linalg.inv([[-second(a, b) for a in steps] for b in steps])

    def profile(self, params, which, value):
        """The best log-likelihood with rho (0), sigma2_eps (1) or sigma2_e (2) held at value."""
        low, high = np.array(rho_range(self.W)) * (1 - 1e-5)
        total = params[-2] + params[-1]

        def loss(x):
            if which == 0:
                return -self.best_beta(value, x[0] ** 2, x[1] ** 2)
            rho = low + (high - low) * (1 + np.sin(x[0])) / 2
            return -self.best_beta(rho, *((value, x[1] ** 2), (x[1] ** 2, value))[which - 1])

        sizes = np.sqrt(total) * np.array([0.01, 0.1, 0.3, 0.7, 1.2])
        first = sizes if which == 0 else np.linspace(-1.55, 1.55, 15)
        starts = sorted(([a, b] for a in first for b in sizes), key=loss)[:4]
        options = {"xatol": 1e-6, "fatol": 1e-8}
        return -min(
            optimize.minimize(loss, x, method="Nelder-Mead", options=options).fun for x in starts
        )


def quantile(model, level):
    """Standard deviations in half an interval: t's, for a variance that is biased."""
    n, degrees = model.n_observed_, model.n_observed_ - model.coef_.size - 1
    return stats.t.ppf((1 + level) / 2, degrees) * (n / degrees) ** 0.5
