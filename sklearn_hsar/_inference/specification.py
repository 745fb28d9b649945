"""Tests of the assumptions. Each holds with missing responses, or is left out and says why."""

from dataclasses import replace

import numpy as np
from scipy import sparse, stats

from .._linalg.patterns import submatrix
from .._model.objective import FEW_OBSERVED
from .._progress import silent
from .diagnosis import LikelihoodRatio as Test
from .diagnosis import untestable
from .model import Model
from .whitening import white_regression

# Fewer residuals or links than this leave the reference distributions too rough.
_LEAST = 20


def _left_out(why: str) -> Test:
    return Test(np.nan, np.nan, f"not tested: {why}")


def _too_few(model: Model) -> Test | None:
    is_few = model.n_observed - model.basis.rank < _LEAST
    return untestable(model) or (_left_out("too few responses") if is_few else None)


def equal_variance(model: Model) -> Test:
    """Koenker's form of the Breusch-Pagan test, on the covariates and their squares."""
    if reason := _too_few(model):
        return reason
    X = model.problem.observed_rows(model.problem.X)[model.likelihood.incidence.order]
    X = (X - X.mean(axis=0)) / X.std(axis=0).clip(1e-300)
    squares, columns = white_regression(model)[2] ** 2, np.hstack([X, X**2])
    squares -= squares.mean()
    slopes, _, df, _ = np.linalg.lstsq(columns := columns - columns.mean(axis=0), squares, 1e-7)
    if not 0 < df < squares.size / 4:
        return _left_out("too many columns" if df else "no covariates")
    statistic = float(squares.size * np.sum((columns @ slopes) ** 2) / (squares @ squares))
    return Test(statistic, float(stats.chi2.sf(statistic, df)), f"chi2({df}), Breusch-Pagan")


def normality(model: Model) -> Test:
    if reason := _too_few(model):
        return reason
    statistic, p_value = stats.normaltest(white_regression(model)[2])
    return Test(float(statistic), float(p_value), "chi2(2), skewness and kurtosis")


def moran(model: Model) -> Test:
    """Of the least-squares residuals, by Cliff and Ord's moments on the links that are observed."""
    problem, likelihood = model.problem, model.likelihood
    if (
        not problem.observations.is_plain
        or model.terms
        or any(d.name == "persistence" for d in problem.dependences)
    ):
        return _left_out("weights, repeats, groups or periods")
    if model.estimate.exact or model.noise.is_approximate:
        return _left_out("see the flags")
    W = submatrix(problem.W, problem.observations.units[likelihood.incidence.order])
    links, residuals = sparse.csr_array(W + W.T) / 2, likelihood.ols_residual
    axes, sizes, _ = np.linalg.svd(likelihood.design(0.0), full_matrices=False)
    axes = axes[:, sizes > 1e-7 * sizes.max(initial=0)]
    if min(degrees := residuals.size - axes.shape[1], links.nnz / 2) < _LEAST:
        return _left_out("too few responses are neighbours")
    inner = axes.T @ (lagged := links @ axes)
    squares = np.sum(links.data**2) - 2 * np.sum(lagged**2) + np.sum(inner**2)
    mean = -np.trace(inner) / degrees
    variance = (2 * squares + np.trace(inner) ** 2) / (degrees * (degrees + 2)) - mean**2
    z = float((residuals @ (links @ residuals) / (residuals @ residuals) - mean) / variance**0.5)
    return Test(z, float(2 * stats.norm.sf(abs(z))), "normal, of least-squares residuals")


def common_factor(model: Model, n_lags: int) -> Test:
    """H-SAM with every lag is H-SEM if each lag's coefficient is -rho times its covariate's."""
    problem = model.problem
    if problem.kind != "sam" or 2 * n_lags != problem.X.shape[1]:
        return _left_out("it needs H-SAM with every covariate lagged")
    if problem.restricted:
        return _left_out('it needs criterion="ml"')
    sums = problem.W.sum(axis=1)
    if problem.intercept and np.ptp(sums[sums != 0] if problem.averages_islands else sums) > 0.1:
        return _left_out("it needs the rows of W to have one sum")
    if reason := untestable(model):
        return reason
    if not model.estimate.signal and model.n_observed < FEW_OBSERVED:
        # Such fits reject a true common factor about a fifth of the time.
        return _left_out("sigma2_e is 0, on few responses")
    error = replace(problem, kind="sem", X=problem.X[:, :n_lags])
    fit = model.remember(
        "common factor", lambda: Model.fit(error, model.noise, model.workspace.backend, silent)
    )
    if not (fit.estimate.converged and (df := model.basis.rank - fit.basis.rank) > 0):
        return _left_out("H-SEM did not converge, or has as many coefficients")
    statistic = max(2 * float(model.estimate.log_likelihood - fit.estimate.log_likelihood), 0.0)
    return Test(statistic, float(stats.chi2.sf(statistic, df)), f"chi2({df}), against H-SEM")
