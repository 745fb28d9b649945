"""Distance-band weights."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._options import check_choice, check_positive
from .._typing import Array, Sparse
from ._builder import EARTH_RADIUS_KM, Attacher, WeightsBuilder

# Weights by distance over the radius.
_DECAYS: dict[str | None, Callable[[Array], Array]] = {
    None: np.ones_like,
    "inverse": lambda d: 1 / np.maximum(d, 0.01),
    "exponential": lambda d: np.exp(-3 * d),
    "gaussian": lambda d: np.exp(-3 * d**2),
}


class DistanceBandWeights(WeightsBuilder):
    """Weights on all units within a radius. A unit with none is an island.

    Parameters
    ----------
    radius : float
        In the coordinates' units, or in kilometres with great-circle distance.
    coords : pair of str or int, or "geometry"
        The names or positions of the coordinates in X, which are then not covariates.
        ``"geometry"`` takes a point in each shape of a GeoDataFrame, with great-circle distance
        if its CRS is geographic.
    decay : {None, "inverse", "exponential", "gaussian"}, default=None
        With d the distance over the radius, a link weighs 1, ``1 / max(d, 0.01)``,
        ``exp(-3 d)`` or ``exp(-3 d**2)`` before the rows are standardised.
    metric : {"auto", "euclidean", "haversine"}, default="auto"
        ``"haversine"`` takes longitude and latitude, in degrees. Columns with those names need it
        or ``"euclidean"`` spelled out, to say what the radius means.
    shared_spots : {"auto", "separate", "merge"}, default="auto"
        With ``"merge"`` the graph links distinct spots, and the units at a spot share its field.
        ``"auto"`` does so in estimators, and not in ``build``.

    See Also
    --------
    KNNWeights : The same number of neighbours for every unit.

    Examples
    --------
    >>> from sklearn_hsar.weights import DistanceBandWeights
    >>> points = [[0, 0], [1, 0], [3, 0], [3, 1]]
    >>> print(DistanceBandWeights(2.1, coords=[0, 1]).build(points).toarray()[1])
    [0.5 0.  0.5 0. ]
    """

    def __init__(
        self,
        radius: float,
        *,
        coords: Sequence[Any] | str,
        decay: str | None = None,
        metric: str = "auto",
        shared_spots: str = "auto",
    ) -> None:
        self.radius = radius
        self.coords = coords
        self.decay = decay
        self.metric = metric
        self.shared_spots = shared_spots

    def _metric_for_degrees(self) -> str:
        raise ValueError(
            f"coords are longitude and latitude, so radius={self.radius} could be kilometres or "
            'degrees. Pass metric="haversine" for kilometres, or metric="euclidean".'
        )

    def _chord(self) -> float:
        if self.metric != "haversine":
            return float(self.radius)
        return 2 * EARTH_RADIUS_KM * np.sin(min(self.radius / EARTH_RADIUS_KM, np.pi) / 2)

    def _distance(self, chord: Array) -> Array:
        if self.metric != "haversine":
            return chord
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS_KM), 1))

    def _require_room_for(self, asking: Array, tree: KDTree) -> None:
        """From a sample, since counting all links can take as long as making them."""
        sample = np.random.default_rng(0).choice(len(asking), min(len(asking), 500), replace=False)
        counts = tree.query_ball_point(asking[sample], self._chord(), return_length=True)
        way_out = 'Use a smaller radius or KNNWeights, or shared_spots="merge" for flats'
        self._require_room(counts.mean() * len(asking), way_out)

    def _weigh(self, rows: Array, columns: Array, chord: Array, shape: tuple[int, int]) -> Sparse:
        weights = _DECAYS[self.decay](self._distance(chord) / self.radius)
        return sparse.csr_array((weights, (rows, columns)), shape=shape)

    def _links(self, points: Array) -> Sparse:
        check_positive(self.radius, "radius")
        check_choice(self.decay, "decay", *_DECAYS)
        n, tree = len(points), KDTree(points)
        if np.linalg.norm(np.ptp(points, axis=0)) <= self._chord():
            raise self._unusable("every unit to every other", "smaller", tree)
        self._require_room_for(points, tree)
        i, j = tree.query_pairs(self._chord() + self._slack(points), output_type="ndarray").T
        if not i.size:
            raise self._unusable("no units", "larger", tree)
        if i.size == n * (n - 1) // 2:
            raise self._unusable("every unit to every other", "smaller", tree)
        half = self._weigh(i, j, np.linalg.norm(points[i] - points[j], axis=1), (n, n))
        return half + half.T

    def _unusable(self, what: str, advice: str, tree: KDTree) -> ValueError:
        sample = tree.data[:: max(tree.n // 2000, 1)]
        typical = np.median(self._distance(tree.query(sample, 2)[0][:, 1]))
        unit = "kilometres" if self.metric == "haversine" else "the units of the coordinates"
        return ValueError(
            f"radius={self.radius:g} links {what}. Use a {advice} radius, in {unit}: a typical "
            f"unit is {typical:.3g} from its nearest neighbour."
        )

    def _linker(self, points: Array, W: Sparse) -> Attacher:
        tree, reach = KDTree(points), self._chord() + self._slack(points)

        def links_from(new: Array) -> Sparse:
            self._require_room_for(new, tree)
            pairs = KDTree(new).sparse_distance_matrix(tree, reach, output_type="ndarray")
            return self._weigh(pairs["i"], pairs["j"], pairs["v"], (len(new), len(points)))

        return links_from
