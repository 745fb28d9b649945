"""pandas' indexes and frames as tuples of arrays, since skops cannot save them as they are."""

from contextlib import suppress
from typing import Any

import numpy as np

from .._tables.columns import is_instance

_INDEX, _FRAME = "sklearn_hsar index", "sklearn_hsar frame"


def pack(value: Any) -> Any:
    """Anything else stays as it is, and so does what would not come back the same."""
    is_frame = is_instance(value, "pandas", "DataFrame") and type(value).__name__ == "DataFrame"
    if is_frame or is_instance(value, "pandas", "Index"):
        with suppress(TypeError, ValueError, NotImplementedError):
            return _pack_frame(value) if is_frame else _pack_index(value)
    return value


def unpack(saved: Any) -> Any:
    tag = saved[0] if type(saved) is tuple and saved and type(saved[0]) is str else None
    if tag not in (_INDEX, _FRAME):
        return saved
    import pandas as pd

    if tag == _FRAME:
        _, index, names, cells = saved
        if isinstance(cells, list):
            cells = {k: _unpack_values(*column) for k, column in enumerate(cells)}
        return pd.DataFrame(cells).set_axis(unpack(index)).set_axis(unpack(names), axis=1)
    _, names, levels, frequency = saved
    if isinstance(levels, tuple):
        return pd.RangeIndex(*levels, name=names[0])
    arrays = [_unpack_values(*level) for level in levels]
    if len(arrays) > 1:
        return pd.MultiIndex.from_arrays(arrays, names=names)
    index = pd.Index(arrays[0], dtype=arrays[0].dtype).rename(names[0])
    return index if frequency is None else type(index)(index, freq=frequency)


def pack_labels(labels: Any) -> Any:
    """An array that holds pandas' own dates is packed as the index that it came from."""
    if not is_instance(labels[0], "pandas", "Timestamp", "Period"):
        return labels
    import pandas as pd

    return pack(pd.Index(labels))


def unpack_labels(saved: Any) -> Any:
    return saved if isinstance(saved, np.ndarray) else np.array(unpack(saved), dtype=object)


def _pack_frame(frame: Any) -> tuple[Any, ...]:
    types = set(frame.dtypes)
    if len(types) == 1 and isinstance(dtype := types.pop(), np.dtype) and dtype.kind in "biuf":
        cells = frame.to_numpy()
    else:
        cells = [_pack_values(series) for _, series in frame.items()]
    return _FRAME, _pack_index(frame.index), _pack_index(frame.columns), cells


def _pack_index(index: Any) -> tuple[Any, ...]:
    if is_instance(index, "pandas", "RangeIndex"):
        return _INDEX, [index.name], (index.start, index.stop, index.step), None
    if is_instance(index, "pandas", "MultiIndex") and index.nlevels == 1:
        raise NotImplementedError
    levels = [_pack_values(index.get_level_values(k).to_series()) for k in range(index.nlevels)]
    has_frequency = is_instance(index, "pandas", "DatetimeIndex", "TimedeltaIndex")
    return _INDEX, list(index.names), levels, index.freqstr if has_frequency else None


def _pack_values(series: Any) -> tuple[Any, ...]:
    """The name of the type, the values and, for a category, its levels and whether they rank."""
    dtype, name = series.dtype, str(series.dtype)
    if isinstance(dtype, np.dtype):
        return name, series.to_numpy(), None
    if name == "category":
        return name, series.cat.codes.to_numpy(), (_pack_index(dtype.categories), dtype.ordered)
    if name.startswith(("Sparse", "geometry")):
        raise NotImplementedError
    if name.startswith("datetime64"):
        values = series.dt.tz_convert(None).to_numpy()
    else:
        text = series.astype(str) if name.startswith("period") else series
        values = np.where(series.isna(), None, text.to_numpy(dtype=object))
    if not _unpack_values(name, values, None).equals(series.reset_index(drop=True)):
        raise NotImplementedError
    return name, values, None


def _unpack_values(name: str, values: Any, levels: Any) -> Any:
    import pandas as pd

    if levels is not None:
        return pd.Series(pd.Categorical.from_codes(values, unpack(levels[0]), levels[1]))
    series = pd.Series(values, dtype=values.dtype)
    if name.startswith("datetime64") and "," in name:
        series = series.dt.tz_localize("UTC")
    # Before pandas 3, "str" would turn a null into the word None.
    return series.astype(name).where(series.notna()) if name == "str" else series.astype(name)
