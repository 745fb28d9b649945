"""What a column's name says of digits that could be codes or amounts."""

import re
from typing import Any

# Codes of places, whose order means nothing.
_PLACES = "zip zipcode postcode postal plz fips geoid tract ward precinct district nbhd "
_PLACES += "neighborhood neighbourhood"
_CODES = "id code cd key pin apn parcel no number name class type use zone block book map phone "
_CODES += "street plan model style school subdivision"
_AMOUNTS = "sqft sf sqm ft feet footage size acres acreage frontage depth width height price value "
_AMOUNTS += "amount cost tax rent income age year yr built rooms beds bedrooms baths bathrooms "
_AMOUNTS += "stories storeys floors count total distance"
_COARSE = {"price", "cost", "rent", "income", "sqft", "sf", "year", "built", "yrbuilt"}
_PLACE_NAMES = {*_PLACES.split(), "street", "subdivision", "block", "school", "town", "city"}
_PLACE_NAMES |= {"county", "township", "borough", "suburb", "region", "area", "location"}
_PLACE_NUMBERS = {*_PLACES.split(), "dist", "distance", "elevation", "school"}
_HOUSE = "age year yr built yrbuilt yearbuilt sqft sf sqm lot lotsize acres rooms beds bedrooms "
_HOUSE += "baths bathrooms stories grade style"
_MEANINGS = {
    word: meaning
    for meaning, words in (("place", _PLACES), ("code", _CODES), ("amount", _AMOUNTS))
    for word in words.split()
}


def words_of(name: Any) -> list[str]:
    """Without the prefix that a transformer gave it."""
    own = str(name).rpartition("__")[2]
    return re.findall("[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", own).lower())


def names_a_place(name: Any, holds_levels: bool) -> bool:
    return not (_PLACE_NAMES if holds_levels else _PLACE_NUMBERS).isdisjoint(words_of(name))


def names_the_house(name: Any) -> bool:
    return not set(_HOUSE.split()).isdisjoint(words_of(name))


def meaning_of(name: Any) -> str | None:
    """One of "place", "code" and "amount", by the last word that has a meaning."""
    words = words_of(name)
    if words[:2] in (["number", "of"], ["no", "of"]):
        return "amount"
    meanings = [_MEANINGS[word] for word in words if word in _MEANINGS]
    if "place" in meanings[-2:] and meanings[-1] != "amount":
        # "district_score" is no code, but "zip_code" is.
        return "place" if words[-1] in _MEANINGS else None
    return meanings[-1] if meanings else None


def is_never_in_thousandths(name: Any) -> bool:
    """Whether the name is that of money, a floor area in feet or a year."""
    return not _COARSE.isdisjoint(words_of(name)[-1:])
