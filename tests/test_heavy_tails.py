"""Student's t measurement error."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse, stats

from sklearn_hsar import HSEMRegressor
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.plotting import LeaveOneOutDisplay, LikelihoodSurfaceDisplay

from .problems import small
from .textbook import parameters


def test_gifts_are_found_and_do_no_harm(kind, Regressor, engine):
    d = make_hsar(20, model=kind, sigma2_eps=0.5, sigma2_e=0.2, missing=0.3, random_state=0)
    hidden = np.isnan(d.target)
    is_gift = ~hidden & (np.arange(400) % 23 == 0)
    clean = Regressor(d.W).fit(d.data, d.target)
    model = Regressor(d.W, error_df=4, **engine).fit(d.data, d.target - 15 * is_gift)
    errors = [np.std((m.impute() - d.complete_target)[hidden]) for m in (model, clean)]
    assert model.converged_
    assert errors[0] < 1.03 * errors[1]
    assert_array_equal(model.outliers_, is_gift)
    assert_array_equal(np.isnan(model.error_weights_), hidden)
    assert not hasattr(model.set_params(error_df=None).fit(d.data, d.target), "outliers_")


def test_with_no_field_it_is_the_t_regression():
    rng = np.random.default_rng(0)
    W, X = sparse.csr_array(([1.0, 1.0], ([0, 1], [1, 0])), (600, 600)), rng.normal(size=(600, 1))
    units, y = np.arange(600) % 3 + 2, X[:, 0] + 2 * rng.standard_t(4, 600)
    model = HSEMRegressor(W, unit_id=1, error_df=4, tol=0).fit(np.c_[X, units], y)

    def loss(p):
        return -stats.t.logpdf(y, 4, p[0] + p[1] * X[:, 0], np.exp(p[2] / 2)).sum()

    best = optimize.minimize(loss, [0, 1, 1])
    assert model.sigma2_e_ == 0
    assert_allclose([model.intercept_, *model.coef_, np.log(model.sigma2_eps_)], best.x, atol=5e-3)
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=0.01)
    # Fisher's information for the centre of t is (df + 1) / (df + 3) over the squared scale.
    assert_allclose(
        model.standard_errors()[:2], np.sqrt(model.sigma2_eps_ * 7 / 5 / 600), rtol=0.05
    )
    errors = y - model.intercept_ - model.coef_[0] * X[:, 0]
    assert_allclose(model.error_weights_, 5 / (4 + errors**2 / model.sigma2_eps_), rtol=1e-3)


def test_many_degrees_of_freedom_give_the_gaussian_fit(kind, Regressor):
    W, X, y = small(kind, side=16)
    model, gaussian = Regressor(W, error_df=1e5).fit(X, y), Regressor(W).fit(X, y)
    assert_allclose(parameters(model), parameters(gaussian), rtol=5e-3)
    assert model.log_likelihood_ == pytest.approx(gaussian.log_likelihood_, abs=0.01)
    # At a sold unit, only the Gaussian fit averages over the split of the variance.
    found, expected = (own.predict_interval(X)[np.isnan(y)] for own in (model, gaussian))
    assert_allclose(found, expected, atol=0.01)


def test_the_variances_are_recovered(kind, Regressor):
    d = make_hsar(70, model=kind, error_df=4, missing=0.2, random_state=0)
    model = Regressor(d.W, error_df=4).fit(d.data, d.target)
    assert_allclose(parameters(model)[-3:], [0.8, 2, 1], rtol=0.15)


def test_intervals_and_draws_have_the_tails_and_other_inference_is_withheld(kind, Regressor):
    d = make_hsar(
        12, model=kind, sigma2_eps=4, error_df=5, weight_spread=0.5, repeats=1, random_state=0
    )
    X, w = np.c_[d.data, d.unit_id], d.sample_weight
    model = Regressor(d.W, unit_id=1, error_df=5, criterion="reml").fit(X, d.target, w)
    model = pickle.loads(pickle.dumps(model))
    draws, frame = model.sample_y(X[:3], 60_000, 0, w[:3]), model.predict_frame(X[:3], 0.99, w[:3])
    inside = (frame[["lower"]].to_numpy() < draws) & (draws < frame[["upper"]].to_numpy())
    assert_allclose(inside.mean(axis=1), 0.99, atol=0.0015)
    assert_allclose(draws.std(axis=1), frame["std"], rtol=0.03)
    assert np.all(frame["upper"] - frame["mean"] > 1.05 * stats.norm.isf(0.005) * frame["std"])

    summary = model.summary()
    assert np.isnan(model.conf_int()).all(axis=1).tolist() == [False] * 2 + [True] * 3
    assert np.isnan([test.p_value for test in summary.tests.values()]).all()
    assert "is an approximation" in " ".join(summary.flags)
    assert np.isfinite(model.impacts().total).all()
    display = LeaveOneOutDisplay.from_estimator(model)
    assert np.std((display.observed - display.predicted) / display.std) == pytest.approx(1, abs=0.2)
    with pytest.raises(ValueError, match="error_df"):
        LikelihoodSurfaceDisplay.from_estimator(model)
