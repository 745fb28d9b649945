"""Spellings of one label, and of a gap."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

_GAP_WORDS = frozenset(
    "na n/a n.a. n.a #n/a #na <na> nan nat null none nil missing unknown unk tbd blank empty "  # noqa: SIM905
    "(blank) (null) #null! #value! #div/0! #ref! #num! #name? \\n n/d n.d. k.a. 0000-00-00".split()
) | {
    "not available",
    "not applicable",
    "not known",
    "no data",
    "0000-00-00 00:00:00",
    "00/00/0000",
    "00.00.0000",
}
_GAP_MARKS = " -\u2010\u2011\u2012\u2013\u2014\u2015\u2212.?*_/#$\u20ac\u00a3"
_DENIAL = re.compile("not? [a-z .]+", re.IGNORECASE)
_GUARDED = re.compile('\'([0-9][^\']*)|="([^"]+)"')
_WHOLE = re.compile(r"([0-9]+)(?:\.0*)?")
_TRUTHS = {"true": "1", "false": "0"}


def as_text(cell: Any) -> str:
    """The same for 7, 7.0 and "7"."""
    if type(cell) is str:
        return cell
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def tidy(text: str) -> str:
    """Without padding, and without the marks that keep digits as text in a spreadsheet."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\ufeff", " ").replace("\u200b", " ")
    text = " ".join(text.split())
    if text.startswith(("'", '="')) and (guarded := _GUARDED.fullmatch(text)):
        return guarded[1] or guarded[2]
    return text


def is_gap(text: str) -> bool:
    """Of tidy text: blank, dashes, or a word such as "unknown"."""
    return not text.strip(_GAP_MARKS) or text.lower() in _GAP_WORDS


def is_denial(text: str) -> bool:
    """Such as "No data" or "not measured". Among numbers it is a gap, but it may name a level."""
    return _DENIAL.fullmatch(text) is not None


def bare(text: str) -> str:
    """What is left of a label that a CSV reader has taken for a number or a boolean."""
    text = tidy(text)
    if whole := _WHOLE.fullmatch(text):
        return whole[1].lstrip("0") or "0"
    return _TRUTHS.get(text.lower(), text)


def as_number(text: str) -> str:
    """As ``bare``, and also the same for "1.50" and 1.5, or for "1E3" and 1000."""
    text = bare(text)
    try:
        return text if "_" in text or text.isdecimal() else as_text(float(text))
    except ValueError:
        return text


def caseless(text: str) -> str:
    return bare(text).casefold()


def skeleton(text: str) -> str:
    """The same for "AB-001" and "ab1". That is too loose to match by, but enough to warn by."""
    return re.sub("(?<![0-9])0+", "", re.sub(r"[\W_]", "", text.casefold()))


def pattern(text: str) -> str:
    """How a number or a date is written, such as "0,0.0" or "a 0 0"."""
    return re.sub("[0-9]+", "0", re.sub(r"[^\W0-9]+", "a", text)).lstrip("-")


AMBIGUOUS = -2


class Spellings:
    """Finds labels among known ones: as they are, else padded otherwise, else without zeros."""

    def __init__(self, known: Iterable[Any], ignores_case: bool = False) -> None:
        self._texts = [as_text(label) for label in known]
        self._rules: list[Callable[[str], str]] = [str, tidy, bare, *[caseless] * ignores_case]
        self._positions: dict[Callable[[str], str], dict[str, int]] = {}

    def find(self, label: Any) -> int:
        """Its position, -1 if it is unknown, or AMBIGUOUS if it could be several."""
        text = as_text(label)
        # A number has lost its spelling, so 7 is "07" as much as it is "7".
        if not isinstance(label, str) and self._by(as_number).get(as_number(text)) == AMBIGUOUS:
            return AMBIGUOUS
        for rule in self._rules if isinstance(label, str) else [*self._rules, as_number]:
            if (position := self._by(rule).get(rule(text), -1)) != -1:
                return position
        return -1

    def resembling(self, label: Any) -> int:
        """As ``find``, whatever the case, the punctuation and the zeros."""
        return self._by(skeleton).get(skeleton(as_text(label)), -1)

    def _by(self, rule: Callable[[str], str]) -> dict[str, int]:
        if rule not in self._positions:
            positions: dict[str, int] = {}
            for position, key in enumerate(map(rule, self._texts)):
                positions[key] = AMBIGUOUS if key in positions else position
            self._positions[rule] = positions
        return self._positions[rule]


def unify(labels: list[Any]) -> tuple[list[Any], list[Any]]:
    """For each distinct label, one that stands for all that differ from it in type or padding.

    Text that differs by leading zeros may name two things. It stays apart, and such a pair comes
    second, if there is one.
    """
    texts = {label: tidy(label) for label in labels if isinstance(label, str)}
    chosen: dict[str, Any] = {}
    for label, text in texts.items():
        if text not in chosen or (len(label), label) < (len(chosen[text]), chosen[text]):
            chosen[text] = label
    known = list(chosen.values())
    spellings, unified = Spellings(known), []
    for label in labels:
        if label in texts:
            unified.append(chosen[texts[label]])
        else:
            position = spellings.find(label) if known else -1
            unified.append(known[position] if position >= 0 else label)
    first: dict[str, str] = {}
    for text, label in chosen.items():
        if text[:1].isdigit() and (other := first.setdefault(bare(text), label)) != label:
            return unified, [other, label]
    return unified, []
