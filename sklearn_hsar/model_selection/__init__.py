"""Cross-validation when responses are missing and the graph stays whole."""

from ._search import LeaveOneOutSearch
from ._splitters import ObservedKFold, ObservedSplit
from ._transductive import Transductive

__all__ = ["LeaveOneOutSearch", "ObservedKFold", "ObservedSplit", "Transductive"]
