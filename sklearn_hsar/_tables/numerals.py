"""Numbers with thousands separators, decimal commas, currency signs and units."""

import math
import re
from typing import NamedTuple

# Longer text is no number. The limit keeps the time in proportion to the input.
_LONGEST = 60
_CURRENCY = r"[$€£¥₹₩₽₪₺]|(?:US|[ACR])\$|USD|EUR|GBP|CHF|CAD|AUD|kr\.?"
_UNITS = {
    "sq ft": r"sq\.? ?ft\.?|sf|ft[2\u00b2]",
    "sq m": r"sq\.? ?m\.?|m[2\u00b2]|qm",
    "acres": r"ac\.?|acres?",
    "ha": "ha",
    "ft": r"ft\.?",
    "km": "km",
    "mi": r"mi\.?",
    "m": "(?-i:m)",  # A capital stands for millions.
    "%": "%",
    "degrees": "\u00b0",
}
_UNIT = re.compile("|".join(f"({pattern})" for pattern in _UNITS.values()), re.IGNORECASE)
_NUMERAL = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<currency>{_CURRENCY})? ?(?P<late_sign>[-+]?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?\.?)(?P<power>[eE][-+]?[0-9]{1,3})?"
    rf" ?(?:(?P<late_currency>{_CURRENCY})|(?P<unit>[^0-9].*))?"
)
_PLAIN = re.compile(r"-?[0-9]+(?:\.(?:[0-9]{1,2}|[0-9]{4,}))?")
_NO_CENTS = re.compile("(?<=[0-9])([.,])--?")
_MULTIPLES = {"k": 1e3, "m": 1e6}
_PLAIN_MARKS = str.maketrans("\u2212\u2013\u2019", "--'")
_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "-inf": -math.inf, "infinity": math.inf}


def _written_with(decimal: str, thousands: str) -> re.Pattern[str]:
    """Groups are of three digits, or of two before the last, as in India."""
    grouped = rf"[1-9][0-9]{{0,2}}([{thousands}' ])(?:[0-9]{{3}}\1)*[0-9]{{3}}"
    indian = rf"[1-9][0-9]?(?:[{thousands}][0-9]{{2}})+[{thousands}][0-9]{{3}}"
    whole = f"{grouped}|{indian}" if thousands == "," else grouped
    return re.compile(rf"(?:{whole}|[0-9]*)(?:[{decimal}][0-9]*)?")


_BY_POINT = _written_with(".", ","), str.maketrans("", "", ",' ")
_BY_COMMA = _written_with(",", "."), str.maketrans(",", ".", ".' ")


class Numeral(NamedTuple):
    """Its value with a decimal point and with a decimal comma, or NaN where it has none."""

    by_point: float
    by_comma: float
    unit: str = ""


NO_NUMERAL = Numeral(math.nan, math.nan)


def is_currency(unit: str) -> bool:
    return re.fullmatch(_CURRENCY, unit) is not None


def read_numeral(text: str) -> Numeral:
    """Of tidy text."""
    if len(text) > _LONGEST:
        return NO_NUMERAL
    if _PLAIN.fullmatch(text):
        return Numeral(float(text), math.nan if "." in text else float(text))
    if (value := _WORDS.get(text.lower())) is not None:
        return Numeral(value, value)
    # Accountants put debts in brackets, but "(1)" is a code.
    is_debt = len(text) > 4 and text[0] == "(" and text[-1] == ")"
    text = (f"-{text[1:-1]}" if is_debt else text).translate(_PLAIN_MARKS)
    match = _NUMERAL.fullmatch(_NO_CENTS.sub(r"\g<1>00", text))
    if match is None or (match["sign"] and match["late_sign"]):
        return NO_NUMERAL
    digits, power = match["digits"], match["power"] or ""
    if digits.isdecimal() and power[1:].isdecimal():
        return NO_NUMERAL  # A code such as "2E3". Programs write "2e+03" or "2.0E3".
    unit = match["currency"] or match["late_currency"] or ""
    factor = -1.0 if "-" in (match["sign"], match["late_sign"]) else 1.0
    if unit and (match["unit"] or "").lower() in _MULTIPLES:
        factor *= _MULTIPLES[match["unit"].lower()]
    elif match["unit"]:
        if (found := _UNIT.fullmatch(match["unit"])) is None:
            return NO_NUMERAL
        unit = list(_UNITS)[(found.lastindex or 1) - 1]
    divisor = 100 if unit == "%" else 1
    by_point, by_comma = (
        float(digits.translate(marks) + power) * factor / divisor
        if form.fullmatch(digits)
        else math.nan
        for form, marks in (_BY_POINT, _BY_COMMA)
    )
    return Numeral(by_point, by_comma, unit)
