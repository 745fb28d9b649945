"""Dates as text, and the order of day, month and year that a column shows."""

import numpy as np

from .._naming import few
from .._typing import Array
from .date_text import NO_DATE, YEAR_FIRST, YEAR_LAST, read_date
from .days import YEAR, Span, days_of, shown, with_century
from .distinct import Distinct
from .field import Where, span_of

# Where the year, the month and the day are among a date's three numbers.
_ORDERS = {"month first": (2, 0, 1), "day first": (2, 1, 0), "year first": (0, 1, 2)}


class WrittenDates:
    """The days of each distinct cell, in each order of day, month and year."""

    def __init__(self, cells: Distinct, span: Span | None = None) -> None:
        found = np.array([read_date(text) if text else NO_DATE for text in cells.texts])
        allowed, numbers = found[:, 0].astype(int), found[:, 1:4].T
        self.cells, self.is_open = cells, allowed > YEAR_FIRST
        self.has_short_years = bool(((allowed > 0) & (numbers.max(axis=0) < 100)).any())
        self.days: dict[str, Array] = {}
        for order, places in _ORDERS.items():
            year, month, day = np.where(self.is_open, numbers[list(places)], numbers)
            needed = np.where(self.is_open & (order != "year first"), YEAR_LAST, YEAR_FIRST)
            days = days_of(with_century(year, span), month, day) + found[:, 4] / 86_400
            self.days[order] = np.where(allowed & needed, days, np.nan)
        self.is_read = np.asarray(~np.isnan(list(self.days.values())).all(axis=0))

    def _n_rows(self, order: str) -> int:
        return int(self.cells.counts[~np.isnan(self.days[order])].sum())

    def orders(self) -> list[str]:
        """Those that read the most rows, the likeliest first."""
        counts = {order: self._n_rows(order) for order in _ORDERS}
        best = [order for order in _ORDERS if counts[order] == max(counts.values())]
        if len(best) == 1 or not (self.is_open & self.is_read).any():
            return best[:1]
        spans = {order: np.ptp(span_of(self.days[order]) or 0) for order in best}
        # Days that are taken for years spread over three decades.
        shortest = min(spans.values())
        best = [order for order in best if spans[order] <= 2 * shortest + 2 * YEAR]
        texts = self.cells.pick(self.is_open & self.is_read)
        usual = "day first" if "." in texts[0][:3] else "month first"
        return sorted(best, key=lambda order: (not self._are_firsts(order), order != usual))

    def _are_firsts(self, order: str) -> bool:
        """Whether all are the first of a month, as in monthly data."""
        days = self.days[order][~np.isnan(self.days[order])].astype(int).astype("M8[D]")
        return bool((days == days.astype("M8[M]")).all())

    def choose(self, where: Where, fitted: str = "") -> str:
        """The order of the column, which is the fitted one if that reads all that any does."""
        if fitted and not (self.is_read & np.isnan(self.days[fitted])).any():
            return fitted
        order, *others = self.orders()
        days = self.days[order]
        is_lost = self.is_read & np.isnan(days)
        if self.cells.counts[is_lost].sum() > 0.02 * self.cells.counts[self.is_open].sum():
            raise ValueError(
                f"{where} has dates in two orders: most are {order}, but not "
                f"{few(self.cells.pick(is_lost), 2)}. Convert each source with pd.to_datetime "
                "before you join them."
            )
        for other in [fitted] if fitted else others:
            if (differs := ~np.isnan(days) & (self.days[other] != days)).any():
                k = int(differs.argmax())
                where.warn(
                    f"is read {order}{', unlike at fit' * bool(fitted)}, so "
                    f"{self.cells.texts[k]!r} is {shown(days[k])}. To read it {other}, convert "
                    "it with pd.to_datetime(..., format=...)."
                )
                break
        return order
