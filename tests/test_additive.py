"""The stack's additive model against dense formulas, and its errors on hidden prices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar._stacking.fitting import Training
from sklearn_hsar._stacking.pools import Pools
from sklearn_hsar._stacking.uncertainty import Uncertainty
from sklearn_hsar.datasets import make_hsar

from .test_no_leak import GRAPH, sales_and_folds, town


def stack(trend=None, cv=3, **options):
    return StackedTrendRegressor(HSEMRegressor(GRAPH, **options), trend, cv, random_state=0)


def rmse(values, truth, rows):
    return np.sqrt(np.mean((values - truth)[rows] ** 2))


def village(**options):
    """Resales, weights, a gap, a few kinds and many plans."""
    X, price, is_sold = town(400)
    rng = np.random.default_rng(5)
    plan, price = rng.integers(90, size=400), price + 0.3 * rng.normal(size=400)
    X = X.assign(
        parcel=np.arange(400), kind=rng.choice(list("abc"), 400), plan=[f"p{k}" for k in plan]
    )
    X = pd.concat([X, X[:80]], ignore_index=True).assign(
        rooms=lambda X: np.round(X["size"]).mask(X.index % 7 == 0)
    )
    price += 0.2 * rng.normal(size=90)[plan]
    y = np.r_[np.where(is_sold, price, np.nan), price[:80]] + 0.1 * rng.normal(size=480)
    model = StackedTrendRegressor(HSEMRegressor(GRAPH, unit_id="parcel", **options), cv=3)
    sales, folds = sales_and_folds(model, X, y)
    sales.given = rng.uniform(0.5, 2, sales.y.size)
    pools = Pools.of(sales.rows.roll.layout.graph, np.arange(400), 400)
    return Training(model, sales, pools, folds, lambda: None)


def field_at_sales(training):
    """Its covariance."""
    (rho, _, sigma2_e), units = training.fit.model.parameters()[2:5], training.sales.rows.units
    root = np.linalg.inv(np.eye(400) - rho * training.features.pools.W.toarray())[units]
    return sigma2_e * root @ root.T


def test_each_fold_s_additive_model_is_kriging_without_its_sales(engine):
    training = village(**engine)
    fit, sales, matrix = training.fit, training.sales, training.matrix.toarray()
    variances, units = fit.variances, sales.rows.units
    assert min(variances.lasting, variances.levels.max()) > 0.002
    plans = sales.rows.codes[:, training.features.design.many_levelled[0]]
    shared = field_at_sales(training) + variances.levels.max() * (plans == plans[:, None])
    own = variances.lasting * (units == units[:, None]) + np.diag(variances.noise / sales.weights)
    for prior in fit.smoother.priors:
        columns = matrix[:, prior.slots] @ prior.root
        scale = fit.model.estimate.sigma2 / fit.smoother.scale
        shared += scale * fit.smoother.variances[prior.name] * columns @ columns.T
    trains = training.folds.trains
    for train, found in zip(trains, fit.on(trains, np.tile(sales.y, (3, 1))), strict=True):
        y = sales.y[train] - (mean := np.average(sales.y[train], weights=sales.weights[train]))
        expected = mean + shared[:, train] @ np.linalg.solve(
            (shared + own)[np.ix_(train, train)], y
        )
        values = training.features.learnt(found, sales.rows, training.matrix).value
        assert_allclose(values[~train], expected[~train], atol=2e-3)


def test_the_field_s_variance_without_a_unit_s_sales_or_a_fold_s(engine):
    training = village(**engine)
    fit, sales, folds, rows = training.fit, training.sales, training.folds, training.sales.rows
    alone = fit.field_alone(fit.on(np.ones((1, len(rows)), dtype=bool), sales.y[None])[0], sales.y)
    model = Uncertainty(
        rows.roll, alone, training.features.pools, None, 0.0, 0.0, np.ones(rows.units.max() + 1)
    )
    field, noise = field_at_sales(training), np.diag(fit.variances.noise / sales.weights)

    def variance(i, seen):
        explained = np.linalg.solve((field + noise)[np.ix_(seen, seen)], field[seen, i])
        return field[i, i] - field[i, seen] @ explained

    by_unit = model.of_unit(rows, model.of_field(rows), is_held_out=True)
    by_fold = model.of_field_in_folds(sales, folds)
    for i in range(0, len(rows), 29):
        assert by_unit[i] == pytest.approx(variance(i, rows.units != rows.units[i]))
        assert by_fold[i] == pytest.approx(variance(i, folds.trains[folds.trains[:, i].argmin()]))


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
    dates = np.r_[rng.integers(1000, 2000, 2000), rng.integers(800, size=300)].astype("M8[D]")
    model = stack(cv=5, unit_id="parcel").fit(X.iloc[rows].assign(date=dates), y)
    found = model.predict_frame(X.assign(date=dates.max()))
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
    assert "gifts or gross errors" in summary.flags[0]
    named = stack().fit(X.assign(street=(np.arange(600) // 3).astype(str)), price, 1 + X.x)
    assert "whatever its sample_weight" in named.summary().flags[0]


def test_a_trend_that_needs_a_whole_fold_still_fits():
    X, price, _ = town(30)
    assert np.isfinite(stack(KNeighborsRegressor(18)).fit(X, price).loo_predict()).all()


def test_boosting_runs_as_long_as_it_gains():
    X, _, is_sold = town(3000)
    rng = np.random.default_rng(0)
    X = X.assign(**dict(zip("abc", rng.normal(size=(3, 3000)), strict=True)))
    signal, noise = X.a * X.b + X.c * X["size"].abs(), 0.1 * rng.normal(size=3000)
    idle, busy = (stack().fit(X, np.where(is_sold, y, np.nan)) for y in (noise, signal + noise))
    assert len(busy.trends_[0].trees) > 10 * len(idle.trends_[0].trees)
    assert rmse(busy.impute(), signal, ~is_sold) < 0.45 * signal.std()
