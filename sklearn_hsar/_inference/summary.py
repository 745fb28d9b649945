"""The report on a fit, as text, HTML or a data frame."""

import textwrap
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd
from scipy import stats

from .._model.problem import Problem
from .._typing import Array, DataFrame
from . import diagnosis, specification
from .intervals import confidence_intervals
from .model import Model
from .profile import unconverged_message
from .residuals import residual_statistics
from .robust import covariance_of_type

Table = list[list[str]]
# Equal variance is clearly rejected below this p-value.
_CLEARLY = 1e-3


class Report:
    """Tables and notes, shown as text or in a notebook."""

    title: str

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, 96, subsequent_indent="  ") for note in self._notes()]
        return "\n\n".join([self.title, *map(as_text, self._tables()), "\n".join(notes)])

    def _repr_html_(self) -> str:
        tables = "".join(map(_as_html, self._tables()))
        notes = "".join(f"<li>{escape(note)}</li>" for note in self._notes())
        # The classes stop MathJax from reading a column name such as "$ per m$" as a formula.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<h4>{escape(self.title)}</h4>{tables}<ul>{notes}</ul></div>"
        )


@dataclass(frozen=True, repr=False)
class Summary(Report):
    """What ``summary()`` returns. Print it, show it in a notebook, or read its attributes.

    Attributes
    ----------
    counts : dict
        Units, observed responses, islands, components, and components with no observation.
    statistics : dict
        The log-likelihood, AIC, BIC, the number of iterations, the leave-one-out RMSE and R², and
        Moran's I of the least-squares and of the leave-one-out residuals.
    tests : dict
        Of no spatial dependence, no measurement error, equal variance, normality, Moran's I and,
        with Durbin terms, a common factor. Each has ``statistic``, ``p_value`` and ``reference``,
        which gives the reason if the p-value is NaN.
    flags : list of str
        Anything that qualifies the figures.

    See Also
    --------
    Impacts : The effects of the covariates.

    Examples
    --------
    >>> from sklearn_hsar import HSAMRegressor
    >>> from sklearn_hsar.datasets import load_columbus
    >>> d = load_columbus(as_frame=True)
    >>> model = HSAMRegressor(d.W, measurement_error=False).fit(d.data, d.target)
    >>> print(model.summary().to_frame()["estimate"].round(2)["rho"])
    0.4
    """

    title: str
    level: float
    method: str
    names: list[str]
    columns: dict[str, Array]
    counts: dict[str, int]
    statistics: dict[str, float]
    tests: dict[str, diagnosis.LikelihoodRatio]
    flags: list[str]

    def to_frame(self) -> DataFrame:
        """Return the estimates, standard errors, intervals and p-values as a pandas DataFrame."""
        return pd.DataFrame(self.columns, index=pd.Index(self.names, name="parameter"), copy=True)

    def _tables(self) -> list[Table]:
        percent = f"{100 * self.level:g}%"
        header = ["Parameter", "Estimate", "Std. error", f"{percent} lower", "upper", "p-value"]
        estimates = [
            [name, *map(figure, row[:-1]), _p_value(row[-1])]
            for name, *row in zip(self.names, *self.columns.values(), strict=True)
        ]
        facts = [[name, f"{count:,}"] for name, count in self.counts.items()]
        facts += [[name, _statistic(value)] for name, value in self.statistics.items()]
        tests = [
            [name, figure(test.statistic), _p_value(test.p_value), test.reference]
            for name, test in self.tests.items()
        ]
        return [
            [["Data and fit", ""], *facts],
            [header, *estimates],
            [["Test", "Statistic", "p-value", "Reference"], *tests],
        ]

    def _notes(self) -> list[str]:
        kind = "profile likelihood for rho and the variances, else Wald"
        return [f"Intervals: {kind if self.method == 'profile' else 'Wald'}.", *self.flags]


def figure(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.5g}"


def _statistic(value: float) -> str:
    return f"{round(value, 3):.10g}" if abs(value) > 10 else figure(value)


def _p_value(value: float) -> str:
    return "-" if np.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def as_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    aligns = ["<"] + [
        "<" if name in ("Reference", "Read as", "Note") else ">" for name in table[0][1:]
    ]
    lines = [
        "  ".join(f"{cell:{a}{w}}" for cell, a, w in zip(row, aligns, widths, strict=True)).rstrip()
        for row in table
    ]
    return "\n".join([lines[0], "-" * max(map(len, lines)), *lines[1:]])


def _as_html(table: Table) -> str:
    rows = [
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th"] + ["td"] * (len(table) - 1), table, strict=True)
    ]
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def fixed_notes(problem: Problem) -> list[str]:
    notes = []
    if not problem.measurement_error:
        notes.append("sigma2_eps is fixed at 0 by measurement_error=False or sigma2_eps=0.")
    if problem.held.rho is not None:
        notes.append(f"rho is fixed at {problem.held.rho:g}.")
    notes += [
        f"{d.name} is fixed at {d.held:g}." for d in problem.dependences if d.held is not None
    ]
    if not problem.intercept:
        notes.append("The intercept is fixed at 0 by fit_intercept=False.")
    return notes


def _tests(model: Model, n_lags: int) -> dict[str, diagnosis.LikelihoodRatio]:
    of_rho = "no spatial lag" if model.problem.kind == "sac" else "no spatial dependence"
    tests = {
        of_rho: diagnosis.no_spatial_dependence(model),
        "no measurement error": diagnosis.no_measurement_error(model),
        "equal variance": specification.equal_variance(model),
        "normality": specification.normality(model),
        "Moran's I": model.remember("moran", lambda: specification.moran(model)),
    }
    return tests | ({"common factor": specification.common_factor(model, n_lags)} if n_lags else {})


def summarise(
    model: Model,
    names: list[str],
    n_lags: int,
    sizes: dict[str, int],
    level: float,
    method: str,
    cov_type: str | None,
    verbose: int,
) -> Summary:
    """``names`` are the parameters'. ``sizes`` counts the units, and any spots and periods."""
    workspace, problem, tests = model.workspace, model.problem, _tests(model, n_lags)
    is_unequal = tests["equal variance"].p_value < _CLEARLY
    cov_type = ("robust" if is_unequal else "model") if cov_type is None else cov_type
    values, errors = (
        model.parameters().as_array(),
        np.sqrt(covariance_of_type(model, cov_type).diagonal()),
    )
    intervals = confidence_intervals(model, level, method, verbose, cov_type)
    p_values = np.full(values.size, np.nan)
    p_values[: model.rho_at] = 2 * stats.norm.sf(np.abs(values / errors)[: model.rho_at])
    flags = diagnosis.flags(model, names[1:])
    if cov_type == "robust":
        flags.append(
            f"{'Equal variance is clearly rejected. ' * is_unequal}The coefficients' errors, "
            'intervals and p-values are those of cov_type="robust". The tests, and the intervals '
            "of rho and the variances, are not robust."
        )
    elif is_unequal:
        flags.append('Equal variance is clearly rejected. Use cov_type="robust".')
    if method == "profile" and (doubt := unconverged_message(model.recall(("profile", level)))):
        flags.append(doubt)
    flags += fixed_notes(problem)
    is_observed = workspace.is_observed.reshape(sizes.get("periods", 1), -1).any(axis=0)
    observed = np.bincount(workspace.components[: is_observed.size], is_observed)
    solver = problem.solver if problem.solver == "direct" else f"mml-p on {workspace.backend}"
    criterion = "REML" if problem.restricted else "marginal maximum likelihood"
    if noise := model.noise.title():
        criterion += f", with {noise}"
    return Summary(
        title=f"{workspace.mean.name} by {criterion} ({solver})",
        level=level,
        method=method,
        names=names,
        columns={
            "estimate": values,
            "std_error": errors,
            "lower": intervals[:, 0],
            "upper": intervals[:, 1],
            "p_value": p_values,
        },
        counts={
            **sizes,
            "observed": model.n_observed,
            **{f"levels of {term.name}": term.size for term in model.terms},
            "islands": int((np.diff(problem.W.indptr)[: is_observed.size] == 0).sum()),
            "components": observed.size,
            "components with no observation": int((observed == 0).sum()),
        },
        statistics={
            "log-likelihood": model.estimate.log_likelihood,
            "AIC": model.aic,
            "BIC": model.bic,
            "iterations": model.estimate.n_iter,
            **residual_statistics(model),
        },
        tests=tests,
        flags=flags,
    )
