"""The fit at each of several slopes, as the columns of a table."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._naming import unused_name
from .._tables.columns import to_float
from .._typing import Array
from .._warn import warn
from .fitting import Fitter
from .model import SelectionModel


def as_slopes(slopes: Any) -> Array:
    try:
        values = np.atleast_1d(to_float(list(slopes) if isinstance(slopes, range) else slopes))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"slopes must be finite numbers, such as [-0.5, 0, 0.5], not {slopes!r}.")
    return values


def sensitivity(
    fitted: SelectionModel, slopes: Array, report: Callable[[str], None]
) -> dict[str, Array]:
    plain = fitted.model
    with plain.workspace.in_use():
        fitter = Fitter(plain, fitted.basis, report)
        estimates = [fitter.at_slope(slope, fitted.estimate) for slope in slopes.tolist()]
    if (failed := slopes[[not estimate.converged for estimate in estimates]]).size:
        listed = ", ".join(f"{slope:.4g}" for slope in failed)
        warn(
            f"The search did not converge at the slopes {listed}, so those rows are not the "
            "maximum. Raise max_iter or tol on the spatial model.",
            ConvergenceWarning,
        )
    intercept, *coef, rho, sigma2_eps, sigma2_e = np.array(
        [estimate.parameters(plain).as_array() for estimate in estimates]
    ).T
    columns = {
        "slope": slopes,
        "log_likelihood": np.array([estimate.log_likelihood for estimate in estimates]),
        "mean_imputed": np.array([fitted.mean_imputed(estimate.means) for estimate in estimates]),
        "rho": rho,
        "sigma2_eps": sigma2_eps,
        "sigma2_e": sigma2_e,
        "intercept": intercept,
    }
    for name, values in zip(fitted.layout.features.design_names, coef, strict=True):
        columns[unused_name(name, columns)] = values
    return columns
