"""Distance-band weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._options import check_choice, check_positive
from .._typing import Array, Sparse
from ._builder import EARTH_RADIUS_KM, Attacher, WeightsBuilder
from ._decay import DECAYS


class DistanceBandWeights(WeightsBuilder):
    """Weights on all units within a radius. A unit with none is an island.

    Parameters
    ----------
    radius : float or "auto"
        In the coordinates' units, or in kilometres with great-circle distance. ``"auto"`` is the
        least that leaves no island. One remote unit makes it wide, which blurs the field and slows
        the fit. KNNWeights has no such weakness.
    coords : pair of str or int, or "geometry"
        The names or positions of the coordinates in X, which are then not covariates.
        ``"geometry"`` takes a point in each shape of a GeoDataFrame, with great-circle distance
        if its CRS is geographic.
    decay : {None, "inverse", "exponential", "gaussian"}, default=None
        With d the distance over the radius, a link weighs 1, ``1 / max(d, 0.01)``,
        ``exp(-3 d)`` or ``exp(-3 d**2)`` before the rows are standardised.
    metric : {"auto", "euclidean", "haversine"}, default="auto"
        ``"haversine"`` takes longitude and latitude, in degrees. Columns with those names need it
        or ``"euclidean"`` spelled out, to say what a number as the radius means.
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
        radius: float | str,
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
        if self._is_auto:
            return "haversine"
        raise ValueError(
            f"coords are longitude and latitude, so radius={self.radius} could be kilometres or "
            'degrees. Pass metric="haversine" for kilometres, or metric="euclidean".'
        )

    @property
    def _is_auto(self) -> bool:
        return isinstance(self.radius, str) and self.radius == "auto"

    def _chord(self, tree: KDTree) -> float:
        """The radius as a straight line among the tree's points."""
        if self._is_auto:
            return float(tree.query(tree.data, 2)[0].max())
        check_positive(self.radius, "radius")
        if self.metric != "haversine":
            return float(self.radius)
        return 2 * EARTH_RADIUS_KM * np.sin(min(float(self.radius) / EARTH_RADIUS_KM, np.pi) / 2)

    def _require_room_for(self, asking: Array, tree: KDTree, chord: float) -> None:
        """From a sample, since counting all links can take as long as making them."""
        sample = np.random.default_rng(0).choice(len(asking), min(len(asking), 500), replace=False)
        counts = tree.query_ball_point(asking[sample], chord, return_length=True)
        way_out = 'Use a smaller radius or KNNWeights, or shared_spots="merge" for flats'
        self._require_room(counts.mean() * len(asking), way_out)

    def _weights(self, lengths: Array, chord: float) -> Array:
        radius = self.distance(np.array(chord or 1.0)) if self._is_auto else float(self.radius)
        return DECAYS[self.decay](self.distance(lengths) / radius)

    def _links(self, points: Array) -> Sparse:
        check_choice(self.decay, "decay", *DECAYS)
        n, chord = len(points), self._chord(tree := KDTree(points))
        if np.linalg.norm(np.ptp(points, axis=0)) <= chord:
            raise self._unusable("every unit to every other", "smaller", tree)
        self._require_room_for(points, tree, chord)
        i, j = tree.query_pairs(chord + self._slack(points), output_type="ndarray").T
        if not i.size:
            raise self._unusable("no units", "larger", tree)
        if i.size == n * (n - 1) // 2:
            raise self._unusable("every unit to every other", "smaller", tree)
        weights = self._weights(np.linalg.norm(points[i] - points[j], axis=1), chord)
        half = sparse.csr_array((weights, (i, j)), shape=(n, n))
        return half + half.T

    def _unusable(self, what: str, advice: str, tree: KDTree) -> ValueError:
        sample = tree.data[:: max(tree.n // 2000, 1)]
        typical = np.median(self.distance(tree.query(sample, 2)[0][:, 1]))
        unit = "kilometres" if self.metric == "haversine" else "the units of the coordinates"
        return ValueError(
            f"radius={self.radius} links {what}. Use a {advice} radius, in {unit}: a typical "
            f"unit is {typical:.3g} from its nearest neighbour."
        )

    def _linker(self, points: Array, W: Sparse) -> Attacher:
        chord = self._chord(tree := KDTree(points))
        reach = chord + self._slack(points)

        def links_from(new: Array) -> Sparse:
            self._require_room_for(new, tree, chord)
            pairs = KDTree(new).sparse_distance_matrix(tree, reach, output_type="ndarray")
            entries = self._weights(pairs["v"], chord), (pairs["i"], pairs["j"])
            return sparse.csr_array(entries, shape=(len(new), len(points)))

        return links_from
