import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_hsar import (
    HSACRegressor,
    HSAMRegressor,
    HSEMRegressor,
    LogTargetRegressor,
    SelectionRegressor,
    StackedTrendRegressor,
)
from sklearn_hsar._units import panel
from sklearn_hsar.model_selection import LeaveOneOutSearch
from sklearn_hsar.weights import KNNWeights

BUILDER = KNNWeights(k=3, coords=[0, 1])
PLAIN = [HSEMRegressor(BUILDER), HSAMRegressor(BUILDER)]
STACKED = StackedTrendRegressor(HSEMRegressor(BUILDER), DecisionTreeRegressor(max_depth=2), cv=2)


# A weight is a precision here. A repeated row is a further unit, which changes the graph.
WEIGHTS = {
    f"check_sample_weight_equivalence_on_{kind}_data": "precision" for kind in ("dense", "sparse")
}


@parametrize_with_checks(
    [
        *PLAIN,
        STACKED,
        StackedTrendRegressor(HSEMRegressor(BUILDER)),
        *map(SelectionRegressor, PLAIN),
        HSACRegressor(BUILDER),
        LogTargetRegressor(PLAIN[0]),
        LeaveOneOutSearch(PLAIN[0], {"W__k": [2, 3]}),
    ],
    expected_failed_checks=lambda _: WEIGHTS,
)
@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.DegenerateFitWarning")
@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.PlaceWarning")  # They fit noise.
def test_scikit_learn_checks(estimator, check):
    check(estimator)


# Many checks have two columns, which leaves none for coordinates.
@parametrize_with_checks([HSEMRegressor(rho=0, period=1)], expected_failed_checks=lambda _: WEIGHTS)
@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.DegenerateFitWarning")
def test_scikit_learn_checks_of_a_panel(estimator, check, monkeypatch):
    """The checks' columns are not whole numbers, so each is mapped to one of three periods."""

    def periods_in(table, column):
        return np.round(1001 * table.columns[column].values.astype(float)).astype(int) % 3

    monkeypatch.setattr(panel, "periods_in", periods_in)
    check(estimator)
