"""Long arrays as codes for their distinct values, which most columns of a roll have few of."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Array
from .codecs import Tree

_CODED = "sklearn_hsar coded array"
_LONG, _SAMPLE, _MOST_VALUES = 20_000, 2_000, 2**16


def with_codes(flat: Tree) -> Tree:
    return _converted(flat, _encode)


def without_codes(flat: Tree) -> Tree:
    return _converted(flat, _decode)


def _converted(flat: Tree, convert: Callable[[Any], Any]) -> Tree:
    """A value that stands under several names is converted once, and so stays shared."""
    distinct = {id(value): value for value in flat.values()}
    found = {key: convert(value) for key, value in distinct.items()}
    return {name: found[id(value)] for name, value in flat.items()}


def _encode(value: Any) -> Any:
    if type(value) is not np.ndarray or value.ndim not in (1, 2) or len(value) < _LONG:
        return value
    if value.dtype not in (np.dtype(np.float64), np.dtype(np.int64)):
        return value
    columns = [_encode_column(column) for column in np.atleast_2d(value.T)]
    if all(codes is None for _, codes in columns):
        return value
    return _CODED, value.shape, "F" if value.flags.f_contiguous else "C", columns


def _encode_column(column: Array) -> tuple[Array, Array | None]:
    # By their bits, so that NaN and -0.0 come back as they were.
    bits = np.ascontiguousarray(column).view(np.int64)
    sample = bits[:: bits.size // _SAMPLE]
    if np.unique(sample).size < 0.9 * sample.size:
        ordered = np.sort(bits)
        values = ordered[np.append(True, ordered[1:] != ordered[:-1])]
        if values.size <= _MOST_VALUES:
            codes = np.searchsorted(values, bits).astype(np.min_scalar_type(values.size - 1))
            return values.view(column.dtype), codes
    return bits.view(column.dtype), None


def _decode(saved: Any) -> Any:
    if not (type(saved) is tuple and saved and type(saved[0]) is str and saved[0] == _CODED):
        return saved
    _, shape, order, columns = saved
    array = np.empty(shape, columns[0][0].dtype, order)
    for column, (values, codes) in zip(np.atleast_2d(array.T), columns, strict=True):
        column[:] = values if codes is None else values[codes]
    return array
