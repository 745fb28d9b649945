"""Type aliases shared by all layers."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A SciPy sparse array. SciPy ships no type information.
Sparse: TypeAlias = Any
