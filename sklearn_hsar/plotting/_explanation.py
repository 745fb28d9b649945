"""From the average house to one house's value."""

from typing import Any, Self

import numpy as np

from .._options import check_count
from .._tables.table import n_rows_of, names_of
from .._typing import Array
from ._common import figure_and_axes


class ExplanationDisplay:
    """The parts of one value as a waterfall, the largest first.

    Parameters
    ----------
    names : list of str
        Of the parts. The first is the base.
    parts : ndarray
        They add up to the value.

    Attributes
    ----------
    figure_, ax_ : matplotlib objects

    See Also
    --------
    ComparablesDisplay : The sales behind a location.

    Examples
    --------
    >>> from sklearn_hsar import HSEMRegressor
    >>> from sklearn_hsar.datasets import make_hsar
    >>> from sklearn_hsar.plotting import ExplanationDisplay
    >>> d = make_hsar(12, missing=0.3, random_state=0)
    >>> model = HSEMRegressor(d.W).fit(d.data, d.target)
    >>> ExplanationDisplay.from_estimator(model, d.data[:1]).names
    ['base', 'market', 'location', 'x0']
    """

    def __init__(self, names: list[str], parts: Array) -> None:
        self.names, self.parts = names, parts

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, by: str = "column", *, n: int = 10, ax: Any = None
    ) -> Self:
        """Draw ``estimator.explain(X, by)`` for the one row of X on ax, with n parts by name.

        A ``LogTargetRegressor`` gives them in money.
        """
        if (count := n_rows_of(X)) != 1:
            raise ValueError(f"X must have one row, and has {count:,}. Pass X[k : k + 1].")
        table = estimator.explain(X, by=by)
        names = names_of(table) or []
        parts = np.concatenate([np.asarray(table[name]) for name in names])
        if np.isnan(parts).any():
            raise ValueError("This row has no value to explain. support(X) gives the reason.")
        return cls(list(map(str, names)), parts).plot(ax, n=n)

    def plot(self, ax: Any = None, *, n: int = 10) -> Self:
        """Draw on ax. Parts beyond the n largest share a bar."""
        check_count(n, "n")
        order = 1 + np.argsort(-np.abs(self.parts[1:]), kind="stable")
        shown, rest = np.split(order, [n + (order.size == n + 1)])
        names = [self.names[0], *(self.names[k] for k in shown)]
        names += [f"{rest.size} others"] * bool(rest.size) + ["value"]
        steps = np.r_[self.parts[shown], [self.parts[rest].sum()] * bool(rest.size)]
        levels = self.parts[0] + np.r_[0, np.cumsum(steps)]
        self.figure_, (self.ax_,) = figure_and_axes(ax, 1, (8, 1 + 0.32 * len(names)))
        axes, width = self.ax_, np.ptp(levels) or abs(levels[0]) or 1.0
        left, digits = levels.min() - 0.1 * width, max(2 - int(np.log10(width) // 1), 0)
        # The base and the value are marks, since bars from 0 would dwarf the steps.
        at = np.arange(len(names))
        axes.barh(at[1:-1], steps, 0.7, levels[:-1], color=np.where(steps < 0, "C3", "C0"))
        axes.vlines(levels, at[:-1], at[1:], color="0.4", linewidth=0.8)
        axes.plot(levels[[0, -1]], at[[0, -1]], "D", color="k")
        first, last = (f"{level:,.{digits}f}" for level in levels[[0, -1]])
        texts = [first, *(f"{step:+,.{digits}f}" for step in steps), last]
        ends = np.maximum(np.r_[levels[0], levels], np.r_[levels, levels[-1]])
        for text, spot in zip(texts, zip(ends, at, strict=True), strict=True):
            axes.annotate(text, spot, (7, 0), textcoords="offset points", va="center")
        axes.set_yticks(at, names, parse_math=False, usetex=False)
        axes.set(xlim=(left, levels.max() + 0.2 * width), ylim=(at[-1] + 0.6, -0.6))
        axes.xaxis.set_major_formatter(f"{{x:,.{digits}f}}")
        axes.locator_params("x", nbins=5)
        return self
