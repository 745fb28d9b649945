"""Dates as text. A cell's shape gives its formats, and the whole column has one order."""

import re
from collections import defaultdict

import numpy as np

from .._naming import few
from .days import YEAR, parse, shown
from .distinct import Distinct
from .field import Span, Where, span_of

ORDERS = ("month first", "day first", "year first")
# By shape, where Y is four digits, n is one or two and b is a month's name: a format for all
# orders, or one for each.
_FORMATS = {
    **{"Ynn": ["Ymd"], "Ybn": ["Ymd"], "nbY": ["dmY"], "bnY": ["mdY"]},
    **{"nbn": ["dmy"], "bnn": ["mdy"], "bn": ["my"], "nb": ["ym"]},
    **{"Yn": ["Ym"], "Yb": ["Ym"], "nY": ["mY"], "bY": ["mY"]},
    **{"nnY": ["mdY", "dmY", ""], "nnn": ["mdy", "dmy", "ymd"]},
}
_MONTH_NAMES = (
    "january januar janvier enero gennaio januari janeiro",
    "february februar f\u00e9vrier fevrier febrero febbraio februari fevereiro",
    "march m\u00e4rz mrz mars marzo maart mrt mar\u00e7o",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august ao\u00fbt aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember d\u00e9cembre decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: str(month)
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"  # June or July.
}
# Longer text is no date. The limit keeps the time in proportion to the input.
_LONGEST = 90
_FILLER = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|er|of|de|at"
)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)(?:[t ]?(\d\d)(\d\d)(\d\d)?|$)", re.ASCII)
_TIME = re.compile(
    r"[t :_]([01]?\d|2[0-4]):([0-5]\d)(?::([0-6]\d(?:\.\d+)?))?(?: ?([ap])\.?m\b\.?)?"
    r" ?([a-z]{0,4}) ?(?:([-+])(\d\d?):?(\d\d)?)?(?: ?[\[(].*[\])])?(?=$| \d{4}$)"
)
_IN_NUMBERS = re.compile(
    r"\d+([-/.]) ?\d+\1 ?\d+[.,z]?|\d{4}[-/m]\d\d|\d\d?[-/]\d{4}|\d+年\d+月\d+日"
)
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])|q([1-4])[- /]?(\d{4})")
_TOKEN = re.compile(r"[0-9]+|[^\W0-9_]+|[^-/., ']")
# Databases write these years for no date.
_NO_DATE = re.compile(r"\b(9999|0001)\b")


class WrittenDates:
    """The days of each distinct cell, in each order of day, month and year."""

    def __init__(self, cells: Distinct, fitted: Span | None = None) -> None:
        self.cells, n = cells, len(cells.cells)
        self.days = {order: np.full(n, np.nan) for order in ORDERS}
        self.ahead = np.full(n, np.nan)  # Of UTC, in days. It is infinite for a zone's name.
        self.is_open, self.is_short, self.is_blank = np.zeros((3, n), dtype=bool)
        by_shape = defaultdict(list)
        for k, text in enumerate(cells.texts):
            shape, numbers, time, self.ahead[k] = _split(text)
            by_shape[shape].append((k, numbers, time))
        for shape in by_shape.keys() & _FORMATS.keys():
            at, texts, times = map(list, zip(*by_shape[shape], strict=True))
            forms = [" ".join(f"%{part}" for part in parts) for parts in _FORMATS[shape]]
            found = [parse(texts, form, fitted) + times if form else np.nan for form in forms]
            for order, days in zip(ORDERS, found * 3, strict=False):
                self.days[order][at] = days
            self.is_open[at], self.is_short[at] = len(forms) > 1, "Y" not in shape
            self.is_blank[at] = [bool(_NO_DATE.search(text)) for text in texts]
        self.is_date = np.asarray(~np.isnan(list(self.days.values())).all(axis=0))
        self.is_read = self.is_date | self.is_blank

    def order(self, where: Where, fitted: str = "") -> str:
        """That of the whole column. It must be the fitted one, if there is one."""
        lost = {order: self.is_date & np.isnan(days) for order, days in self.days.items()}
        if not (orders := [order for order in ORDERS if not lost[order].any()]):
            best = min(ORDERS, key=lambda order: lost[order].sum())
            raise ValueError(
                f"{where} has dates in two orders: most are {best}, but not "
                f"{few(self.cells.pick(lost[best]), 2)}. Convert each source with pd.to_datetime "
                "before you join them."
            )
        if fitted in orders:
            return fitted
        if fitted:
            raise ValueError(
                f"{where} was {fitted} at fit, but has {few(self.cells.pick(lost[fitted]), 2)}. "
                "Correct those, or convert the column with pd.to_datetime(..., format=...)."
            )
        # Days that are taken for years spread over three decades.
        spans = {order: np.ptp(span_of(self.days[order]) or 0) for order in orders}
        first, *others = (o for o in orders if spans[o] <= 2 * min(spans.values()) + 2 * YEAR)
        for other in others:
            if (differs := np.abs(self.days[first] - self.days[other]) > 0).any():
                k = int(differs.argmax())
                raise ValueError(
                    f"{where} has {self.cells.texts[k]!r}, which could be "
                    f"{shown(self.days[first][k])} or {shown(self.days[other][k])}. Convert the "
                    "column with pd.to_datetime(..., format=...)."
                )
        return first


def _split(text: str) -> tuple[str, str, float, float]:
    """A tidy cell's shape, its numbers with blanks between them, its time and its zone."""
    text, time, ahead = _COMPACT.sub(_spelled_out, text.lower()), 0.0, np.nan
    if not 5 <= len(text) <= _LONGEST:
        return "", "", time, ahead
    if clock := _TIME.search(text):
        text, (time, ahead) = text[: clock.start()] + text[clock.end() :], _in_days(clock)
    if quarter := _QUARTER.fullmatch(text):
        tokens = [quarter[1] or quarter[4], str(3 * int(quarter[2] or quarter[3]) - 2)]
    elif _IN_NUMBERS.fullmatch(text):
        tokens = re.findall("[0-9]+", text)
    else:
        tokens = [token for token in _TOKEN.findall(text) if not _FILLER.fullmatch(token)]
        tokens = [] if _MONTHS.keys().isdisjoint(tokens) else tokens
    shape = "".join(map(_symbol, tokens))
    return shape, " ".join(_MONTHS.get(token, token) for token in tokens), time, ahead


def _in_days(clock: re.Match[str]) -> tuple[float, float]:
    """The time of day, and how far its zone is ahead of UTC."""
    hour, minute, second, half, zone, sign, hours, minutes = clock.groups("")
    hour_of_day = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    time = (3600 * hour_of_day + 60 * int(minute) + float(second or 0)) / 86_400
    if sign:
        return time, int(f"{sign}1") * (60 * int(hours) + int(minutes or 0)) / 1440
    return time, {"": np.nan, "z": 0.0, "utc": 0.0, "gmt": 0.0}.get(zone, np.inf)


def _symbol(token: str) -> str:
    if token.isdecimal():
        return {1: "n", 2: "n", 4: "Y"}.get(len(token), "?")
    return "b" if token in _MONTHS else "?"


def _spelled_out(compact: re.Match[str]) -> str:
    year, month, day, hour, minute, second = compact.groups("00")
    return f"{year}-{month}-{day} {hour}:{minute}:{second}"
