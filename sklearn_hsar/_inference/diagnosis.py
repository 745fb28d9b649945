"""Likelihood-ratio tests, and what a user should know about a fit, in plain words."""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import stats

from .._naming import few
from .._search.objective import Settings
from .information import covariance, rho_is_idle
from .leave_one_out import leave_one_out
from .maximum import Multistart
from .model import Model, Parameters

# Coefficients for each observation from which the bias of maximum likelihood matters.
_MANY_COLUMNS = 0.1
# A field that adds less than this to the log-likelihood may as well be absent.
_FAINT_FIELD = 3.0


class LikelihoodRatio(NamedTuple):
    """Any test. ``p_value`` is NaN where it does not apply, and ``reference`` says why."""

    statistic: float
    p_value: float
    reference: str


def untestable(model: Model) -> LikelihoodRatio | None:
    if model.estimate.exact or not model.estimate.converged or model.noise.is_approximate:
        return LikelihoodRatio(np.nan, np.nan, "not tested: see the flags")
    return None


def no_spatial_dependence(model: Model) -> LikelihoodRatio:
    """Against rho = 0. There the variances merge, unless something keeps them apart."""
    estimate, problem = model.estimate, model.problem
    if problem.held.rho is not None:
        return LikelihoodRatio(np.nan, np.nan, "not tested: rho is fixed")
    merged = problem.estimates_noise and problem.observations.is_plain and not problem.dependences
    # Also lost are the coefficients that H-SAM sees only through spillovers.
    df = 1 + merged + model.remember("unseen columns", lambda: model.likelihood.n_unseen)
    statistic = max(2 * (estimate.log_likelihood - estimate.ols_log_likelihood), 0.0)
    merge = ", approximate: at rho = 0 the variances merge" * merged
    reference = f"chi2({df}){merge}"
    test = LikelihoodRatio(float(statistic), float(stats.chi2.sf(statistic, df)), reference)
    return untestable(model) or test


def is_flat(model: Model) -> bool:
    # Dependent shocks tell the variances apart even at rho = 0.
    return no_spatial_dependence(model).p_value > 0.05 and not model.problem.dependences


def no_measurement_error(model: Model) -> LikelihoodRatio:
    """Zero is the edge of the variance's range, so half of the null distribution sits at 0."""
    if not model.problem.estimates_noise:
        return LikelihoodRatio(np.nan, np.nan, "not tested: sigma2_eps is fixed")
    if model.problem.variances_merge:
        return LikelihoodRatio(np.nan, np.nan, "not tested: at rho = 0 the variances merge")
    if reason := untestable(model):
        return reason
    if model.problem.observations.has_repeats:
        return LikelihoodRatio(np.nan, np.nan, "not tested: repeats need measurement error")
    statistic = 0.0
    if model.estimate.noise > 0:
        classic = model.remember("classic maximum", lambda: _classic_maximum(model))
        statistic = max(2 * (model.estimate.log_likelihood - classic), 0.0)
    if np.isnan(statistic):
        return LikelihoodRatio(np.nan, np.nan, "not tested: the fit without it did not converge")
    if is_flat(model) and model.problem.observations.is_plain:
        return LikelihoodRatio(statistic, np.nan, "no p-value: the test needs rho away from 0")
    p_value = float(stats.chi2.sf(statistic, 1)) / 2 if statistic > 0 else 1.0
    return LikelihoodRatio(statistic, p_value, "equal mixture of 0 and chi2(1)")


def _classic_maximum(model: Model) -> float:
    problem = model.problem
    settings = Settings(problem.tol * model.n_observed, problem.max_iter)
    best = Multistart(model.workspace, settings, measurement_error=False).run()[0]
    return best.point.value if best.converged else np.nan


def unconverged_message(model: Model) -> str | None:
    if model.estimate.converged:
        return None
    if model.estimate.n_iter >= model.problem.max_iter:
        return (
            f"The search did not converge in max_iter={model.problem.max_iter} iterations, so the "
            "estimates are not the maximum and have no standard errors. Raise max_iter."
        )
    is_optional = model.problem.estimates_noise and model.problem.observations.is_plain
    other = "try measurement_error=False" if is_optional else "fix rho"
    return (
        "The search did not converge: it stalled before it could confirm a maximum, so there are "
        f"no standard errors. Raise tol, or {other}."
    )


def _repeats_agree(model: Model) -> bool:
    at_no_noise = model.estimate.x[1] >= model.transform.upper[1]
    return bool(model.problem.observations.has_repeats and at_no_noise)


def merging_failed(model: Model) -> bool:
    """Units of one spot can differ only by measurement error, and the data may show none."""
    members = model.problem.observations.members
    return members is not None and np.bincount(members).max() == 1 and _repeats_agree(model)


def degenerate_message(model: Model) -> str | None:
    if model.estimate.exact:
        return (
            "The fit is exact: the covariates reproduce the observed y to rounding, so the "
            "variances and the log-likelihood mean nothing and there are no standard errors. "
            "Check whether y is constant or has leaked into X."
        )
    if model.problem.variances_merge and not model.terms:
        return (
            "With rho=0 and no weights or repeats, the data show only the sum of the two "
            "variances. The fit is least squares, with all of it in sigma2_eps_. To tell true "
            "values from errors, give sigma2_eps, or measurement_error=False."
        )
    if _repeats_agree(model):
        return (
            "The rows of each unit agree exactly, which drives sigma2_eps to zero and the "
            "likelihood to infinity. Drop rows that are copies of others."
        )
    return bound_message(model)


def bound_message(model: Model) -> str | None:
    if model.on_boundary[0] and model.estimate.converged and not rho_is_idle(model):
        return (
            f"rho is at its bound ({model.estimate.rho:.6g}), so it has no standard error and the "
            "others take it as known. The field acts as one broad pattern, or a level for each "
            "component of W: add that to X, or try another W."
        )
    at_bounds = model.on_boundary[model.transform.n_variances :] & (model.estimate.signal > 0)
    for own in compress(model.problem.dependences, at_bounds & model.estimate.converged):
        return (
            f"{own.name} is at its bound, so it has no standard error and the others take it as "
            "known. A simpler model may do: one without period, or with one graph."
        )
    return None


def true_values_message(model: Model, values: Parameters) -> str | None:
    """A new observation needs only the sum of the variances, but a true value needs the split."""
    if values.sigma2_eps == 0 and model.problem.estimates_noise:
        doubt = "sigma2_eps is estimated as 0"
    elif values.sigma2_e == 0:
        doubt = "sigma2_e is estimated as 0"
    elif model.problem.measurement_error and _gain_from_field(model) < _FAINT_FIELD:
        doubt = "The data can hardly tell sigma2_e from 0"
    else:
        return None
    return (
        f"{doubt}. The true values' standard deviations and draws take the variances as known, so "
        "they may be far too small. A plain Gaussian model's intervals allow for that. Fix "
        "sigma2_eps or rho if you know them."
    )


def _gain_from_field(model: Model) -> float:
    top = model.point
    without = model.remember(
        "no field", lambda: model.likelihood.at(top.x * (np.arange(top.x.size) != 1))
    )
    return float(top.value - without.value)


def noise_message(model: Model) -> str | None:
    return model.noise.warning(model.problem.observations.y, lambda: leave_one_out(model).mean)


def redundant_message(model: Model, names: list[str]) -> str | None:
    redundant = [names[j] for j in np.flatnonzero(model.basis.redundant)]
    if not redundant:
        return None
    return (
        f"Redundant columns get coefficient 0 and no standard error: {few(redundant)}. As far "
        "as the observed rows show, they are constant or collinear with earlier columns. Drop "
        'them, for example with OneHotEncoder(drop="first"), or merge a category that has no '
        "observed row into another."
    )


def _on_the_criterion(model: Model) -> list[str]:
    found, rank, count = [], model.basis.rank, model.n_observed
    if model.problem.restricted:
        found.append(
            "Under REML, the log-likelihood, AIC and BIC compare only H-SEM fits with the same "
            "columns in the same units. To compare covariates, or anything in H-SAM, whose design "
            'moves with rho and W, use criterion="ml".'
        )
    elif rank > _MANY_COLUMNS * count:
        found.append(
            f"With {rank} coefficients for {count} observations, maximum likelihood makes the "
            'variances and standard errors too small. REML is the better choice: criterion="reml".'
        )
    return found + model.noise.notes()


def flags(model: Model, names: list[str]) -> list[str]:
    estimate = model.estimate
    found = [unconverged_message(model), degenerate_message(model), noise_message(model)]
    found.append(redundant_message(model, names))
    if estimate.exact or not estimate.converged:
        return [flag for flag in found if flag]
    found += _on_the_criterion(model)
    if estimate.noise == 0 and model.problem.measurement_error:
        found.append(
            "sigma2_eps is at its boundary, zero: the data show no measurement error. It has no "
            "standard error, and the others take it as known. Profile intervals still hold."
        )
    if estimate.signal == 0 and not model.problem.variances_merge:
        idle = ", and rho has no effect on the fit" if rho_is_idle(model) else ""
        found.append(
            f"sigma2_e is at its boundary, zero: the residuals show no spatial field{idle}. It has "
            "no standard error, and the others take it as known. Profile intervals still hold."
        )
    for term in compress(model.terms, model.on_boundary[2:]):
        found.append(
            f"The variance of {term.name} is at its boundary, zero: its levels do not differ. It "
            "has no standard error, and the others take it as known. Profile intervals still hold."
        )
    if covariance(model).singular:
        found.append(
            "The information matrix is singular: the data cannot separate rho and the two "
            "variances, so standard errors that depend on them are left out."
        )
    if is_flat(model):
        found.append(
            "The likelihood is flat: rho = 0 fits about as well, so rho and the split "
            "between the variances are poorly determined. Trust the profile intervals, not the "
            "standard errors."
        )
    return [flag for flag in (*found, rival_message(model)) if flag]


def rival_message(model: Model) -> str | None:
    estimate, rivals = model.estimate, model.estimate.other_maxima
    apart = np.abs(rivals[:, :-1] - estimate.x).max(axis=1, initial=0) > 0.3
    if (close := rivals[apart & (rivals[:, -1] > estimate.log_likelihood - 2)]).size:
        params = model.transform.params(close[0, :-1])
        names = ["rho", *(own.name for own in model.problem.dependences)]
        at = (
            f"{name} = {x:.3g}" for name, x in zip(names, (params.rho, *params.shocks), strict=True)
        )
        return (
            f"The likelihood has another maximum, at {' and '.join(at)}, "
            f"only {max(estimate.log_likelihood - close[0, -1], 0):.2g} lower. The profile "
            "intervals take it into account."
        )
    return None
