"""Numbers as text, with thousands marks, decimal commas, currency signs and units."""

import math
import re
from collections import Counter
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from .._typing import Array
from .distinct import Distinct

# Longer text is no number. The limit keeps the time in proportion to the input.
_LONGEST = 60
CURRENCY = re.compile(r"[$€£¥₹₩₽₪₺]|(?:US|[ACR])\$|USD|EUR|GBP|CHF|CAD|AUD|kr\.?")
# Each unit's spellings, without points and blanks.
_UNITS = {
    "sq ft": "sqft sf ft2 ft\u00b2 sqfeet squarefeet",
    "sq m": "sqm m2 m\u00b2 qm squaremetres squaremeters",
    "acres": "ac acre acres",
    "ha": "ha hectare hectares",
    "ft": "ft feet",
    "m": "m metres meters",
    "mi": "mi mile miles",
    "years": "yr yrs year years",
    "degrees": "\u00b0",
    "km": "km",
    "%": "%",
}
# After a currency sign. Without one, a capital M is no unit.
_POWERS = {"k": "e3", "m": "e6", "million": "e6"}
_UNIT_OF = {spelling: unit for unit, spellings in _UNITS.items() for spelling in spellings.split()}
_NUMERAL = re.compile(
    rf"([-+]?) ?({CURRENCY.pattern})? ?([-+]?)([.,]?[0-9](?:[0-9.,' ]*[0-9])?\.?)"
    r"([eE][-+][0-9]{1,3}|[eE][0-9]{1,3})? ?((?![-/.,:;+(])[^0-9]*(?:(?<=[mt])2)?)"
)
_PLAIN_MARKS = str.maketrans("\u2212\u2013\u2019", "--'")
_NO_CENTS = re.compile("(?<=[0-9][.,])--?")
_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "-inf": -math.inf, "infinity": math.inf}
# Groups are of three digits, or of two before the last, as in India.
_BY_POINT = re.compile(r"([1-9]\d{0,2}(([,' ])\d{3}(\3\d{3})*|(,\d\d)+,\d{3})|\d*)(\.\d*)?")
_BY_COMMA = re.compile(r"([1-9]\d{0,2}([.' ])\d{3}(\2\d{3})*|\d*)(,\d*)?")
_READINGS = (_BY_POINT, str.maketrans("", "", ",' ")), (_BY_COMMA, str.maketrans(",", ".", ".' "))
_NONE = math.nan, math.nan, ""


class Numerals:
    """The value of each distinct cell with a decimal point and with a decimal comma, or NaN."""

    def __init__(self, cells: Distinct, unit: str | None = None) -> None:
        """Cells in another unit than this one, or else than the column's, have no value."""
        by_point, by_comma, units = zip(*map(_numeral, cells.cells, cells.texts), strict=True)
        values = np.array([by_point, by_comma])
        self.cells, self.units = cells, np.array(units, dtype=object)
        self.is_numeral = ~np.isnan(values).all(axis=0)  # In whatever unit.
        self.unit = unit or _unit_of_column(units, self.is_numeral.sum())
        # A bare 7 beside 5% could be either 7% or 700%.
        is_bare = (self.units == "") & ((self.unit != "%") | (values[0] == 0))
        values[:, (self.units != self.unit) & ~is_bare] = np.nan
        self.by_point: Array = values[0]
        self.by_comma: Array = values[1]
        self.is_read: Array = np.asarray(~np.isnan(values).all(axis=0))
        self.has_two_values = (self.by_point < self.by_comma) | (self.by_point > self.by_comma)

    def by(self, mark: str) -> Array:
        """With this decimal mark wherever a cell allows it."""
        first, second = (self.by_point, self.by_comma)[:: -1 if mark == "," else 1]
        return np.where(np.isnan(first), second, first)

    def marks(self) -> list[str]:
        """The decimal marks that some cell needs."""
        others = {".": self.by_comma, ",": self.by_point}
        return [mark for mark in others if (self.is_read & np.isnan(others[mark])).any()]


def _unit_of_column(units: tuple[str, ...], n_numbers: int) -> str:
    """A currency sign may be on any few cells. But "3 acres" among bare areas is another unit."""
    for unit, count in Counter(filter(None, units)).most_common(1):
        is_usual = unit in _UNITS and count >= n_numbers / 2
        return unit if is_usual or CURRENCY.fullmatch(unit) else ""
    return ""


def _numeral(cell: Any, text: str) -> tuple[float, float, str]:
    """Its values with either decimal mark, and its unit. ``text`` is the tidy cell."""
    if len(text) > _LONGEST:
        return _NONE
    if type(cell) is not str and isinstance(cell, Real | Decimal):
        return float(cell), float(cell), ""
    if (value := _WORDS.get(text.lower())) is not None:
        return value, value, ""
    # Accountants put debts in brackets, but "(1)" is a code.
    if len(text) > 4 and text[0] == "(" and text[-1] == ")":
        text = f"-{text[1:-1]}"
    match = _NUMERAL.fullmatch(_NO_CENTS.sub("00", text.translate(_PLAIN_MARKS)))
    if match is None or (match[1] and match[3]):
        return _NONE
    sign, currency, late_sign, digits, power, unit = match.groups("")
    if digits.isdecimal() and power[1:].isdecimal():
        return _NONE  # A code such as "2E3". Programs write "2e+03" or "2.0E3".
    if currency and unit.lower() in _POWERS:
        power, unit = _POWERS[unit.lower()], ""
    elif unit and unit != "M" and not CURRENCY.fullmatch(unit):
        unit = re.sub("[. ]", "", unit.lower())
        unit = _UNIT_OF.get(unit, unit)
    by_point, by_comma = (
        float(sign + late_sign + digits.translate(marks) + power) / (100 if unit == "%" else 1)
        if form.fullmatch(digits)
        else math.nan
        for form, marks in _READINGS
    )
    return by_point, by_comma, unit or currency
