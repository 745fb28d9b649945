"""Checking a later table's column names, for every library, in scikit-learn's words."""

from typing import Any

from .._warn import warn


def are_feature_names(names: list[Any] | None) -> bool:
    return names is not None and all(isinstance(name, str) for name in names)


def check_names(
    fitted: list[Any] | None, given: list[Any] | None, widths: tuple[int, int], estimator: str
) -> None:
    """``widths`` are the numbers of columns at fit and now."""
    was_named, is_named = are_feature_names(fitted), are_feature_names(given)
    differ = fitted is not None and given is not None and fitted != given
    if fitted and given and differ and ((was_named and is_named) or set(fitted) == set(given)):
        raise ValueError(
            "The feature names should match those that were passed during fit.\n"
            f"{_difference(fitted, given)}Select the fitted columns, in their order."
        )
    if widths[0] != widths[1]:
        raise ValueError(
            f"X has {widths[1]} features, but {estimator} is expecting {widths[0]} features as "
            "input. Pass the columns that were fitted."
        )
    if was_named and not is_named:
        what = f"does not have valid feature names, but {estimator} was fitted with feature names"
        warn(f"X {what}", UserWarning)
    elif is_named and not was_named:
        warn(f"X has feature names, but {estimator} was fitted without feature names", UserWarning)


def _difference(fitted: list[Any], given: list[Any]) -> str:
    unseen, missing = set(given) - set(fitted), set(fitted) - set(given)
    if not (unseen or missing):
        return "Feature names must be in the same order as they were in fit.\n"
    lines = []
    for title, names in (
        ("unseen at fit time", unseen),
        ("seen at fit time, yet now missing", missing),
    ):
        if names:
            lines += [f"Feature names {title}:", *(f"- {name}" for name in sorted(names)[:5])]
            lines += ["- ..."] * (len(names) > 5)
    return "\n".join([*lines, ""])
