"""pandas' indexes and frames as tuples of arrays, since skops cannot save them as they are."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

_INDEX, _FRAME, _CELL = "sklearn_hsar index", "sklearn_hsar frame", "sklearn_hsar cell"
_DATES = pd.Timestamp, pd.Period, pd.Timedelta


def pack(value: Any) -> Any:
    """Anything else stays as it is, and so does what would not come back the same."""
    if isinstance(value, _DATES):
        return _CELL, pack(pd.Index([value]))
    if (is_frame := type(value) is pd.DataFrame) or isinstance(value, pd.Index):
        with suppress(TypeError, ValueError, NotImplementedError):
            return _pack_frame(value) if is_frame else _pack_index(value)
    return value


def unpack(saved: Any) -> Any:
    tag = saved[0] if type(saved) is tuple and saved and type(saved[0]) is str else None
    if tag not in (_INDEX, _FRAME):
        return unpack(saved[1])[0] if tag == _CELL else saved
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
    # pandas cannot read every step that it writes, such as business days with holidays.
    with suppress(ValueError):
        return index if frequency is None else type(index)(index, freq=frequency)
    return index


def pack_labels(labels: Any) -> Any:
    """An array that holds pandas' own dates is packed as the index that it came from."""
    first = labels[0] if isinstance(labels[0], tuple) else labels[:1]
    has_dates = any(isinstance(cell, _DATES) for cell in first)
    return pack(pd.Index(list(labels))) if has_dates else labels


def unpack_labels(saved: Any) -> Any:
    return (
        saved
        if isinstance(saved, np.ndarray)
        else np.array(unpack(saved).to_flat_index(), dtype=object)
    )


def _pack_frame(frame: Any) -> tuple[Any, ...]:
    types = set(frame.dtypes)
    if len(types) == 1 and isinstance(dtype := types.pop(), np.dtype) and dtype.kind in "biuf":
        cells = frame.to_numpy()
    else:
        cells = [_pack_values(series) for _, series in frame.items()]
    return _FRAME, _pack_index(frame.index), _pack_index(frame.columns), cells


def _pack_index(index: Any) -> tuple[Any, ...]:
    if isinstance(index, pd.RangeIndex):
        return _INDEX, [index.name], (index.start, index.stop, index.step), None
    if isinstance(index, pd.MultiIndex) and index.nlevels == 1:
        raise NotImplementedError
    levels = [_pack_values(index.get_level_values(k).to_series()) for k in range(index.nlevels)]
    has_frequency = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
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
    if levels is not None:
        return pd.Series(pd.Categorical.from_codes(values, unpack(levels[0]), levels[1]))
    series = pd.Series(values, dtype=values.dtype)
    if name.startswith("datetime64") and "," in name:
        series = series.dt.tz_localize("UTC")
    # Before pandas 3, "str" would turn a null into the word None.
    return series.astype(name).where(series.notna()) if name == "str" else series.astype(name)
