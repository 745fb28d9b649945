import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse, stats

from sklearn_hsar import HSAMRegressor, HSEMRegressor
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.weights import KNNWeights

from .problems import houses, random_problem, small
from .textbook import Textbook, parameters, rho_range


def assert_same_covariance(actual, expected, tolerance=1e-4):
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(actual / scale, expected / scale, atol=tolerance)


@pytest.mark.parametrize("measurement_error", [True, False])
def test_covariance_inverts_the_full_observed_information(
    measurement_error, kind, Regressor, engine
):
    table, y = houses(kind, n=120, seed=2)
    W, X = KNNWeights(5, coords=["x", "y"], symmetric=False).build(table), table[["a", "b"]]
    model = Regressor(W, measurement_error=measurement_error, **engine).fit(X, y)
    free = [0, 1, 2, 3, 4, 5] if measurement_error else [0, 1, 2, 3, 5]
    expected = Textbook(kind, W, X.to_numpy(), y).covariance(parameters(model), free)
    assert_same_covariance(model.cov_params()[np.ix_(free, free)], expected)
    errors = model.standard_errors()
    assert np.isnan(errors).sum() == 6 - len(free)
    wald = parameters(model)[:, None] + np.outer(errors, stats.norm.ppf([0.05, 0.95]))
    assert_allclose(model.conf_int(0.9, method="wald"), wald)
    assert_allclose(model.conf_int(0.9)[:3], wald[:3])


def check_profile(model, book, level=0.95):
    found, cutoff = parameters(model), model.log_likelihood_ - stats.chi2.ppf(level, 1) / 2
    limits = [rho_range(book.W), (0, np.inf), (0, np.inf)]
    for which, ends in enumerate(model.conf_int(level)[-3:]):
        assert ends[0] <= found[which - 3] <= ends[1]
        for end, limit in zip(ends, limits[which], strict=True):
            height = book.profile(found, which, end) - cutoff
            assert height > -2e-3
            assert height < 2e-3 or end == pytest.approx(limit, rel=2e-5)


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_profile_intervals_end_at_the_cutoff(level, kind, Regressor):
    W, X, y = small(kind, side=9)
    check_profile(Regressor(W).fit(X, y), Textbook(kind, W, X, y), level)


# With seed 110, H-SAM's lowest rho is on the edge where sigma2_e is zero.
@pytest.mark.parametrize("seed", [*range(4), 110])
@pytest.mark.filterwarnings("ignore::sklearn_hsar.exceptions.DegenerateFitWarning")
def test_profile_intervals_on_flat_likelihoods(seed, kind, Regressor):
    W, X, y = random_problem(seed, kind)
    check_profile(Regressor(W, islands="zero").fit(X, y), Textbook(kind, W, X, y))


def test_profile_interval_of_the_classic_model(columbus):
    model = HSEMRegressor(columbus.W, measurement_error=False).fit(columbus.data, columbus.target)
    book, intervals = Textbook("sem", columbus.W, columbus.data, columbus.target), model.conf_int()
    assert np.isnan(intervals[-2]).all()
    heights = [book.best_beta(rho, 0, 1, rescale=True) for rho in intervals[-3]] + [
        -optimize.minimize_scalar(lambda r, e=e: -book.best_beta(r, 0, e), bounds=(0, 0.99)).fun
        for e in intervals[-1]
    ]
    assert_allclose(2 * (model.log_likelihood_ - np.array(heights)), 3.8415, atol=2e-3)


def test_a_variance_at_zero_has_an_interval_but_no_standard_error():
    d = make_hsar(10, sigma2_eps=0.0, missing=0.3, random_state=1)
    model, book = HSEMRegressor(d.W).fit(d.data, d.target), Textbook("sem", d.W, d.data, d.target)
    free = [0, 1, 2, 4]
    assert_same_covariance(
        model.cov_params()[np.ix_(free, free)], book.covariance(parameters(model), free)
    )
    check_profile(model, book)
    summary = model.summary()
    row = summary.to_frame().loc["sigma2_eps"]
    assert row["lower"] == 0 < row["upper"]
    assert np.isnan(row["std_error"])
    assert summary.tests["no measurement error"][:2] == (0, 1)
    assert "sigma2_eps is at its boundary" in str(summary)
    assert "nan" not in str(summary).lower()


@pytest.mark.parametrize(
    ("pairs", "seed"), [(60, 0), (60, 2), (30, 1), (2000, 0), (2000, 1), (2000, 2)]
)
def test_singular_information_gives_no_standard_errors(pairs, seed):
    # In pairs there are two moments for three parameters.
    W = sparse.kron(sparse.eye_array(pairs), [[0, 1], [1, 0]])
    d = make_hsar(W=W, rho=0.6, sigma2_eps=0.5, random_state=seed)
    model = HSEMRegressor(W).fit(d.data, d.target)
    assert model.converged_
    assert np.isnan(model.standard_errors()).tolist() == [False, False, True, True, True]
    assert "information matrix is singular" in str(model.summary())


@pytest.mark.parametrize("durbin", [False, [1]])
def test_impacts_match_the_dense_inverse(durbin, kind, Regressor, engine):
    W, X, y = small(kind)
    W = sparse.csr_array(W.toarray() * np.random.default_rng(0).uniform(0.6, 1.4, W.shape))
    model, dense = Regressor(W, durbin=durbin, **engine).fit(X, y), W.toarray()

    def effects(params):
        spread = np.linalg.inv(np.eye(100) - (kind == "sam") * params[-3] * dense)
        lags = [0, params[3] if durbin else 0]
        S = [spread @ (params[1 + j] * np.eye(100) + lags[j] * dense) for j in range(2)]
        direct, total = np.array([[s.trace(), s.sum()] for s in S]).T / 100
        return np.r_[direct, total - direct, total]

    found, result = parameters(model), model.impacts()
    steps = 1e-6 * np.eye(found.size)
    jacobian = np.array([effects(found + h) - effects(found - h) for h in steps]).T / 2e-6
    errors = np.sqrt(np.diag(jacobian @ np.nan_to_num(model.cov_params()) @ jacobian.T))
    assert_allclose(np.r_[result.direct, result.indirect, result.total], effects(found), atol=1e-7)
    assert_allclose(result.to_frame().to_numpy().T[3:].ravel(), errors, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("measurement_error", [True, False])
def test_draws_have_the_joint_distribution(measurement_error, kind, Regressor, engine):
    table, y = houses(kind, n=46, missing=0.2)
    builder, y = KNNWeights(4, coords=["x", "y"]), np.r_[y[:40], [np.nan] * 6]
    model = Regressor(builder, measurement_error=measurement_error, **engine)
    model.fit(table[:40], y[:40])
    fitted, xy = builder.build(table[:40]), table[["x", "y"]].to_numpy()
    W = np.pad(
        sparse.vstack([fitted, builder.attach(xy[:40], fitted, xy[40:])]).toarray(),
        ((0, 0), (0, 6)),
    )
    book = Textbook(kind, W, table[["a", "b"]].to_numpy(), y)
    mean, covariance = book.conditional(parameters(model))
    draws, std = model.sample_y(table, 40_000, random_state=0), np.sqrt(np.diag(covariance) + 1e-12)
    # Five Monte Carlo standard errors.
    assert_allclose((draws.mean(axis=1) - mean) / std, 0, atol=5 / 200)
    assert_allclose((np.cov(draws) - covariance) / np.outer(std, std), 0, atol=5 * 2**0.5 / 200)
    assert_array_equal(model.sample_y(table, 2, 5), model.sample_y(table, 2, 5))


def test_prediction_intervals_cover(kind, Regressor):
    d = make_hsar(120, model=kind, missing=0.5, random_state=0)
    hidden = np.isnan(d.target)
    lower, upper = Regressor(d.W).fit(d.data, d.target).predict_interval(d.data)[hidden].T
    truth = d.complete_target[hidden]
    assert 0.94 < np.mean((lower < truth) & (truth < upper)) < 0.96


def test_likelihood_ratio_tests(kind, Regressor):
    W, X, y = small(kind, side=14)
    model, classic = Regressor(W).fit(X, y), Regressor(W, measurement_error=False).fit(X, y)
    least_squares = Textbook(kind, W, X, y).best_beta(0, 1, 0, rescale=True)
    for fitted, df in ((model, 2), (classic, 1)):
        statistic = 2 * (fitted.log_likelihood_ - least_squares)
        test = fitted.summary().tests["no spatial dependence"]
        assert_allclose(test[:2], [statistic, stats.chi2.sf(statistic, df)], rtol=1e-6)
    statistic = 2 * (model.log_likelihood_ - classic.log_likelihood_)
    test = model.summary().tests["no measurement error"]
    assert_allclose(test[:2], [statistic, stats.chi2.sf(statistic, 1) / 2], rtol=1e-6)
    assert np.isnan(classic.summary().tests["no measurement error"].p_value)


def test_no_spatial_dependence_is_flagged_as_flat(kind, Regressor):
    d = make_hsar(12, model=kind, rho=0.0, random_state=2)
    summary = Regressor(d.W).fit(d.data, d.target).summary()
    assert any("flat" in flag for flag in summary.flags)
    assert np.isnan(summary.tests["no measurement error"].p_value)
    assert_array_equal(summary.to_frame()["lower"].iloc[-2:], 0)


def test_summary_shows_the_fit_and_escapes_names():
    W, X, y = small("sam")
    names = ["<script>alert(1)</script>", "rooms & beds"]
    model = HSAMRegressor(W, durbin=names[1:]).fit(pd.DataFrame(X, columns=names), y)
    summary = model.summary()
    table = summary.to_frame()
    assert table.index.tolist()[:4] == ["intercept", *names, "lag rooms & beds"]
    assert_array_equal(table["estimate"], parameters(model))
    assert_array_equal(table[["lower", "upper"]], model.conf_int())
    assert names[0] in str(summary)
    assert f"{model.rho_:.5g}" in str(summary)
    assert "<script>" not in summary._repr_html_()
    assert "<td>&lt;script&gt;alert(1)&lt;/script&gt;</td>" in summary._repr_html_()
