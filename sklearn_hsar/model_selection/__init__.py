"""Cross-validation when responses are missing and the graph stays whole."""

from ._splitters import ObservedKFold, ObservedSplit
from ._transductive import Transductive

__all__ = ["ObservedKFold", "ObservedSplit", "Transductive"]
