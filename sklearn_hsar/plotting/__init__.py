"""Pictures of a fit, in the style of scikit-learn's displays. They need matplotlib."""

from ._map import PredictionMapDisplay
from ._residuals import LeaveOneOutDisplay
from ._surface import LikelihoodSurfaceDisplay

__all__ = ["LeaveOneOutDisplay", "LikelihoodSurfaceDisplay", "PredictionMapDisplay"]
