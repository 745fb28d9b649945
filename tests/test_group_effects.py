"""Random intercepts, against dense formulas and lme4."""

import json
import pickle
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from sklearn.base import clone

from sklearn_hsar import HSEMRegressor, SelectionRegressor, StackedTrendRegressor
from sklearn_hsar._inference.model import Model
from sklearn_hsar._model.terms import Term
from sklearn_hsar.weights import KNNWeights

GRAPH, GROUPS = KNNWeights(5, coords=["x", "y"]), ["ward", "plan"]


def town(n=260, repeats=0, noise=0.8, field=0.6, seed=0):
    """Two crossed columns of levels. The last 20 rows are new locations, some in a new ward."""
    rng = np.random.default_rng(seed)
    lots = pd.DataFrame(rng.random((n + 20, 2)), columns=["x", "y"]).assign(lot=range(n + 20))
    W = np.zeros((n + 20, n + 20))
    W[:n, :n] = GRAPH.build(lots[:n]).toarray()
    W[n:, :n] = GRAPH.attach(
        lots[["x", "y"]].to_numpy()[:n], None, lots[["x", "y"]].to_numpy()[n:]
    ).toarray()
    units = np.r_[:n, :repeats, n : n + 20]
    table = lots.iloc[units].reset_index(drop=True).assign(size=rng.normal(size=n + 20)[units])
    table["ward"], table["plan"] = (
        (4 * table.x).astype(int) + 4 * (4 * table.y).astype(int),
        rng.integers(30, size=units.size),
    )
    table.loc[table.index[-5:], "ward"] = [16, 16, 17, 17, 17]
    y = (
        1
        + table["size"]
        + 0.8 * rng.normal(size=18)[table.ward]
        + 0.5 * rng.normal(size=30)[table.plan]
    )
    y += np.linalg.solve(np.eye(n + 20) - 0.9 * W, field * rng.normal(size=n + 20))[units]
    y += noise * rng.normal(size=units.size)
    table["plan"] = "plan " + table["plan"].astype(str)
    return table, y.where((rng.random(units.size) < 0.7) & (units < n)).to_numpy(), W


class Dense:
    """The joint normal distribution of all rows, written out."""

    def __init__(self, kind, table, y, W, weights=None, reml=False, groups=GROUPS):
        self.kind, self.W, self.units, self.reml = kind, W, table["lot"].to_numpy(), reml
        self.seen = ~np.isnan(y)
        self.y, self.w = y[self.seen], (np.ones(y.size) if weights is None else weights)[self.seen]
        self.X = np.c_[np.ones(len(W)), table.groupby("lot")["size"].first()]
        self.Z = [pd.get_dummies(table[name]).to_numpy(float) for name in groups]

    def at(self, rho, eps, e, *groups):
        spread, seen = np.linalg.inv(np.eye(len(self.W)) - rho * self.W)[self.units], self.seen
        self.T = spread @ self.X if self.kind == "sam" else self.X[self.units]
        self.C = e * spread @ spread.T + sum(
            g * Z @ Z.T for g, Z in zip(groups, self.Z, strict=True)
        )
        V, T = self.C[np.ix_(seen, seen)] + np.diag(eps / self.w), self.T[seen]
        self.inverse = np.linalg.inv(V)
        self.gram = T.T @ self.inverse @ T
        self.beta = np.linalg.solve(self.gram, T.T @ self.inverse @ self.y)
        self.pull = self.inverse @ (self.y - T @ self.beta)
        logs = np.linalg.slogdet(V)[1] + self.reml * np.linalg.slogdet(self.gram)[1]
        degrees = seen.sum() - 2 * self.reml
        return -(logs + (self.y - T @ self.beta) @ self.pull + degrees * np.log(2 * np.pi)) / 2

    def predict(self):
        """The mean and covariance of the true values."""
        gain = self.C[:, self.seen] @ self.inverse
        left = self.T - gain @ self.T[self.seen]
        covariance = self.C - gain @ self.C[self.seen] + left @ np.linalg.solve(self.gram, left.T)
        return self.T @ self.beta + self.C[:, self.seen] @ self.pull, covariance

    def leave_one_out(self):
        whitened = self.inverse @ self.T[self.seen]
        P = self.inverse - whitened @ np.linalg.solve(self.gram, whitened.T)
        return self.y - P @ self.y / np.diag(P)


def variances(model):
    return model.rho_, model.sigma2_eps_, model.sigma2_e_, *model.group_variances_.values()


CASES = {
    "plain": ({}, {}),
    "repeats, weights and REML": ({"repeats": 60}, {"criterion": "reml"}),
    "noise at zero": ({"noise": 0.0, "seed": 1}, {}),
    "no noise": ({"noise": 0.0}, {"measurement_error": False}),
    "known noise": ({}, {"sigma2_eps": 0.2}),
    "rho held": ({}, {"rho": 0.5}),
    "small": ({"n": 110}, {}),
    "lots as groups": ({"repeats": 150}, {"group_effects": ["ward", "lot"]}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_fit_is_that_of_the_dense_formulas(kind, Regressor, engine, case):
    (table, y, W), options = town(**CASES[case][0]), {"group_effects": GROUPS, **CASES[case][1]}
    weights = np.exp(np.sin(np.arange(y.size))) if "weights" in case else None
    model = Regressor(GRAPH, unit_id="lot", **options, **engine)
    if "lots" in case:
        table = table.drop(columns="plan")
    model.fit(table[:-20], y[:-20], None if weights is None else weights[:-20])
    model = pickle.loads(pickle.dumps(model))
    dense = Dense(kind, table, y, W, weights, "REML" in case, options["group_effects"])
    top = np.array(variances(model))
    for k in np.flatnonzero(
        [model.rho is None, case not in ("no noise", "known noise"), True, True, True]
    ):
        for step in (-2e-3, 2e-3):
            near = top + step * (np.arange(5) == k)
            assert near[1:].min() < 0 or dense.at(*near) < model.log_likelihood_ + 1e-6
    assert model.log_likelihood_ == pytest.approx(dense.at(*top), abs=1e-8)
    assert_allclose([model.intercept_, *model.coef_], dense.beta, atol=1e-8)
    mean, covariance = dense.predict()
    for rows in (slice(None), slice(-30, None)):
        found = model.predict(table[rows], return_std=True)
        assert_allclose(found[0], mean[rows], atol=1e-8)
        excess = found[1] ** 2 - np.diag(covariance)[rows] - model.sigma2_eps_
        # One of the new locations can lie in a gap of the map, where the variance grows.
        assert_allclose(np.delete(excess, excess.size - 20 + excess[-20:].argmax()), 0, atol=1e-8)
        assert excess.max() < np.nanvar(y)
    assert_allclose(model.loo_predict()[~np.isnan(y[:-20])], dense.leave_one_out(), atol=1e-8)
    assert_allclose(model.explain(table).sum(axis=1), mean, atol=1e-8)
    wards, Z, g = (
        model.group_effects_.query("column == 'ward'"),
        dense.Z[0][dense.seen, :16],
        top[3],
    )
    assert wards["level"].tolist() == list(range(16))
    assert_allclose(wards["mean"], g * Z.T @ dense.pull, atol=1e-8)
    assert_allclose(wards["std"] ** 2, g - g**2 * np.diag(Z.T @ dense.inverse @ Z), atol=1e-8)


@pytest.mark.parametrize("criterion", ["ml", "reml"])
def test_without_a_field_the_fit_is_that_of_lme4(criterion, engine):
    folder = Path(__file__).parent / "data"
    table, right = (
        pd.read_csv(folder / "groups.csv"),
        json.loads((folder / "lme4.json").read_text())[criterion],
    )
    model = HSEMRegressor(rho=0, group_effects=GROUPS, criterion=criterion, tol=1e-12, **engine)
    model.fit(table.drop(columns="price"), table["price"])
    assert model.log_likelihood_ == pytest.approx(right["log_likelihood"], abs=1e-7)
    assert_allclose([model.intercept_, *model.coef_], right["coef"], 1e-5)
    assert_allclose([model.sigma2_eps_, *model.group_variances_.values()], right["variances"], 1e-4)
    wards = model.group_effects_.query("column == 'ward'")
    assert_allclose(wards[["mean", "std"]].T, [right["ward_means"], right["ward_stds"]], atol=1e-5)


@pytest.fixture(scope="module")
def fitted():
    table, y, W = town()
    model = HSEMRegressor(GRAPH, unit_id="lot", group_effects=GROUPS).fit(table[:-20], y[:-20])
    return model, table, Dense("sem", table, y, W)


def test_draws_have_the_joint_covariance(fitted):
    model, table, dense = fitted
    dense.at(*variances(model))
    mean, covariance = dense.predict()
    draws = model.sample_y(table[-30:], 40_000, random_state=0, sample_weight=np.inf)
    assert_allclose(draws.mean(axis=1), mean[-30:], atol=0.03)
    assert_allclose(np.cov(draws), covariance[-30:, -30:], atol=0.03)


def test_errors_and_intervals_are_those_of_the_dense_likelihood(fitted):
    model, _, dense = fitted
    top, steps = np.array(variances(model)), 1e-3 * np.eye(5)
    bends = [
        [
            sum(s * t * dense.at(*top + s * i + t * j) for s in (1, -1) for t in (1, -1))
            for j in steps
        ]
        for i in steps
    ]
    assert_allclose(model.cov_params()[2:, 2:], np.linalg.inv(np.array(bends) / -4e-6), 0.01, 1e-6)
    summary = model.summary().to_frame()
    assert summary.index[-2:].tolist() == ["sigma2[ward]", "sigma2[plan]"]
    for end in summary.loc["sigma2[plan]", ["lower", "upper"]]:
        bounds = [(-0.9, 0.99), *[(1e-6, None)] * 3]
        best = optimize.minimize(lambda p, end=end: -dense.at(*p, end), top[:4], bounds=bounds)
        assert model.log_likelihood_ + best.fun == pytest.approx(1.92073, abs=5e-3)


def test_levels_that_do_not_differ_get_a_variance_of_exactly_zero(fitted):
    (table, y, _), errors = town(), np.zeros(280)
    errors[:260] = np.nan_to_num(y[:260] - fitted[0].loo_predict())
    table["coin"] = np.isin(np.argsort(np.argsort(errors)) % 4, (0, 3))
    model = HSEMRegressor(GRAPH, unit_id="lot", group_effects=[*GROUPS, "coin"]).fit(
        pl.from_pandas(table), y
    )
    assert model.group_variances_["coin"] == 0
    assert "coin is at its boundary" in " ".join(model.summary(method="wald").flags)
    assert isinstance(model.group_effects_, pl.DataFrame)


def test_heavy_tails_resist_gross_errors_beside_groups():
    table, y, _ = town(600)
    spoiled = y - 15.0 * (np.arange(y.size) % 50 == 0)
    clean = HSEMRegressor(GRAPH, unit_id="lot", group_effects=GROUPS).fit(table, y)
    gaussian, robust = (
        np.abs(
            clone(clean).set_params(error_df=df).fit(table, spoiled).predict(table)
            - clean.predict(table)
        )
        for df in (None, 4)
    )
    assert robust.mean() < gaussian.mean() / 3


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("ward", "must be a list"),
        (["x"], "which is a place"),
        (["lot"], "no level has two responses"),
        (["town"], "only one level"),
    ],
)
def test_groups_that_cannot_be_fitted(groups, message):
    table, y, _ = town(60)
    with pytest.raises(ValueError, match=message):
        HSEMRegressor(GRAPH, unit_id="lot", group_effects=groups).fit(table.assign(town=1), y)


@pytest.mark.parametrize("Wrapper", [SelectionRegressor, StackedTrendRegressor])
def test_other_estimators_refuse_groups(Wrapper):
    with pytest.raises(ValueError, match="group_effects"):
        Wrapper(HSEMRegressor(GRAPH, group_effects=GROUPS)).fit(*town(60)[:2])


@dataclass
class Walk(Term):
    """A whole term: a random walk over the levels."""

    kind = "walk"

    def precision(self):
        steps = sparse.eye_array(self.size) - sparse.eye_array(self.size, k=-1)
        return steps.T @ steps

    def log_det(self):
        return 0.0

    def spread(self, b):
        return np.cumsum(np.cumsum(b[::-1], axis=0)[::-1], axis=0)

    def correlate(self, normals):
        return np.cumsum(normals, axis=0)


def test_a_new_term_needs_only_its_own_class(fitted):
    model, table, dense = fitted[0]._model, fitted[1], pickle.loads(pickle.dumps(fitted[2]))
    ward, plan = model.terms
    observations = replace(model.problem.observations, terms=(Walk(**vars(ward)), plan))
    problem = replace(model.problem, observations=observations)
    walked = Model.fit(problem, model.noise, model.workspace.backend, lambda line: None)
    dense.Z[0] = 1.0 * (table["ward"].to_numpy()[:, None] >= np.arange(16))
    found = walked.estimate.log_likelihood
    assert found == pytest.approx(dense.at(*walked.parameters().as_array()[2:]), abs=1e-8)
