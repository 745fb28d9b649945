"""Weights, repeats and REML, alone and together, against dense formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_hsar import HSAMRegressor, HSEMRegressor
from sklearn_hsar._model.objective import Objective
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.exceptions import DegenerateFitWarning, ExtrapolationWarning
from sklearn_hsar.model_selection import ObservedKFold, Transductive
from sklearn_hsar.plotting import LikelihoodSurfaceDisplay
from sklearn_hsar.simulation import run_study
from sklearn_hsar.weights import KNNWeights

from .conftest import ENGINES
from .problems import small
from .textbook import Textbook, parameters


def sales(kind, spread=1.0, repeats=0.5, side=8, seed=1, **true):
    true = {"sigma2_eps": 0.5, "coef": (2.0, -1.0), "missing": 0.3, **true}
    d = make_hsar(
        side, model=kind, weight_spread=spread, repeats=repeats, random_state=seed, **true
    )
    d.table = pd.DataFrame(d.data).add_prefix("c").assign(id=d.unit_id)
    return d


def check_against_the_book(model, book, d, tolerance=1e-6):
    found = parameters(model)
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(book.best_beta(*found[-3:]), abs=tolerance)
    assert_allclose(model.predict(d.table, True), book.predict(found), tolerance, tolerance)
    assert_allclose(model.loo_predict(), book.leave_one_out(found), tolerance, tolerance)


@pytest.mark.parametrize("criterion", ["ml", "reml"])
@pytest.mark.parametrize(("spread", "repeats"), [(0, 0), (1, 0), (0, 0.5), (1, 0.5)])
def test_dense_formulas(spread, repeats, criterion, kind, Regressor):
    d = sales(kind, spread, repeats, seed=2)
    book = Textbook(kind, d.W, d.data, d.target, d.unit_id, d.sample_weight, criterion == "reml")
    best = book.search(starts=1)
    for engine in ENGINES:
        model = Regressor(d.W, unit_id="id", criterion=criterion, **engine)
        check_against_the_book(model.fit(d.table, d.target, d.sample_weight), book, d)
        assert model.log_likelihood_ >= best - 1e-6
    found, changed = parameters(model), d.table.assign(c0=d.table.c0**2)
    expected = book.predict(found, changed[["c0", "c1"]].to_numpy())
    assert_allclose(model.predict(changed, True), expected, atol=1e-6)
    assert_allclose(model.predict(d.table[-20:]), book.predict(found)[0, -20:], atol=1e-6)
    assert_allclose(model.impute(), np.where(book.o, d.target, book.predict(found)[0]), atol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(model)).loo_predict(), model.loo_predict())


@pytest.mark.parametrize("criterion", ["ml", "reml"])
def test_a_single_local_search_and_the_standard_errors(criterion, kind, Regressor):
    d = sales(kind, side=15, coef=np.linspace(-1, 2, 9), missing=0.2)
    book = Textbook(kind, d.W, d.data, d.target, d.unit_id, d.sample_weight, criterion == "reml")
    model = Regressor(d.W, unit_id="id", criterion=criterion).fit(
        d.table, d.target, d.sample_weight
    )
    at, steps = parameters(model)[-3:], 1e-3 * np.eye(3)
    slopes = (
        np.array([book.best_beta(*at + h) - book.best_beta(*at - h) for h in steps / 10]) / 2e-4
    )

    def bend(a, b):
        return np.dot(
            [book.best_beta(*at + h) for h in (a + b, a - b, b - a, -a - b)], [-1, 1, 1, -1]
        )

    covariance = np.linalg.inv([[bend(a, b) / 4e-6 for a in steps] for b in steps])
    assert slopes @ covariance @ slopes / 2 < 1e-6
    assert_allclose(model.standard_errors()[-3:], np.sqrt(np.diag(covariance)), rtol=2e-3)


@pytest.mark.parametrize("criterion", ["ml", "reml"])
def test_intervals_tests_and_draws(criterion, kind, Regressor):
    d = sales(kind, side=7)
    w = 3 * d.sample_weight
    book = Textbook(kind, d.W, d.data, d.target, d.unit_id, w, criterion == "reml")
    model = Regressor(d.W, unit_id="id", criterion=criterion).fit(d.table, d.target, w)
    found, cutoff = parameters(model), model.log_likelihood_ - stats.chi2.ppf(0.95, 1) / 2
    for which, end in enumerate(model.conf_int()[[-3, -2], [0, 1]]):
        assert book.profile(found, which, end) == pytest.approx(cutoff, abs=2e-3)
    statistic = model.summary().tests["no spatial dependence"].statistic
    assert statistic == pytest.approx(
        2 * (model.log_likelihood_ - book.profile(found, 0, 0.0)), 1e-6
    )
    surface = LikelihoodSurfaceDisplay.from_estimator(model, grid_resolution=3)
    height = book.best_beta(surface.rho[1], 1, surface.theta[1], rescale=True)
    assert surface.log_likelihood[1, 1] == pytest.approx(height)

    covariance = book.conditional(found)[1] + np.diag(found[-2] * (1 / w - 1))
    std, draws = np.sqrt(np.diag(covariance)), model.sample_y(d.table, 20_000, 0, w)
    assert_allclose(model.predict_frame(d.table, sample_weight=w)["std"], std)
    assert_allclose(
        (np.cov(draws) - covariance) / np.outer(std, std), 0, atol=5 * (2 / 20_000) ** 0.5
    )


def test_what_weights_mean(kind, Regressor):
    d = sales(kind, repeats=0)
    X, y, w = d.data, d.target, d.sample_weight
    plain, model = Regressor(d.W).fit(X, y), Regressor(d.W).fit(X, y, w)
    assert_array_equal(parameters(Regressor(d.W).fit(X, y, np.ones(64))), parameters(plain))
    dropped = np.arange(64) % 5 == 0
    zero = Regressor(d.W).fit(X, y, w * ~dropped)
    hidden = Regressor(d.W).fit(X, np.where(dropped, np.nan, y), w)
    assert_array_equal([zero.impute(), zero.loo_predict()], [hidden.impute(), hidden.loo_predict()])
    for base, weights in ((model, w), (plain, np.ones(64))):
        scaled = Regressor(d.W).fit(X, y, 1e5 * weights)
        assert_allclose(parameters(scaled), parameters(base) * [1, 1, 1, 1, 1e5, 1], rtol=1e-6)
        assert scaled.log_likelihood_ == pytest.approx(base.log_likelihood_)
        assert_allclose(scaled.predict(X, True, 1e5), base.predict(X, True), 1e-6, 1e-12)


@pytest.mark.parametrize("repeats", [0, 0.4])
@pytest.mark.parametrize("are_true", [True, False])
def test_weights_over_twelve_orders_of_magnitude(are_true, repeats, kind, Regressor, backend):
    d, rng = sales(kind, 0, repeats, side=7), np.random.default_rng(0)
    w = 10 ** rng.uniform(-6, 6, d.target.size)
    y = d.latent + (d.target - d.latent) / np.sqrt(w) ** are_true
    book = Textbook(kind, d.W, d.data, y, d.unit_id, w)
    model = Regressor(d.W, unit_id="id", backend=backend).fit(d.table, y, w)
    check_against_the_book(model, book, d, 1e-5)
    assert model.log_likelihood_ >= book.search(starts=2) - 1e-5


def test_repeats_with_a_builder_and_at_new_locations(kind, Regressor):
    xy, builder = np.random.default_rng(0).random((60, 2)), KNNWeights(4, coords=["x", "y"])
    W = np.zeros((60, 60))
    W[:55, :55] = builder.weights(xy[:55]).toarray()
    W[55:, :55] = builder.attach(xy[:55], None, xy[55:]).toarray()
    d = sales(kind, W=W, repeats=1.0)
    old, (x, y) = d.unit_id < 55, xy[d.unit_id].T
    table = d.table.assign(x=x, y=y, id=[f"lot {i}" for i in d.unit_id])
    model = Regressor(builder, unit_id="id").fit(table[old], d.target[old])
    book = Textbook(kind, W, d.data, np.where(old, d.target, np.nan), d.unit_id)
    assert_allclose(model.predict(table, True), book.predict(parameters(model)), atol=1e-6)
    with pytest.raises(ValueError, match="repeated labels at the same spot.*unit_id"):
        Regressor(builder).fit(table.set_index("id"), d.target)
    with pytest.raises(ValueError, match="repeated labels.*unit_id"):
        Regressor(pd.DataFrame(W)).fit(d.table.set_index("id")[-60:], d.target[-60:])


@pytest.mark.parametrize("routed", [False, True])
def test_weights_and_repeats_reach_the_model(routed, kind, Regressor):
    d = sales(kind)
    X, y, w = d.table, d.target, d.sample_weight
    train, test = next(ObservedKFold(4).split(X, y))
    right = Regressor(d.W, unit_id="id").fit(X, np.where(np.isin(X.index, test), np.nan, y), w)
    scale = make_column_transformer(
        (StandardScaler(), ["c0", "c1"]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    with config_context(enable_metadata_routing=routed):
        inner, bare = Regressor(d.W, unit_id="id"), Regressor(d.W, unit_id="id", X_all=X)
        if routed:
            bare.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        for model in (Transductive(make_pipeline(scale, inner), X), make_pipeline(bare)):
            name = "" if routed or not hasattr(model, "steps") else f"{model.steps[0][0]}__"
            if routed and hasattr(model, "steps"):
                model.set_score_request(sample_weight=True)
            search = GridSearchCV(model, {}, cv=[(train, test)], scoring=None)
            search.fit(X, y, **{f"{name}sample_weight": w})
            whole = Regressor(d.W, unit_id="id").fit(X, y, w)
            assert_allclose(search.predict(X), whole.predict(X), atol=1e-5)
            model.fit(X.iloc[train], y[train], **{f"{name}sample_weight": w[train]})
            found = model.predict(X.iloc[test], return_std=True) if not routed else None
            if found is not None:
                assert_allclose(found, np.array(right.predict(X, True))[:, test], atol=1e-5)


W, X, Y = small("sem")
ONES, FRAME = np.ones(100), pd.DataFrame(X)


@pytest.mark.parametrize(
    ("options", "weights", "message"),
    [
        ({}, np.r_[1, -1, ONES[2:]], "is -1 in row 1"),
        ({}, np.r_[np.nan, ONES[1:]], "is nan in row 0"),
        ({}, np.r_[np.inf, ONES[1:]], "is inf in row 0"),
        ({}, ONES[1:], "but X has 100 rows"),
        ({}, pd.Series(ONES)[::-1], "another order"),
        ({}, np.isnan(Y), "zero wherever y is observed"),
        ({"measurement_error": False}, 1 + X[:, 0] ** 2, "none with measurement_error=False"),
        ({"measurement_error": False, "error_df": 4}, None, "none with measurement_error=False"),
        ({"error_df": 2}, None, "above 2"),
        ({"criterion": "REML"}, None, "criterion must be"),
    ],
)
def test_refusals(options, weights, message):
    with pytest.raises(ValueError, match=message):
        HSEMRegressor(W, **options).fit(FRAME, Y, weights)


def test_repeats_that_leave_no_measurement_error():
    table, y = np.tile(np.c_[X, np.arange(100)], (2, 1)), np.tile(Y, 2)
    with pytest.raises(ValueError, match="differ only by measurement error"):
        HSEMRegressor(W, unit_id=2, measurement_error=False, error_df=np.inf).fit(table, y)
    with pytest.warns(DegenerateFitWarning, match="agree exactly"):
        HSEMRegressor(W, unit_id=2, error_df=np.inf).fit(table, y)
    y += np.random.default_rng(0).normal(0, 0.003, 200)
    assert HSEMRegressor(W, unit_id=2).fit(table, y).sigma2_eps_ == pytest.approx(9e-6, rel=0.4)


def test_leaving_out_the_only_sale_of_a_category():
    row = np.flatnonzero(~np.isnan(Y))[4]
    model = HSEMRegressor(W).fit(np.c_[X, np.arange(100) == row], Y)
    with pytest.warns(ExtrapolationWarning, match=f"Rows {row} each have a coefficient"):
        found = model.loo_predict()[row]
    assert found == pytest.approx(Textbook("sem", W, X, Y).leave_one_out(parameters(model))[row])


def test_the_summary_describes_the_residuals_and_advises_reml():
    d = make_hsar(12, model="sam", coef=[1.0] * 12, missing=0.3, random_state=0)
    model, seen = HSAMRegressor(d.W).fit(d.data, d.target), ~np.isnan(d.target)
    y, design, links = (
        d.target[seen],
        np.c_[np.ones(144), d.data][seen],
        d.W.toarray()[seen][:, seen],
    )
    errors, plain = y - model.loo_predict()[seen], y - design @ np.linalg.pinv(design) @ y
    moran = [
        r.size / links.sum() * (r @ links @ r) / (r @ r) for r in (plain, errors - errors.mean())
    ]
    summary = model.summary(method="wald")
    expected = [np.sqrt(np.mean(errors**2)), 1 - np.mean(errors**2) / y.var(), *moran]
    assert_allclose(list(summary.statistics.values())[-4:], expected)
    assert "REML is the better choice" in " ".join(summary.flags)
    flags = " ".join(
        model.set_params(criterion="reml").fit(d.data, d.target).summary(0.9, "wald").flags
    )
    assert "AIC and BIC compare only" in flags
    assert "better choice" not in flags


def test_a_study_of_the_options():
    options = {"weight_spread": 1.0, "repeats": 0.5, "criterion": "reml", "error_df": 6}
    study = run_study(
        "sam",
        12,
        missing=0.3,
        n_replications=2,
        intervals=["wald", "prediction"],
        progress=False,
        random_state=0,
        **options,
    )
    rows = study.to_frame().set_index(["method", "parameter"])
    assert not rows["n_failed"].any()
    assert rows.loc[("mml-p", "x0"), "mean"] == pytest.approx(5, abs=0.2)
    assert rows.loc[("mml-p", "x0"), "coverage_prediction"] == pytest.approx(0.95, abs=0.05)


@pytest.mark.parametrize("criterion", ["ml", "reml"])
def test_the_gradient_is_that_of_the_likelihood(criterion, kind, Regressor):
    d = sales(kind)
    model = Regressor(d.W, unit_id="id", criterion=criterion)
    fitted = model.fit(d.table, d.target, d.sample_weight)._model
    objective, x = Objective(fitted.likelihood, fitted.transform), np.array([0.7, 0.4])
    rises = [objective.at(x + h).value - objective.at(x - h).value for h in 1e-4 * np.eye(2)]
    slopes = [objective.slope(objective.at(x), axis) for axis in (0, 1)]
    assert_allclose(slopes, np.array(rises) / 2e-4, rtol=1e-4)
