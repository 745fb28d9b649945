"""Several fits side by side, as in a paper's table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._base import fitted_model
from .._estimators import HSARRegressor
from .._inference.summary import Report, Table
from .._typing import DataFrame
from ._nesting import unwrapped

_LATEX = str.maketrans(
    {own: f"\\{own}" for own in "&%$#_{}"}
    | {own: f"{{{own}}}" for own in "[]*"}  # After a line's end they would be its options.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " ", "\r": " "}
)


@dataclass(frozen=True, repr=False)
class _Comparison(Report):
    _frame: DataFrame
    _flags: list[str]
    title = "Estimates, with standard errors in brackets"

    def to_frame(self) -> DataFrame:
        """Return the numbers, with a column for each model."""
        return self._frame.copy()

    def to_latex(self) -> str:
        """Return a ``tabular``, which needs no package."""
        (table,) = self._tables()
        lines = [" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in table]
        last = len(lines) - int(np.sum(self._frame.index.get_level_values(1) == "fit"))
        parts = lines[:1], lines[1:last], lines[last:]
        body = "".join("\\hline\n" + "\n".join(part) + "\n" for part in parts)
        aligns = "l" + "r" * self._frame.shape[1]
        notes = "".join(
            f"\\multicolumn{{{len(aligns)}}}{{l}}{{\\footnotesize {note.translate(_LATEX)}}} \\\\\n"
            for note in self._flags
        )
        return f"\\begin{{tabular}}{{{aligns}}}\n{body}\\hline\n{notes}\\end{{tabular}}\n"

    def _tables(self) -> list[Table]:
        table = [["", *map(str, self._frame.columns)]]
        for (name, figure), row in zip(self._frame.index, self._frame.to_numpy(), strict=True):
            form = {"estimate": "{:.4g}", "std_error": "({:.3g})", "fit": "{:.1f}"}[figure]
            form = "{:,.0f}" if (name, figure) == ("observed", "fit") else form
            cells = ["" if np.isnan(value) else form.format(value) for value in row]
            table.append(["" if figure == "std_error" else name, *cells])
        return [table]

    def _notes(self) -> list[str]:
        return self._flags


def compare_models(models: Mapping[Any, Any], cov_type: str = "model") -> _Comparison:
    """Return a table of several fits' estimates, standard errors and likelihoods.

    Parameters
    ----------
    models : dict
        From a column's title to a fitted ``HSEMRegressor``, ``HSAMRegressor`` or
        ``HSACRegressor``, which may be inside a pipeline, a search or ``LogTargetRegressor``.
    cov_type : {"model", "robust"}, default="model"
        As for ``standard_errors``.

    Returns
    -------
    table
        It prints, and has ``to_frame()`` and ``to_latex()``. Parameters have the names
        of ``summary()``, so ``rho`` is the errors' dependence in H-SEM and the lag in the others.

    See Also
    --------
    Summary : One fit in full.

    Examples
    --------
    >>> from sklearn_hsar import HSAMRegressor, HSEMRegressor, compare_models
    >>> from sklearn_hsar.datasets import load_columbus
    >>> d = load_columbus(as_frame=True)
    >>> models = {"Error": HSEMRegressor, "Lag": HSAMRegressor}
    >>> fits = {name: model(d.W).fit(d.data, d.target) for name, model in models.items()}
    >>> list(compare_models(fits).to_frame())
    ['Error', 'Lag']
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError('models must be a dict of fits, such as {"Lag": lag, "Error": error}.')
    fits = [_plain(title, model) for title, model in models.items()]
    columns = [_column(fit, cov_type) for fit in fits]
    rows = sorted(dict.fromkeys(key for own in columns for key in own), key=lambda key: key[0])
    index = pd.MultiIndex.from_tuples([key[1:] for key in rows], names=["parameter", "figure"])
    frame = pd.DataFrame([[own.get(key, np.nan) for own in columns] for key in rows], index)
    frame.columns = pd.Index(list(models), tupleize_cols=False)
    flags = ["The coefficients' errors are robust to unequal variances."] * (cov_type == "robust")
    if len({fit._kind == "sem" for fit in fits}) > 1:
        flags.append("rho is the errors' dependence in H-SEM, and the lag in the other models.")
    first, *others = (np.sort(fitted_model(fit).observed[1]) for fit in fits)
    if not all(np.array_equal(first, y) for y in others):
        flags.append("The fits have different responses, so their likelihoods do not compare.")
    if any(fit.criterion == "reml" for fit in fits):
        flags.append("Under REML, likelihoods compare only H-SEM fits with the same columns.")
    return _Comparison(frame, flags)


def _plain(title: Any, model: Any) -> HSARRegressor:
    last = unwrapped(model)[1]
    if (inner := getattr(last, "regressor_", getattr(last, "estimator_", None))) is not None:
        return _plain(title, inner)
    if not isinstance(last, HSARRegressor):
        raise ValueError(
            f"Model {title!r} must be a fitted HSEMRegressor, HSAMRegressor or HSACRegressor."
        )
    return last


def _column(fit: HSARRegressor, cov_type: str) -> dict[tuple[int, str, str], float]:
    """By the part of the table, the name and the figure."""
    errors, fitted, column = fit.standard_errors(cov_type), fit._fitted, dict[Any, float]()
    for k, (name, value) in enumerate(
        zip(fitted.names, fitted.parameters().as_array(), strict=True)
    ):
        # A column may be named like the intercept, a lag or rho, so each has a part of its own.
        part = sum(k >= start for start in (1, 1 + len(fit.coef_), fitted.model.rho_at))
        part += part == 3 and name.startswith("sigma2")
        column |= {(part, name, "estimate"): value, (part, name, "std_error"): errors[k]}
    facts = {"observed": fit.n_observed_, "log-likelihood": fit.log_likelihood_}
    facts |= {"AIC": fit.aic_, "BIC": fit.bic_}
    return column | {(5, name, "fit"): value for name, value in facts.items()}
