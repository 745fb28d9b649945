"""What a user should know about a selection model's fit."""

import numpy as np
from scipy import stats

from .._inference.diagnosis import (
    LikelihoodRatio,
    bound_message,
    degenerate_message,
    redundant_message,
)
from .._inference.gross import GROSS
from .._inference.intervals import normal_interval
from .._inference.leave_one_out import leave_one_out
from .._inference.summary import Summary, fixed_notes
from .._naming import few, row_names, unused_name
from .._typing import Array
from .estimate import RHO, has_selection
from .model import SelectionModel
from .probit import CERTAIN
from .surface import STEEPEST, residual_spread

# With a larger standard error on the slope's coordinate, its 95% interval spans about a standard
# deviation of the residuals in the imputations.
_WEAK = 0.2
# Gross errors matter once they add this much to the skewness of the residuals.
_SKEWING = 1.0
# A coefficient of selection whose standard error moves the index this far has no finite maximum.
_UNBOUNDED = 50.0


def covariance(fitted: SelectionModel) -> Array:
    assert fitted.estimate.covariance is not None
    return fitted.estimate.covariance


def errors(fitted: SelectionModel) -> Array:
    return np.sqrt(np.diag(covariance(fitted)))


def n_parameters(fitted: SelectionModel) -> int:
    plain = fitted.model
    of_probit = fitted.basis.rank * (not plain.workspace.is_observed.all())
    return plain.n_parameters + of_probit + (fitted.estimates_slope and has_selection(plain))


def criteria(fitted: SelectionModel) -> tuple[float, float]:
    """AIC and BIC. Every unit has an outcome, so BIC counts them all."""
    count, deviance = n_parameters(fitted), -2 * fitted.estimate.log_likelihood
    return deviance + 2 * count, deviance + count * float(np.log(fitted.layout.n_units))


def slope_test(fitted: SelectionModel) -> LikelihoodRatio:
    estimate = fitted.estimate
    if not fitted.estimates_slope:
        return LikelihoodRatio(np.nan, np.nan, "not tested: the slope is fixed")
    if not (has_selection(fitted.model) and estimate.converged):
        return LikelihoodRatio(np.nan, np.nan, "not tested: see the flags")
    statistic = max(2 * (estimate.log_likelihood - estimate.null_log_likelihood), 0.0)
    return LikelihoodRatio(statistic, float(stats.chi2.sf(statistic, 1)), "chi2(1)")


def unconverged_message(fitted: SelectionModel) -> str | None:
    if fitted.estimate.converged or fitted.estimate.sites is None:
        return None
    return (
        "The search over the selection model did not converge, so the estimates are not the "
        "maximum and have no standard errors. Raise max_iter or tol on the spatial model, or fix "
        "the slope."
    )


def outliers_message(fitted: SelectionModel) -> str | None:
    """A slope explains skewed residuals, so a few gross errors can pass for strong selection."""
    if fitted.estimate.sites is None:
        return None
    observations, (mean, std) = fitted.model.problem.observations, leave_one_out(fitted.model)
    sizes = (observations.y - mean) / std
    gross = np.argsort(-np.abs(sizes))[: np.count_nonzero(np.abs(sizes) > GROSS)]
    if np.sum(np.abs(sizes[gross]) ** 3) < _SKEWING * sizes.size:
        return None
    return (
        f"The responses in rows {row_names(fitted.container.labels, observations.rows[gross])} are "
        f"up to {np.abs(sizes).max():.0f} standard deviations from what the others predict. Such "
        "errors can pass for strong selection, and move all imputations far off. Set gifts and "
        "typing errors to NaN in y. A plain model with error_df marks them in outliers_."
    )


def slope_message(fitted: SelectionModel) -> str | None:
    """Whether the data can show the slope at all."""
    if fitted.model.workspace.is_observed.all():
        return (
            "No response is missing, so there is no selection to estimate, and the fit is the "
            "plain model's. Give fit the unobserved units too, with NaN in y."
        )
    is_tested = fitted.estimates_slope and has_selection(fitted.model) and fitted.estimate.converged
    if not (is_tested and (reason := _why_weak(fitted))):
        return None
    return (
        f"The slope is barely identified: {reason}. Don't rely on it or on the imputations. Fix "
        "the slope from what you know, and compare several with sensitivity()."
    )


def _why_weak(fitted: SelectionModel) -> str | None:
    plain, estimate, all_errors = fitted.model, fitted.estimate, errors(fitted)
    (rho, _, sigma2_e, slope), error = estimate.structure, all_errors[-1]
    spread = plain.remember("residual spread", lambda: residual_spread(plain))
    if abs(slope) * spread > 0.999 * STEEPEST:
        return "it ran to its limit, as if a sharp cut-off in y decided which units are observed"
    if np.isnan(error):
        return "the likelihood is flat, so there are no standard errors"
    if estimate.rival_slope is not None:
        return f"a slope of {estimate.rival_slope:.3g} fits about as well as {slope:.3g}"
    if error * spread / np.hypot(1, slope * spread) > _WEAK:
        low, high = slope - 1.96 * error, slope + 1.96 * error
        return f"its 95% interval, {low:.3g} to {high:.3g}, allows very different imputations"
    rho_error = all_errors[: plain.problem.X.shape[1] + 4][RHO]
    has_no_field = sigma2_e == 0 and not plain.workspace.mean.spills_over
    if rho == 0 or has_no_field or abs(rho) < 1.96 * rho_error:
        return "the data show no spatial dependence, so it rests on normal errors alone"
    return None


def _separation_message(fitted: SelectionModel) -> str | None:
    names = fitted.layout.features.covariate_names
    moves = errors(fitted)[-1 - len(names) : -1] * np.ptp(
        fitted.model.problem.X[:, : len(names)], 0
    )
    if not (unbounded := [names[j] for j in np.flatnonzero(moves > _UNBOUNDED)]):
        return None
    return (
        f"Some units are always or never observed, going by {few(unbounded)}. Those coefficients "
        "of selection have no finite estimate, so read only their sign."
    )


def _districts_message(fitted: SelectionModel) -> str | None:
    sites = fitted.estimate.sites
    if sites is None or not (count := np.count_nonzero(sites.margins == CERTAIN)):
        return None
    return (
        f"{count:,} units lie in districts without any response, which selection does not explain. "
        "They are taken to be unobserved for another reason, whatever their responses."
    )


def _flags(fitted: SelectionModel) -> list[str]:
    plain, names = fitted.model, fitted.layout.features.design_names
    found = [unconverged_message(fitted), outliers_message(fitted), slope_message(fitted)]
    found += [
        redundant_message(plain, names),
        _separation_message(fitted),
        _districts_message(fitted),
    ]
    if not bound_message(plain):
        found.append(degenerate_message(plain))
    found += [bound_message(fitted.spatial), *plain.noise.notes(), *fixed_notes(plain.problem)]
    if not fitted.estimates_slope:
        found.append(f"The slope is fixed at {fitted.estimate.structure.slope:g}.")
    if np.isnan(errors(fitted)).any():
        found.append(
            "A parameter that is fixed, redundant, on a boundary or not identified has no standard "
            "error."
        )
    found.append(
        "The slope shows only selection that follows the spatial field or skews the residuals. A "
        "slope near 0 does not prove that responses are missing at random: see sensitivity()."
    )
    found.append(
        "The log-likelihood, AIC and BIC include which units are observed. Compare them with a "
        "fit at slope=0, and not with a plain model's."
    )
    return [flag for flag in found if flag]


def summarise(fitted: SelectionModel, level: float) -> Summary:
    plain, estimate, features = fitted.model, fitted.estimate, fitted.layout.features
    values, std_errors = estimate.as_array(plain), errors(fitted)
    names = [unused_name(name, ["slope"]) for name in features.design_names]
    names = ["intercept", *names, "rho", "sigma2_eps", "sigma2_e"]
    p_values = 2 * stats.norm.sf(np.abs(values / std_errors))
    p_values[: len(names)][RHO:] = np.nan
    names += [f"selection: {name}" for name in ("intercept", *features.covariate_names)]
    lower, upper = normal_interval(values, std_errors, level).T
    at_random = (plain.estimate.trend + plain.estimate.field)[~plain.workspace.is_observed]
    return Summary(
        title=f"{plain.workspace.mean.name} with selection, by expectation propagation",
        level=level,
        method="wald",
        names=[*names, "slope"],
        columns={
            "estimate": values,
            "std_error": std_errors,
            "lower": lower,
            "upper": upper,
            "p_value": p_values,
        },
        counts={**fitted.layout.sizes, "observed": plain.n_observed},
        statistics={
            "log-likelihood": estimate.log_likelihood,
            **dict(zip(("AIC", "BIC"), criteria(fitted), strict=True)),
            "iterations": estimate.n_iter,
            "mean imputed": fitted.mean_imputed(estimate.means),
            "mean imputed at slope 0": at_random.mean() if at_random.size else np.nan,
        },
        tests={"slope 0": slope_test(fitted)},
        flags=_flags(fitted),
    )
