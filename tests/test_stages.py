"""The stages' own mathematics against dense formulas, and their errors on hidden prices."""

import pickle
import sys
import textwrap

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar._stacking import stages
from sklearn_hsar._stacking.fitting import fit_stages
from sklearn_hsar._stacking.kriging import Kriging, variance_lost
from sklearn_hsar._stacking.ridge import Ridge
from sklearn_hsar._stacking.terms import Design
from sklearn_hsar.datasets import make_hsar

from .test_no_leak import GRAPH, stages_that_beat_the_mean, town, training_for


def stack(trend=None, cv=3, **options):
    return StackedTrendRegressor(HSEMRegressor(GRAPH, **options), trend, cv, random_state=0)


def rmse(values, truth, rows):
    return np.sqrt(np.mean((values - truth)[rows] ** 2))


def village(Regressor, **options):
    """Resales, weights, a gap, a few kinds and many plans."""
    X, price, is_sold = town(160)
    rng = np.random.default_rng(0)
    X = X.assign(parcel=np.arange(160), kind=rng.choice(list("abc"), 160))
    X = X.assign(plan=rng.integers(45, size=160).astype(str), rooms=np.round(X["size"]))
    X = pd.concat([X, X[:40].assign(size=X["size"] + 0.2)], ignore_index=True)
    X.loc[::7, "rooms"] = np.nan
    y = np.r_[np.where(is_sold, price, np.nan), price[:40] + 0.15 * rng.normal(size=40)]
    spatial = Regressor(GRAPH, unit_id="parcel", **options)
    training = training_for(StackedTrendRegressor(spatial, cv=3), X, y)
    training.sales.given = rng.uniform(0.5, 2, training.sales.y.size)
    return training


def covariances(model, sales):
    """Of the field at the sales, and of their measurement errors."""
    rho, sigma2_eps, sigma2_e = model.parameters().as_array()[-3:]
    root = np.linalg.inv(np.eye(len(model.problem.X)) - rho * model.problem.W.toarray())
    field = sigma2_e * (root @ root.T)[np.ix_(sales.units, sales.units)]
    return field, np.diag(sigma2_eps / sales.weights)


def test_the_plain_stage_is_kriging_on_each_fold(Regressor, engine):
    training = village(Regressor, durbin=["size"], **engine)
    (fitted, held_out, _), sales = fit_stages(training), training.sales
    model = fitted["plain"].model
    (field, noise), X = covariances(model, sales), np.c_[np.ones(160), model.problem.X]
    if model.problem.kind == "sam":
        X = np.linalg.solve(np.eye(160) - model.estimate.rho * model.problem.W.toarray(), X)
    design, own = X[sales.units], model.problem.observations.offsets
    design[:, 1 : 1 + own.shape[1]] += own
    for train in training.folds.trains:
        inverse, seen = np.linalg.inv((field + noise)[np.ix_(train, train)]), design[train]
        beta = np.linalg.solve(seen.T @ inverse @ seen, seen.T @ inverse @ sales.y[train])
        expected = design @ beta + field[:, train] @ inverse @ (sales.y[train] - seen @ beta)
        assert_allclose(held_out["plain"].values[~train], expected[~train], atol=1e-5)


def test_ridge_on_a_fold_solves_the_dense_equations_and_keeps_them_as_effects(engine):
    training = village(HSEMRegressor, **engine)
    sales, train = training.sales, training.folds.trains[0]
    model = fit_stages(training)[0]["additive"].model
    design, errors = Design.of(sales.inputs, sales.units, True), Kriging(model, sales)
    ridge = Ridge(design, sales.y, errors, sales.weights)
    found, solver = ridge.fit(errors.among(train)), ridge._solver
    assert len(design.factors) == 1
    columns = np.c_[solver.dense, solver.dummies.toarray()]
    V = sum(covariances(model, sales)) / model.estimate.sigma2
    prior = columns / solver.penalties @ columns.T

    def predicted(seen, level):
        solved = np.linalg.solve((prior + V)[np.ix_(seen, seen)], sales.y[seen] - level)
        return level + prior[:, seen] @ solved

    assert_allclose(found.trend, predicted(train, sales.y[train].mean()), atol=1e-5)
    assert_allclose(found.effects.predict(sales.inputs), found.trend, atol=1e-10)


def test_ridge_leaves_one_out_as_a_refit_does():
    training = village(HSEMRegressor)
    sales, model = training.sales, fit_stages(training)[0]["additive"].model
    errors = Kriging(model, sales)
    ridge = Ridge(sales.own_design.without_factors(), sales.y, errors, sales.weights)
    for i in (0, 17):
        others = errors.among(np.arange(sales.y.size) != i)
        fit = ridge.fit(others)
        error = sales.y[i] - fit.trend[i] - others.field_at_sales(fit.residuals)[i]
        assert ridge.leave_one_out_errors[i] == pytest.approx(error, abs=1e-5)


@pytest.mark.parametrize("by_fold", [True, False])
def test_the_variance_that_a_held_out_sale_loses(by_fold, engine):
    training = village(HSEMRegressor, **engine)
    sales, folds = training.sales, training.folds
    model = fit_stages(training)[0]["additive"].model
    field, noise = covariances(model, sales)

    def variance(i, seen):
        explained = np.linalg.solve((field + noise)[np.ix_(seen, seen)], field[seen, i])
        return field[i, i] - field[i, seen] @ explained

    found, everyone = (
        variance_lost(model, sales, folds if by_fold else None),
        np.ones(sales.y.size, dtype=bool),
    )
    for i in range(0, sales.y.size, 11):
        fold = folds.trains[np.argmin(folds.trains[:, i])]
        seen = fold if by_fold else sales.units != sales.units[i]
        assert found[i] == pytest.approx(variance(i, seen) - variance(i, everyone), rel=1e-5)


def test_the_stack_keeps_up_with_a_plain_model_that_is_true(kind, Regressor):
    xy = np.random.default_rng(0).random((3000, 2))
    W = GRAPH.weights(xy)
    d = make_hsar(model=kind, W=W, rho=0.8, coef=(2, -1), missing=0.6, random_state=1)
    X, hidden = pd.DataFrame(np.c_[d.data, xy], columns=[*"abxy"]), np.isnan(d.target)
    model, plain = StackedTrendRegressor(Regressor(GRAPH), random_state=0), Regressor(GRAPH)
    errors = [rmse(m.fit(X, d.target).impute(), d.complete_target, hidden) for m in (model, plain)]
    assert errors[0] < 1.01 * errors[1]
    shown = model.summary().statistics["held-out RMSE, plain model"]
    assert shown == pytest.approx(errors[1], rel=0.05)


@pytest.mark.parametrize(("n_levels", "size"), [(150, 0.3), (600, 0.3), (300, 0.0)])
@pytest.mark.filterwarnings(
    "ignore::sklearn_hsar.exceptions.RedundantColumnsWarning",
    "ignore::sklearn_hsar.exceptions.ExtrapolationWarning",
)
def test_many_levels_are_as_good_as_dummies(n_levels, size):
    X, price, is_sold = town(4000)
    rng = np.random.default_rng(0)
    level = rng.integers(n_levels, size=4000)
    price = price + size * rng.normal(size=n_levels)[level]
    X, y = X.assign(plan=[f"plan {k}" for k in level]), np.where(is_sold, price, np.nan)
    # Only there can dummies predict.
    rows = ~is_sold & np.isin(level, level[is_sold])
    dummies = pd.get_dummies(X.assign(size=X["size"].abs()), drop_first=True, dtype=float)
    plain = HSEMRegressor(GRAPH, criterion="reml")
    expected = rmse(plain.fit(dummies, y).impute(), price, rows)
    assert rmse(stack().fit(X, y).impute(), price, rows) < 1.03 * expected


def test_boosting_runs_as_long_as_it_gains():
    X, _, is_sold = town(3000)
    rng = np.random.default_rng(0)
    X = X.assign(**dict(zip("abc", rng.normal(size=(3, 3000)), strict=True)))
    signal, noise = X.a * X.b + X.c * X["size"].abs(), 0.1 * rng.normal(size=3000)
    trainings = (
        training_for(stack(), X, np.where(is_sold, y, np.nan)) for y in (noise, signal + noise)
    )
    fits = [fit_stages(training)[0] for training in trainings]
    for lengths in (
        [np.mean([booster.n_iter_ for booster in fit["trend"].models]) for fit in fits],
        [fit["correction"].boosters[0].n_iter_ for fit in fits],
    ):
        assert lengths[0] <= 25
        assert lengths[1] > 100


@pytest.mark.parametrize("trend", [None, LinearRegression()], ids=["default", "own"])
def test_without_measurement_error_a_sold_house_keeps_the_width_that_was_checked(trend):
    X, price, is_sold = town(800)
    model = stack(trend, measurement_error=False).fit(X, np.where(is_sold, price, np.nan))
    for table in (X, X.assign(size=X["size"] + 0.5)):
        std = model.predict(table, return_std=True)[1]
        assert std[is_sold].min() > 0.5 * std[~is_sold].min()
    assert_allclose(model.sample_y(table, 4000, 0).std(axis=1), std, rtol=0.1)


@pytest.mark.parametrize("noise", [0.03, 0.1])
def test_resales_narrow_the_interval_of_a_sold_house_as_far_as_they_should(noise):
    X, price, is_sold = town(2000)
    rng = np.random.default_rng(0)
    X, value = X.assign(parcel=np.arange(2000)), price + 0.15 * rng.normal(size=2000)
    rows = np.r_[:2000, np.flatnonzero(is_sold)[:300]]
    y = np.where(is_sold[rows], value[rows] + noise * rng.normal(size=rows.size), np.nan)
    found = stack(cv=5, unit_id="parcel").fit(X.iloc[rows], y).predict_frame(X)
    inside = pd.Series(value + noise * rng.normal(size=2000)).between(found.lower, found.upper)
    assert 0.92 < inside[is_sold].mean() < 0.995
    assert 0.92 < inside[~is_sold].mean() < 0.98
    assert found["std"][is_sold].mean() < 0.85 * found["std"][~is_sold].mean()


def test_the_summary_says_what_was_checked():
    X, price, is_sold = town(600)
    y = np.where(is_sold, np.where(np.arange(600) % 30, price, -12), np.nan)
    summary = stack(error_df=4).fit(X.assign(kind=["a", "b"] * 300), y).summary()
    n_gifts = np.sum(y == -12)
    checked = f"{is_sold.sum() - n_gifts} sales ({n_gifts} gross errors or copies are left out)"
    assert checked in summary.checked_on["RMSE and R2"]
    assert "3 random folds, by unit" in summary.checked_on["RMSE and R2"]
    assert "by design" in str(summary)
    assert "has every column" in summary.flags[0]
    named = stack().fit(X.assign(street=(np.arange(600) // 3).astype(str)), price, 1 + X.x)
    assert "dummies for 0 of the 1 categorical ones" in named.summary().flags[0]
    assert "whatever its sample_weight" in named.summary().flags[1]


def test_a_trend_that_needs_a_whole_fold_still_fits_and_the_summary_says_so():
    X, price, _ = town(30)
    model = stack(KNeighborsRegressor(18)).fit(X, price)
    assert "could not be fitted on part of a fold" in " ".join(model.summary().flags)


NEW_STAGE = """
    from dataclasses import dataclass

    import numpy as np

    from sklearn_hsar._saving.codecs import record
    from sklearn_hsar._stacking.stage import OutOfFold, Stage


    @dataclass
    class SineStage(Stage):
        name = "sine"
        usual_share = 0.1

        slope: float

        @classmethod
        def fit(cls, training, earlier):
            x, y = np.sin(300 * training.sales.inputs.own[:, 0]), training.sales.y

            def outer(fold):
                train = training.folds.trains[fold]
                return x[None, ~train] * (x[train] @ y[train]) / (x[train] @ x[train])

            return cls(x @ y / (x @ x)), OutOfFold(training.folds, outer)

        def predict(self, rows, earlier):
            return {"sine": self.slope * np.sin(300 * rows.inputs.own[:, 0])}

        @classmethod
        def codec(cls):
            return record(cls, slope="slope")
"""


def test_a_stage_is_one_new_file(tmp_path, monkeypatch, request):
    (tmp_path / "sine.py").write_text(textwrap.dedent(NEW_STAGE))
    monkeypatch.setattr(stages, "__path__", [*stages.__path__, str(tmp_path)])
    request.addfinalizer(lambda: sys.modules.pop(f"{stages.__name__}.sine"))
    X, _, is_sold = town(400)
    price = np.sin(300 * X["size"].to_numpy())
    model = stack().fit(X, np.where(is_sold, price, np.nan))
    assert rmse(model.impute(), price, ~is_sold) < 0.1
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    assert "sine" in stages_that_beat_the_mean(stack(), X, price)
