"""A sales ratio study, by the definitions of the IAAO's Standard on Ratio Studies."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._naming import row_names
from .._options import check_level
from .._tables.columns import to_float
from .._tables.frames import as_frame, library_of
from .._tables.response import check_aligned
from .._tables.table import index_of
from .._typing import Array, Frame

# The Standard's. The COD's is that for older or mixed housing.
RANGES = {"median_ratio": (0.9, 1.1), "cod": (5, 15), "prd": (0.98, 1.03), "prb": (-0.05, 0.05)}
# Fewer sales than the first get no intervals, and fewer than the second are marked.
_LEAST, _SMALL = 5, 30
# A ratio so many times the usual one, or that small a part of it, is no error of valuation.
_ABSURD = 100
_LOG_PRICES = 4, 20


def ratio_study(price: Any, value: Any, by: Any = None, level: float = 0.95) -> Frame:
    """Return the level, uniformity and equity of values against the prices of sales.

    No outlier is trimmed. Use sales that the model never saw, and its ``median``.

    Parameters
    ----------
    price : array-like of shape (m,)
        In money, and not in logs. A row with NaN is no sale, and is skipped. A price of 0 or less
        is refused, and so is a nominal one, whose ratio is 100 times the usual one.
    value : array-like of shape (m,)
        Of the same rows, at the dates of their sales.
    by : array-like of shape (m,), optional
        Each row's group, such as its district.
    level : float, default=0.95
        Of the confidence intervals.

    Returns
    -------
    DataFrame
        Of price's library, with a row for all sales, and then one for each group. It has ``group``,
        ``n``, ``median_ratio``, ``cod``, ``prd`` and ``prb``. Each of those four also has a
        ``_lower``, an ``_upper`` and a ``_met``, which says whether it is within the IAAO's range:
        0.9 to 1.1, 5 to 15, 0.98 to 1.03, and -0.05 to 0.05. ``small`` marks groups of under 30
        sales. Under five, there are no intervals and no range is met.

    See Also
    --------
    sklearn_hsar.plotting.RatioStudyDisplay : The ratios by tenth of value.

    Examples
    --------
    >>> from sklearn_hsar.metrics import ratio_study
    >>> study = ratio_study([100, 200, 400, 250, 160], [110, 190, 400, 200, 168])
    >>> print(*study.loc[0, ["n", "median_ratio", "small"]], round(study.loc[0, "cod"]))
    5 1.0 True 8
    """
    check_level(level)
    prices, values, is_sale = as_sales(price, value)
    groups: list[tuple[Any, Array]] = [("all", np.arange(prices.size))]
    if by is not None:
        check_aligned(by, "by", (price,))
        labels = by if isinstance(by, pd.Series) else np.array(by, dtype=object)
        if labels.shape != is_sale.shape:
            raise ValueError(f"by has shape {labels.shape}. Give one label for each of the prices.")
        codes, found = pd.factorize(labels[is_sale], sort=True)
        names = [*np.array(found, dtype=object).tolist(), None]
        rows = pd.Series(codes).groupby(codes % len(names)).indices
        groups += [(names[code], own) for code, own in rows.items()]
    table = pd.DataFrame([figures(prices[own], values[own], level) for _, own in groups])
    columns = {"group": np.fromiter((name for name, _ in groups), dtype=object)}
    return as_frame(library_of(price), columns | {name: table[name].to_numpy() for name in table})


def as_sales(price: Any, value: Any) -> tuple[Array, Array, Array]:
    """The prices and values of the sales, and which rows those are."""
    try:
        prices, values = (np.ravel(to_float(own)) for own in (price, value))
    except (TypeError, ValueError) as error:
        raise ValueError(f"price and value must hold numbers; see read_columns: {error}.") from None
    if prices.size != values.size:
        raise ValueError(f"There are {prices.size} prices and {values.size} values. Pair them.")
    check_aligned(value, "value", (price,))
    if not (is_sale := ~np.isnan(prices)).any():
        raise ValueError("price has no sale in it. Give some prices that are not NaN.")

    def refuse(is_bad: Array, what: str) -> None:
        if (rows := np.flatnonzero(is_bad & is_sale)).size:
            raise ValueError(
                f"Rows {row_names(index_of(price), rows)} have {what}. Correct them, or make their "
                "price NaN to leave them out."
            )

    refuse((prices <= 0) | np.isinf(prices), "a price that is not a positive number")
    refuse(~(values > 0) | np.isinf(values), "a value that is not a positive number")
    if _LOG_PRICES[0] < np.nanmin(prices) and np.nanmax(prices) < _LOG_PRICES[1]:
        raise ValueError(
            "The prices look like logs. Give prices and values in money, as np.exp does."
        )
    logs = np.log(values / prices, out=np.zeros(prices.size), where=is_sale)
    is_absurd = np.abs(logs - np.quantile(logs[is_sale], 0.25)) > np.log(_ABSURD)
    refuse(is_absurd, f"a price and a value {_ABSURD} times further apart than usual, as gifts do")
    return prices[is_sale], values[is_sale], is_sale


def figures(prices: Array, values: Array, level: float) -> dict[str, Any]:
    n, ratios = prices.size, values / prices
    median = float(np.median(ratios))
    deviations, sizes = ratios / median - 1, np.log2(market_values(prices, values))
    sizes -= sizes.mean()
    spread = sizes @ sizes if np.ptp(sizes) > 1e-9 else np.nan
    found = {
        "median_ratio": median,
        "cod": 100 * np.abs(deviations).mean(),
        "prd": ratios.mean() * prices.sum() / values.sum(),
        "prb": sizes @ deviations / spread,
    }
    ends = dict.fromkeys(found, np.full(2, np.nan))
    if n >= _LEAST:
        ends["median_ratio"] = median_interval(ratios, level)
        # The others from each sale's influence, the first two on the scale of their logs.
        of_median = np.sign(deviations) * np.ptp(ends["median_ratio"]) / median * np.sqrt(n)
        of_cod = 100 * np.abs(deviations) / (found["cod"] or 1.0)
        of_cod -= of_median / (2 * stats.norm.isf((1 - level) / 2))
        of_prd = ratios / ratios.mean() - values / values.mean() + prices / prices.mean()
        left = deviations - deviations.mean() - found["prb"] * sizes
        of_prb = n * sizes * left / spread / np.maximum(1 - 1 / n - sizes**2 / spread, 1e-9)
        ends["cod"] = found["cod"] * np.exp(_margins(of_cod, level))
        ends["prd"] = found["prd"] * np.exp(_margins(of_prd, level))
        ends["prb"] = found["prb"] + _margins(of_prb, level)
    for name, (least, most) in RANGES.items():
        found[f"{name}_lower"], found[f"{name}_upper"] = ends[name]
        found[f"{name}_met"] = bool(n >= _LEAST and least <= found[name] <= most)
    return {"n": n, **found, "small": n < _SMALL}


def market_values(prices: Array, values: Array) -> Array:
    """Half price and half value, since sorting by either alone shows a bias that is not there."""
    return (prices + values / np.median(values / prices)) / 2


def median_interval(ratios: Array, level: float) -> Array:
    """Between the ranks that a binomial count of the ratios below the median gives."""
    n = ratios.size
    reach = stats.norm.isf((1 - level) / 2) * np.sqrt(n) / 2
    return np.interp([(n - 1) / 2 - reach, (n - 1) / 2 + reach], np.arange(n), np.sort(ratios))


def _margins(influences: Array, level: float) -> Array:
    """By Student's t, with fewer degrees of freedom where a few sales make the variance."""
    squares = np.square(influences - influences.mean())
    degrees = min(2 * squares.sum() ** 2 / (np.sum(squares**2) or 1.0), squares.size - 1)
    error = np.sqrt(squares.mean() / (squares.size - 1))
    return np.array([-error, error]) * stats.t.isf((1 - level) / 2, max(degrees, 1))
