"""What the data say of a match at fit: under the right one, neighbours resemble each other."""

from functools import cached_property

import numpy as np

from .._linalg.patterns import major_indices, with_values
from .._typing import Array, Sparse
from .cells import n_distinct

# Limits that keep the cost small beside a fit.
_MOST_PAIRS, _MOST_ROWS, _MOST_COLUMNS = 200_000, 20_000, 8
# In standard deviations: clear resemblance, a clear lead, and support for either. They lead to a
# refusal, so chance must hardly ever reach them.
_CLEAR, _LEAD, _SOME = 4.5, 3.0, 2.0
# Units this close in W's order can resemble each other because the rows were sorted.
_ADJACENT = 3


class Neighbourhoods:
    """Compares matches, each of which gives the unit of every row."""

    def __init__(self, W: Sparse, numbers: Array, y: Array) -> None:
        self._W, self._numbers, self._y = W, numbers, y

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        W, n = self._W, self._W.shape[0]
        links = with_values(W, np.ones(W.nnz, dtype=bool))
        if np.isfinite(self._y).sum() < 0.4 * n and W.nnz**2 / n < 20 * _MOST_PAIRS:
            # Few neighbours are both observed, so look a step further.
            links = links + links @ links
        i, j = major_indices(links).astype(np.int64), links.indices.astype(np.int64)
        if i.size > 2 * _MOST_PAIRS:
            kept = np.random.default_rng(0).integers(i.size, size=2 * _MOST_PAIRS)
            i, j = i[kept], j[kept]
        keys = np.sort((np.minimum(i, j) * n + np.maximum(i, j))[i != j])
        return np.divmod(keys[np.append(True, keys[1:] != keys[:-1])], n)

    @cached_property
    def _variables(self) -> list[Array]:
        """The least-squares residual and some covariates, standardised, with NaN for gaps."""
        columns = [_standardised(column) for column in self._numbers.T[: 4 * _MOST_COLUMNS]]
        seen = np.flatnonzero(np.isfinite(self._y))
        seen = seen[:: max(seen.size // _MOST_ROWS, 1)]
        used = np.nan_to_num(np.array(columns[: seen.size // 4])).reshape(-1, self._y.size)
        y = _standardised(self._y)
        slopes = np.linalg.lstsq(np.c_[used.T[seen], np.ones(seen.size)], y[seen], rcond=None)[0]
        variables = [_standardised(y - slopes[:-1] @ used), *columns[:_MOST_COLUMNS]]
        return [np.clip(variable, -3, 3) for variable in variables]

    def _on_units(self, variable: Array, match: Array) -> Array:
        values = np.full(self._W.shape[0], np.nan)
        values[match] = variable - np.nanmean(variable)
        return values

    def _resemblance(self, variable: Array, match: Array) -> tuple[float, float]:
        """Moran's z, and that of linked pairs against pairs half as far apart in W's order.

        Sorting the rows makes the first large on a lattice, but not the second.
        """
        (i, j), v = self._pairs, self._on_units(variable, match)
        far = j - i > _ADJACENT
        linked, halfway = v[i[far]] * v[j[far]], v[i[far]] * v[(i[far] + j[far]) // 2]
        return _z(v[i] * v[j]), _z_of_gap(linked, halfway)

    def favour(self, other: Array, current: Array) -> bool:
        """Whether some variable clearly speaks for the other match, and none for the current."""
        votes = set()
        for variable in self._variables:
            a, b = self._resemblance(variable, other), self._resemblance(variable, current)
            for vote, (z, control), (rival, _) in ((True, a, b), (False, b, a)):
                if abs(z) > max(_CLEAR, abs(rival) + _LEAD) and control * np.sign(z) > _SOME:
                    votes.add(vote)
        return votes == {True}

    def vouch_for(self, match: Array) -> bool:
        """Whether neighbours resemble each other, and not only where they are consecutive rows."""
        i, j = self._pairs
        far = j - i > _ADJACENT
        for variable in self._variables:
            v = self._on_units(variable, match)
            products = v[i] * v[j]
            z = _z(products)
            fading = np.sign(z) * _z_of_gap(products[~far], products[far])
            if abs(z) > _LEAD and fading < _SOME + 0.5:
                return True
        return False

    def are_close(self, xy: Array, match: Array) -> bool:
        """Whether W links rows that are clearly nearer on the map than any two rows are."""
        i, j = self._pairs
        points = np.full((self._W.shape[0], 2), np.nan)
        points[match] = xy
        others = np.random.default_rng(0).permutation(j)
        linked, chance = (np.linalg.norm(points[i] - points[k], axis=1) for k in (j, others))
        if min(np.isfinite(linked).sum(), np.isfinite(chance).sum()) < 50:
            return True
        return bool(np.nanmedian(linked) < 0.8 * np.nanmedian(chance))

    def sorted_on_a_lattice(self, match: Array) -> bool:
        """Whether W is a lattice, along whose rows some measurement only rises or only falls."""
        if not any(map(_is_sorted_measurement, (self._y, *self._numbers.T))):
            return False
        offsets = np.unique(np.abs(major_indices(self._W) - self._W.indices))
        in_order = bool(np.all(np.diff(match) == 1))
        return in_order and offsets.size <= 8 and offsets[-1] > _ADJACENT + 1


def _standardised(values: Array) -> Array:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return np.zeros(values.size)
    scaled = np.where(np.isfinite(values), values, np.nan) / (np.abs(finite).max() or 1.0)
    return (scaled - np.nanmean(scaled)) / (np.nanstd(scaled) or 1.0)


def _z(products: Array) -> float:
    """Scaled by its own terms too, so that outliers cannot fake it."""
    products = products[np.isfinite(products)]
    return float(products.sum() / np.sqrt(max(float(products @ products), 0.5 * products.size, 1)))


def _z_of_gap(a: Array, b: Array) -> float:
    a, b = a[np.isfinite(a)], b[np.isfinite(b)]
    if min(a.size, b.size) < 10:
        return 0.0
    return float((a.mean() - b.mean()) / np.sqrt(a.var() / a.size + b.var() / b.size + 1e-12))


def _is_sorted_measurement(values: Array) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    if steps.size < 20 or steps.min() < 0 < steps.max():
        return False
    # Row numbers, districts and a lattice's own coordinates rise in a few sizes of step.
    return np.unique(steps.astype(np.float32)).size > steps.size / 2


def look_resampled(columns: list[Array], y: Array) -> bool:
    """Whether about a third of the observations are copies of others, as in a bootstrap."""
    seen = np.flatnonzero(np.isfinite(y))
    gaps = np.diff(np.sort(y[seen]))
    if np.count_nonzero(gaps == 0) < max(0.2 * seen.size, 5):
        return False
    # A few columns usually tell rows with the same price apart.
    for some in (columns[:: 1 + len(columns) // 3], columns):
        cells = np.nan_to_num(np.column_stack([y[seen], *(values[seen] for values in some)]))
        if (distinct := n_distinct(cells)) > 0.8 * seen.size:
            return False
    if distinct < 0.4 * seen.size:
        return False
    # Chance repeats a coarse row with a coarse y, but then also each without the other.
    gaps = gaps[gaps > 0]
    fine_y = gaps.size > 0.98 * distinct - 1 and gaps.min() < 0.1 * np.median(gaps)
    return bool(fine_y or n_distinct(cells[:, 1:]) > 0.98 * distinct)
