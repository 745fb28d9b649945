"""Against the paper's complete-data tables, the best known maxima and R's spatialreg 1.2-6."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_hsar import HSACRegressor, HSAMRegressor, HSEMRegressor
from sklearn_hsar.datasets import load_columbus, load_lucas_county
from sklearn_hsar.weights import KNNWeights

from .conftest import REGRESSORS
from .textbook import parameters

SPATIALREG = json.loads((Path(__file__).parent / "data" / "spatialreg.json").read_text())
del SPATIALREG["source"]  # It names the script that writes the file.
# The FML columns of the paper's Lucas County tables: the coefficients, rho and the two variances.
# fmt: off
PAPER_SEM = [5.2578, 0.6994, -1.7558, 0.6355, 0.1458, 0.0056, 0.6038, 0.0164, 0.0365, 0.0799,
             0.0962, 0.1413, 0.1937, 0.9866, 0.0685, 0.0004]
PAPER_SAM = [-0.1124, 0.9565, -1.5790, 0.3697, 0.0413, -0.0052, 0.4454, 0.0129, 0.0357, 0.0710,
             0.0864, 0.1191, 0.1675, 0.6727, 0.0420, 0.0399]
# fmt: on


def test_complete_lucas_matches_the_paper(lucas, backend):
    sam = HSAMRegressor(lucas.W, backend=backend).fit(lucas.data, lucas.target)
    assert_allclose(parameters(sam), PAPER_SAM, atol=2e-4)
    sem = HSEMRegressor(lucas.W, backend=backend).fit(lucas.data, lucas.target)
    assert_allclose(parameters(sem), PAPER_SEM, atol=5e-3)
    assert sem.rho_ == pytest.approx(0.9866, abs=3e-4)
    assert [round(sem.sigma2_eps_, 4), round(sem.sigma2_e_, 4)] == PAPER_SEM[-2:]
    assert sem.backend_ == backend


# The best log-likelihoods that any search has reached on these masks; with gaps, the authors' R
# code reaches the same for H-SAM. Dense algebra confirms H-SEM's at 90%. The RMSEs are our own.
@pytest.mark.parametrize(
    ("kind", "missing", "best", "rmse"),
    [
        ("sem", 0.0, -6212.6688, None),
        ("sam", 0.0, -7324.0593, None),
        ("sem", 0.5, -4270.7908, 0.2957),
        ("sam", 0.5, -4616.8359, 0.3135),
        ("sem", 0.9, -1110.7156, 0.3547),
        ("sam", 0.9, -1009.6799, 0.3662),
    ],
)
def test_lucas_reaches_the_best_known_maximum(kind, missing, best, rmse, backend):
    d = load_lucas_county(missing=missing)
    model = REGRESSORS[kind](d.W, backend=backend).fit(d.data, d.target)
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(best, abs=1e-3)
    if missing:
        errors = (model.impute() - d.complete_target)[np.isnan(d.target)]
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(rmse, abs=1e-4)


@pytest.mark.parametrize(
    ("data", "case"),
    [
        (data, case)
        for data, cases in SPATIALREG.items()
        for case in cases
        if case.endswith(("sem", "sam"))
    ],
)
def test_classic_models_match_spatialreg(data, case, backend, request):
    d, expected = request.getfixturevalue(data), SPATIALREG[data][case]
    W = d.W.sign() if "binary" in case else d.W
    options = {"measurement_error": False, "durbin": "durbin" in case, "backend": backend}
    X = d.data
    if case == "binary_durbin_sam":
        # With a W that is not standardised, spatialreg also lags the intercept.
        X, options["durbin"] = np.c_[X, W.sum(axis=1)], [0, 1]
    model = REGRESSORS[case[-3:]](W, **options).fit(X, d.target)
    wanted = [*expected["beta"], expected["rho"], 0.0, expected["sigma2_e"]]
    assert_allclose(parameters(model), wanted, atol=1e-4, rtol=0)
    assert model.log_likelihood_ == pytest.approx(expected["log_likelihood"], abs=1e-4)
    k = len(expected["beta"]) + 2
    assert model.aic_ == pytest.approx(2 * k - 2 * expected["log_likelihood"])
    assert model.bic_ == pytest.approx(np.log(len(d.data)) * k - 2 * expected["log_likelihood"])
    if "direct" in expected:
        assert_allclose(model.impacts().direct, expected["direct"], atol=1e-6)
        assert_allclose(model.impacts().indirect, expected["indirect"], atol=1e-6)


def test_unsold_houses_as_new_locations():
    d = load_lucas_county(missing=0.9)
    X, sold = np.c_[d.data, d.coords], ~np.isnan(d.target)
    model = HSEMRegressor(KNNWeights(k=10, coords=[-2, -1])).fit(X[sold], d.target[sold])
    assert np.sqrt(np.mean((model.predict(X[~sold]) - d.complete_target[~sold]) ** 2)) <= 0.325


@pytest.mark.parametrize("name", ["sac", "durbin_sac", "two_graphs_sac"])
@pytest.mark.filterwarnings("ignore:The likelihood has another maximum")
def test_lag_and_error_on_columbus_are_sacsarlms(name):
    d, expected = load_columbus(), SPATIALREG["columbus"][name]
    W_error = 1.0 * (d.W > 0) if name == "two_graphs_sac" else None
    model = HSACRegressor(d.W, W_error, measurement_error=False, durbin=name == "durbin_sac")
    effects = model.fit(d.data, d.target).impacts()
    assert_allclose([model.rho_, model.lambda_], expected["rho"], atol=1e-4)
    assert_allclose([model.intercept_, *model.coef_, *model.lag_coef_], expected["beta"], 1e-4)
    assert model.log_likelihood_ == pytest.approx(expected["log_likelihood"], abs=1e-6)
    assert_allclose(effects.direct, expected["direct"], atol=1e-4)
    assert_allclose(effects.indirect, expected["indirect"], atol=1e-4)
    if name == "sac":
        moran = model.summary(method="wald").tests["Moran's I"].statistic
        assert moran == pytest.approx(SPATIALREG["columbus"]["moran"]["z"])
