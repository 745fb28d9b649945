"""Whatever users do to a table, the result is right or they are told; and seldom told in vain."""

import warnings

import libpysal
import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_hsar import HSEMRegressor
from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.weights import KNNWeights

from .conftest import REGRESSORS

N = 400
FORMS = ("sparse", "frame", "W by position", "W by id", "Graph by id", "builder")
FIXES = ("unit_id", "X_all", "index")
COLUMNS = ["a", "b", "c"]


def town(seed, kind="sem", rho=0.85, discrete=False, n=N, missing=0.2):
    rng = np.random.default_rng(seed)
    xy = 1000 * rng.random((n, 2))
    W = KNNWeights(5, coords=[0, 1]).build(xy)
    X = rng.integers(0, 4, (n, 3)) * 1.0 if discrete else rng.standard_normal((n, 3))
    field = make_hsar(W=W, rho=rho, sigma2_eps=0.1, coef=[0.0], missing=missing, random_state=rng)
    trend = X @ [1, -1, 0.5]
    if kind == "sam":
        trend = np.linalg.solve(np.eye(n) - rho * W.toarray(), trend)
    table = pd.DataFrame(np.c_[X, xy], columns=[*COLUMNS, "x", "y"])
    return table.assign(unit=np.arange(n), price=field.target + trend), W


def as_form(form, W, table):
    """The weights, and the table under the labels that go with them."""
    if form == "builder":
        return KNNWeights(5, coords=["x", "y"]), table.assign(id=table.unit * 7 + 3)
    if form == "sparse":
        return W, table.assign(id=table.unit)
    ids = np.arange(len(table))
    if form != "W by position":
        ids = 1000 + np.random.default_rng(0).permutation(len(table))
    table = table.assign(id=ids).set_axis(ids)
    if form == "frame":
        return pd.DataFrame(W.toarray(), ids, ids), table
    if form == "Graph by id":
        return Graph.from_sparse(W, ids=ids.tolist()), table
    thin = libpysal.weights.WSP(sparse.csr_matrix(W), id_order=ids.tolist())
    return thin.to_W(silence_warnings=True), table


STEPS = {
    "sort": lambda t, rng: t.sort_values(rng.choice(["a", "price", "x"])),
    "shuffle": lambda t, rng: t.iloc[rng.permutation(len(t))],
    "filter": lambda t, rng: t[rng.random(len(t)) < 0.7],
    "merge": lambda t, rng: t.merge(pd.DataFrame({"unit": np.arange(N)}), on="unit"),
    "reset": lambda t, rng: t.reset_index(drop=True),
    "change": lambda t, rng: t.assign(b=t.b + 0.5),
    "float32": lambda t, rng: t.astype(dict.fromkeys([*COLUMNS, "x", "y", "id"], "float32")),
}


def handled(table, rng, forbidden=()):
    """Also whether the rows have lost their labels after they lost their order."""
    moved = erased = False
    for name in rng.choice([s for s in STEPS if s not in forbidden], rng.integers(0, 4)):
        table = STEPS[name](table, rng)
        moved |= name in ("sort", "shuffle", "filter")
        erased |= moved and name in ("merge", "reset")
    return table, erased


def told_or(compute):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            result, messages = compute(), []
        except ValueError as error:
            result, messages = None, [str(error)]
    messages += [str(w.message) for w in seen if w.category.__name__ == "UnitMatchWarning"]
    assert all(len(text) < 420 and any(fix in text for fix in FIXES) for text in messages), messages
    return result, bool(messages)


@pytest.mark.parametrize("with_id", [False, True])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seeds", [range(6), range(6, 40)])
def test_right_or_told(seeds, form, with_id):
    base, W = town(0)
    weights, base = as_form(form, W, base)
    columns = COLUMNS + ["x", "y"] * (form == "builder") + ["id"] * with_id
    n_checked = 0
    for seed in seeds:
        rng = np.random.default_rng([seed, FORMS.index(form)])
        carrier = rng.choice(["frame", "array", "transformer", "set_output"])
        by_name = carrier in ("frame", "set_output")
        if form == "builder":
            weights.set_params(coords=["x", "y"] if by_name else [3, 4])
        model = HSEMRegressor(weights, unit_id=("id" if by_name else -1) if with_id else None)
        if carrier in ("transformer", "set_output"):
            scale = make_column_transformer(
                (StandardScaler(), COLUMNS),
                remainder="passthrough",
                verbose_feature_names_out=False,
            ).set_output(transform="pandas" if by_name else "default")
            model = make_pipeline(scale, model)

        def given(table, carrier=carrier):
            return table[columns].to_numpy() if carrier == "array" else table[columns]

        train, erased = handled(base, rng, ["change"])
        # With every trace of their units gone, rows look just like data with no dependence.
        if erased and not with_id and form != "builder":
            train = base if len(train) == N else base[base.unit.isin(train.unit)].reset_index()
        fitted, told = told_or(lambda m=model, t=train: m.fit(given(t), t.price))
        assert not (told and with_id)
        if told:
            continue
        units = np.sort(train.unit.to_numpy())
        known = base[base.unit.isin(units)]
        if form == "builder":
            own, y, X = weights.set_params(coords=[3, 4]).build(known), known.price, known[COLUMNS]
        else:
            own, y, X = W, base.price.where(base.unit.isin(units)), base[COLUMNS]
        right = HSEMRegressor(own).fit(X.to_numpy(), y.to_numpy())
        expected = pd.Series(right.predict(X.to_numpy()), base.unit[X.index])
        inner = fitted[-1] if carrier in ("transformer", "set_output") else fitted
        assert inner.rho_ == pytest.approx(right.rho_, abs=1e-4), seed
        for _ in range(4):
            asked = handled(train, rng)[0]
            found, told = told_or(lambda f=fitted, t=asked: f.predict(given(t)))
            assert not (told and with_id)
            if not told:
                shift = asked.b.to_numpy() - base.b.to_numpy()[asked.unit]
                wanted = expected[asked.unit].to_numpy() + right.coef_[1] * shift
                np.testing.assert_allclose(found, wanted, atol=1e-3, err_msg=str(seed))
                n_checked += 1
    assert n_checked >= len(seeds) * (4 if with_id else 0.5)


def correct_use(seed):
    rng = np.random.default_rng(seed)
    kind, rho = rng.choice(["sem", "sam"]), rng.choice([0.0, 0.0, 0.4, 0.85, -0.5])
    n, form = int(rng.choice([7, 10, 15])) ** 2, FORMS[seed % len(FORMS)]
    table, W = town(seed, kind, rho, rng.random() < 0.5, n, rng.choice([0, 0.3, 0.6]))
    if rng.random() < 0.3:
        table["price"] = table.price.round(1)
    if rng.random() < 0.3:
        table["c"] = np.exp(0.7 * table.c)
    if form != "builder" and rng.random() < 0.5:
        d = make_hsar(int(n**0.5), rho=rho, coef=[0.0], random_state=rng)
        table["price"], W = 0 * table.price + table.a + d.target, d.W
    weights, table = as_form(form, W, table)
    columns = COLUMNS[: rng.integers(1, 4)] + ["x", "y"] * (form == "builder")
    if form == "sparse":
        table = table.set_axis(rng.permutation(n))
    elif rng.random() < 0.7:
        table = STEPS[rng.choice(["sort", "shuffle"])](table, rng)
    X, sold = table[columns], table.price.notna()
    model = REGRESSORS[kind](weights, tol=1e-3)
    if rng.random() < 0.3:
        model.set_params(X_all=X).fit(X[sold], table.price[sold])
    else:
        model.fit(X, table.price)
    model.impute()
    model.predict(X.sample(frac=0.5, random_state=seed))
    model.predict(X.assign(a=X.a + 1))
    model.predict(X.assign(a=rng.permutation(X.a)))


@pytest.mark.parametrize("first", [0, 250])
def test_correct_uses_seldom_warn(first):
    alarms = []
    for seed in range(first, first + 250):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            correct_use(seed)
        names = ("UnitMatchWarning", "ExtrapolationWarning", "DataConversionWarning")
        alarms += [(seed, str(w.message)) for w in seen if w.category.__name__ in names][:1]
    assert len(alarms) < 0.01 * 250, alarms
