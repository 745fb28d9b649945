"""Dates with month names, two-digit years, times and zones."""

import re
from typing import NamedTuple

# Longer text is no date. The limit keeps the time in proportion to the input.
_LONGEST = 90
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
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"  # June or July.
}
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_FILLERS = {day[:length] for day in _WEEKDAYS for length in (3, 4, 5, None)}
_FILLERS |= {"st", "nd", "rd", "th", "er", "of", "de", "at"}
# Hours ahead of UTC.
_ZONES = {"": 0, "z": 0, "utc": 0, "gmt": 0, "wet": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2}
_ZONES |= {"eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "hst": -10}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_ZONE = (
    rf" ?(?P<zone>{'|'.join(sorted(_ZONES, key=len, reverse=True))})"
    r" ?(?:(?P<sign>[-+])(?P<hours>[0-9]{1,2}):?(?P<minutes>[0-9]{2})?)?(?: ?[\[(][^\])]*[\])])?"
)
_TIME = re.compile(
    r"[t :_](?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}(?:\.[0-9]+)?))?"
    rf"(?: ?(?P<half>[ap])\.?m\.?)?{_ZONE}(?P<year> [0-9]{{4}})?$"
)
_COMPACT = re.compile(
    r"(?P<date>[0-9]{8})(?:[t ]?(?P<hour>[0-9]{2})(?P<minute>[0-9]{2})"
    rf"(?P<second>[0-9]{{2}}(?:\.[0-9]+)?)?{_ZONE})?"
)
_THREE_NUMBERS = re.compile(r"([0-9]{1,4})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{1,4})[.,z]?")
_YEAR_MONTH = re.compile(r"(?P<year>[0-9]{4})[-/m](?P<month>[0-9]{2})")
_MONTH_YEAR = re.compile(r"(?P<month>[0-9]{1,2})[-/](?P<year>[0-9]{4})")
_QUARTER = re.compile(r"([0-9]{4})[- ]?q([1-4])|q([1-4])[- /]?([0-9]{4})")
_EAST_ASIAN = str.maketrans("年月", "--", "日")
_TOKENS = re.compile(r"[0-9]+|[^\W0-9_]+|[^-/., ']")

# How the three numbers of a date may be ordered.
YEAR_FIRST, YEAR_LAST, ANY_ORDER = 1, 2, 3


class WrittenDate(NamedTuple):
    """With YEAR_FIRST, the numbers are the year, month and day. A year below 100 has two digits."""

    order: int
    first: int
    second: int
    third: int
    seconds: float = 0.0  # Since midnight in UTC.


NO_DATE = WrittenDate(0, 0, 0, 0)


def read_date(text: str) -> WrittenDate:
    """Of tidy text. Whether such a day exists is left to the caller."""
    if not 5 <= len(text) <= _LONGEST:
        return NO_DATE
    text, seconds = text.lower().translate(_EAST_ASIAN), 0.0
    if time := _COMPACT.fullmatch(text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:8]}"
    elif ":" in text and (time := _TIME.search(text)):
        text = text[: time.start()] + (time["year"] or "")
    if time and time["hour"]:
        if (found := _seconds(time.groupdict())) is None:
            return NO_DATE
        seconds = found
    date = _in_numbers(text) or _in_words(text)
    return NO_DATE if date is None else WrittenDate(*date, seconds)


def _seconds(time: dict[str, str]) -> float | None:
    hour, minute, second = int(time["hour"]), int(time["minute"]), float(time["second"] or 0)
    if hour > (12 if time.get("half") else 24) or minute > 59 or second >= 61:
        return None
    if time.get("half"):
        hour = hour % 12 + 12 * (time["half"] == "p")
    ahead = 60 * int(time["hours"] or 0) + int(time["minutes"] or 0)
    ahead = 60 * _ZONES[time["zone"]] + (-ahead if time["sign"] == "-" else ahead)
    return 60 * (60 * hour + minute - ahead) + second


def _is_year(digits: str) -> bool:
    return len(digits) == 2 or (len(digits) == 4 and digits[0] != "0")


def _in_numbers(text: str) -> tuple[int, int, int, int] | None:
    if match := _THREE_NUMBERS.fullmatch(text):
        first, _, second, third = match.groups()
        may_lead = _is_year(first) and len(third) <= 2
        may_end = _is_year(third) and len(first) <= 2
        if not (may_end or (may_lead and len(first) == 4)):
            return None
        return YEAR_FIRST * may_lead + YEAR_LAST * may_end, int(first), int(second), int(third)
    if match := _YEAR_MONTH.fullmatch(text) or _MONTH_YEAR.fullmatch(text):
        year, month = match["year"], int(match["month"])
    elif match := _QUARTER.fullmatch(text):
        year, month = match[1] or match[4], 3 * int(match[2] or match[3]) - 2
    else:
        return None
    return (YEAR_FIRST, int(year), month, 1) if _is_year(year) else None


def _in_words(text: str) -> tuple[int, int, int, int] | None:
    numbers, months = [], []
    for token in _TOKENS.findall(text):
        if token.isascii() and token.isdecimal():
            numbers.append(token)
        elif token in _MONTHS:
            months.append(_MONTHS[token])
        elif token not in _FILLERS:
            return None
    if len(months) != 1 or len(numbers) not in (1, 2):
        return None
    day, year = numbers if len(numbers) == 2 else ("1", numbers[0])
    if len(day) == 4:
        day, year = year, day
    if not _is_year(year) or len(day) > 2:
        return None
    return YEAR_FIRST, int(year), months[0], int(day)
