"""Nearest-neighbour weights."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._options import check_choice, check_count
from .._typing import Array, Sparse
from ._builder import Attacher, WeightsBuilder
from ._decay import DECAYS
from ._nearest import nearest
from ._spots import Spots


class KNNWeights(WeightsBuilder):
    """Weights on each unit's k nearest neighbours.

    Where more than k + 1 units share a spot, each looks to k of the others in a ring, in row
    order, so that none becomes a hub. A new location looks to its k nearest fitted units.
    Among units equally far, those with the lower coordinates come first.

    Parameters
    ----------
    k : int, default=8
        The number of neighbours.
    coords : pair of str or int, or "geometry"
        The names or positions of the coordinates in X, which are then not covariates.
        ``"geometry"`` takes a point in each shape of a GeoDataFrame, with great-circle distance
        if its CRS is geographic.
    symmetric : bool, default=True
        Also link a unit to those that count it among their k nearest.
    metric : {"auto", "euclidean", "haversine"}, default="auto"
        ``"haversine"`` takes longitude and latitude, in degrees. ``"auto"`` is that for columns
        with those names, and otherwise the plane.
    shared_spots : {"auto", "separate", "merge"}, default="auto"
        With ``"merge"`` the graph links distinct spots, and the units at a spot share its field.
        ``"auto"`` does so in estimators, and not in ``build``.
    decay : {None, "inverse", "exponential", "gaussian"}, default=None
        With d the distance over that of the unit's k-th neighbour, a link weighs 1,
        ``1 / max(d, 0.01)``, ``exp(-3 d)`` or ``exp(-3 d**2)`` before the rows are standardised.
        A symmetric link has the larger of its two ends' weights.

    See Also
    --------
    DistanceBandWeights : All units within a radius.
    DelaunayWeights : Units whose Voronoi cells touch.

    Examples
    --------
    >>> from sklearn_hsar.weights import KNNWeights
    >>> points = [[0, 0], [1, 0], [3, 0], [3, 1]]
    >>> print(KNNWeights(1, coords=[0, 1]).build(points).indices)
    [1 0 3 2]
    """

    _crowds_cut = True
    decay: str | None = None  # For builders that were saved without it.

    def __init__(
        self,
        k: int = 8,
        *,
        coords: Sequence[Any] | str,
        symmetric: bool = True,
        metric: str = "auto",
        shared_spots: str = "auto",
        decay: str | None = None,
    ) -> None:
        self.k = k
        self.coords = coords
        self.symmetric = symmetric
        self.metric = metric
        self.shared_spots = shared_spots
        self.decay = decay

    @property
    def _least_spots(self) -> int:
        check_count(self.k, "k")
        # With one fewer, every spot would look to every other.
        return self.k + 2

    def _finder(self, spots: Spots, points: Array, count: int) -> Callable[[Array], Array]:
        # No query can use more of a crowded spot, and a tree of equal points is slow.
        kept = spots.order[spots.rank[spots.order] <= self.k]
        tree, slack = KDTree(points[kept]), self._slack(points)
        return lambda asking: kept[nearest(tree, asking, count, slack)]

    def _links(self, points: Array) -> Sparse:
        check_count(self.k, "k")
        check_choice(self.symmetric, "symmetric", True, False)
        check_choice(self.decay, "decay", *DECAYS)
        n, k = len(points), self.k
        if k >= n:
            what = "distinct spots" if self.merges else "rows"
            raise ValueError(f"k={k} needs more than {k} {what} in X, which has {n}. Lower k.")
        self._require_room(
            2.0 * n * k,
            f"That is too many units ({n:,}) for this k. Lower k, fit regions one at a time",
        )
        spots = Spots(points)
        found = self._finder(spots, points, k + 1)(spots.points)[spots.of]
        is_self = found == np.arange(n)[:, None]
        is_self[~is_self.any(axis=1), -1] = True
        neighbours = found[~is_self].reshape(n, k)

        crowded = np.flatnonzero(spots.size[spots.of] > k + 1)
        spot = spots.of[crowded, None]
        around = (np.arange(k) // 2 + 1) * (-1) ** np.arange(k)
        seat = (spots.rank[crowded, None] + around) % spots.size[spot]
        neighbours[crowded] = spots.order[spots.start[spot] + seat]
        links = self._as_links(points, neighbours, points)
        return links.maximum(links.T).tocsr() if self.symmetric else links

    def _linker(self, points: Array, W: Sparse) -> Attacher:
        find = self._finder(Spots(points), points, self.k)
        return lambda new: self._as_links(new, find(new), points)

    def _as_links(self, asking: Array, neighbours: Array, points: Array) -> Sparse:
        (m, k), weights = neighbours.shape, np.ones(neighbours.shape)
        if self.decay is not None:
            lengths = self.distance(np.linalg.norm(points[neighbours] - asking[:, None], axis=2))
            weights = DECAYS[self.decay](lengths / lengths.max(axis=1, keepdims=True).clip(1e-300))
        entries = weights.ravel(), neighbours.ravel(), np.arange(m + 1) * k
        return sparse.csr_array(entries, (m, len(points)))
