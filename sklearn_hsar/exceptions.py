"""Errors and warnings that the package raises."""

__all__ = [
    "DegenerateFitWarning",
    "ExtrapolationWarning",
    "InsufficientMemoryError",
    "PlaceWarning",
    "RedundantColumnsWarning",
    "SaleDateWarning",
    "SlowBackendWarning",
    "UnitMatchWarning",
]


class InsufficientMemoryError(MemoryError, ValueError):
    """A job was refused because it would not fit in the memory limit."""


class DegenerateFitWarning(UserWarning):
    """The fit is finite but should not be used as is.

    It is exact, rho is at its bound, sales are listed twice, or gross errors are too many.
    """


class ExtrapolationWarning(UserWarning):
    """The observed rows cannot support some predictions. It names them and the column to blame."""


class PlaceWarning(UserWarning):
    """Coordinates look wrong, or so many units share a spot that the graph suffers."""


class RedundantColumnsWarning(UserWarning):
    """Some covariates are constant or collinear over the rows with an observed response."""


class SaleDateWarning(UserWarning):
    """Rows have no date, or it is unclear which column dates the sales."""


class SlowBackendWarning(UserWarning):
    """A large fit runs on SciPy because neither back end with CHOLMOD is installed."""


class UnitMatchWarning(UserWarning):
    """Rows were matched to units by the documented rules, but the match looks unintended."""
