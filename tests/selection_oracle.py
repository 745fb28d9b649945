"""The selection model by Monte Carlo integration over the missing responses, with dense algebra."""

import numpy as np
from scipy import optimize, special, stats

from .textbook import Textbook, parameters


class MonteCarlo:
    """Importance sampling of the missing responses, given the observed ones."""

    def __init__(self, kind, W, X, y, draws=2**17):
        self.book, self.is_missing = Textbook(kind, W, X, y), np.isnan(y)
        points = stats.qmc.Sobol(self.is_missing.sum(), seed=0).random(draws)
        self.normals = special.ndtri(np.clip(points, 1e-12, 1 - 1e-12))

    def integrate(self, params, gamma, slope):
        """The log-likelihood, the draws of the missing responses, and their weights."""
        book, m, o = self.book, self.is_missing, ~self.is_missing
        *beta, rho, eps, e = params
        design, K = book.parts(rho)
        mean, C = design @ beta, e * K + eps * np.eye(len(K))
        gain = np.linalg.solve(C[np.ix_(o, o)], C[np.ix_(o, m)]).T
        root = np.linalg.cholesky(C[np.ix_(m, m)] - gain @ C[np.ix_(o, m)])
        center, index = mean[m] + gain @ (book.y[o] - mean[o]), book.X1 @ gamma

        def log_density(z):
            chances = special.log_ndtr(-index[m] - slope * (center + z @ root.T))
            return chances.sum(axis=-1) - (z**2).sum(axis=-1) / 2

        # Any shift gives the same integral. That to the mode makes the weights nearly even.
        mode = optimize.minimize(lambda z: -log_density(z), np.zeros(m.sum()), jac="3-point").x
        logs = log_density(mode + self.normals) + (self.normals**2).sum(axis=1) / 2
        draws = center + (mode + self.normals) @ root.T
        value = book.log_likelihood(params) + special.log_ndtr(index[o] + slope * book.y[o]).sum()
        return value + special.logsumexp(logs) - np.log(logs.size), draws, special.softmax(logs)

    def at_fit(self, model):
        return self.integrate(parameters(model), model.selection_coef_, model.slope_)


def hide(y, slope, share=0.6, seed=0, index=0.0):
    """y with that share missing, by a probit rule with that slope."""
    chance = index + slope * y + np.random.default_rng(seed + 100).normal(size=len(y))
    return np.where(chance > np.quantile(chance, share), y, np.nan)
