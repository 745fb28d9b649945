"""The models of the measurement error, one to a file."""

from functools import cache
from typing import Any

from .._discovery import named_subclasses
from .._options import check_choice
from .base import NoiseModel
from .gaussian import Gaussian


@cache
def all_noises() -> dict[str, type[NoiseModel]]:
    return named_subclasses(__name__, NoiseModel)


def noise_for(regressor: Any) -> NoiseModel:
    """The one that the regressor's arguments ask for."""
    asked = [noise for kind in all_noises().values() if (noise := kind.asked_by(regressor))]
    if len(asked) > 1:
        raise ValueError(
            f"{asked[0].argument} and {asked[1].argument} each set the measurement error, and "
            "cannot be combined. Leave one of the two out."
        )
    noise = asked[0] if asked else Gaussian()
    if not asked or noise.argument != "measurement_error":
        check_choice(regressor.measurement_error, "measurement_error", True, False)
    return noise
