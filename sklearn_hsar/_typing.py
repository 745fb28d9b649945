"""Type aliases shared by all layers."""

from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

if TYPE_CHECKING:
    import polars as pl
    import pyarrow as pa

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sparse.sparray
DataFrame: TypeAlias = pd.DataFrame
# What comes back in the library that X, or y, came in.
Frame: TypeAlias = "pd.DataFrame | pl.DataFrame | pa.Table"
Series: TypeAlias = "pd.Series | pl.Series | pa.Array"
Response: TypeAlias = "Array | Series | Frame | list[float] | tuple[float, ...]"
