"""Pictures of a fit, in the style of scikit-learn's displays. They need matplotlib."""

from ._comparables import ComparablesDisplay
from ._explanation import ExplanationDisplay
from ._index import PriceIndexDisplay
from ._map import PredictionMapDisplay
from ._ratios import RatioStudyDisplay
from ._residuals import LeaveOneOutDisplay
from ._surface import LikelihoodSurfaceDisplay

__all__ = [
    "ComparablesDisplay",
    "ExplanationDisplay",
    "LeaveOneOutDisplay",
    "LikelihoodSurfaceDisplay",
    "PredictionMapDisplay",
    "PriceIndexDisplay",
    "RatioStudyDisplay",
]
