"""Resales that say less than they seem to. Coverage is of new sales that the stack never saw."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.weights import KNNWeights

N, N_SOLD, TODAY = 3000, 1200, pd.Timestamp("2024-01-01")
RNG = np.random.default_rng(0)
PARCELS = pd.DataFrame(
    {
        "parcel": range(N),
        "size": RNG.normal(size=N),
        "kind": RNG.choice(["flat", "house"], N),
        "x": RNG.random(N),
        "y": RNG.random(N),
    }
)
VALUE = (0.3 * PARCELS["size"] + 0.2 * np.sin(7 * PARCELS.x) * np.cos(5 * PARCELS.y)).to_numpy()
OWN, SOLD = RNG.normal(size=N), np.arange(N_SOLD)
pooled_or_not = pytest.mark.parametrize("pool_size", [1, 4])


def sales(parcels, days_ago, prices):
    dates = TODAY - pd.to_timedelta(days_ago, "D")
    return PARCELS.iloc[parcels].assign(date=dates, price=prices)


def fitted(pool_size, *some):
    roll = pd.concat([*some, PARCELS], ignore_index=True)
    spatial = HSEMRegressor(KNNWeights(8, coords=["x", "y"]), unit_id="parcel")
    model = StackedTrendRegressor(
        spatial, cv=3, random_state=0, pool_size=pool_size, valuation_date=TODAY
    )
    return model.fit(roll.drop(columns="price"), roll["price"])


def coverage(model, value, noise, parcels):
    found = model.predict_frame(PARCELS.assign(date=TODAY))
    new = value + noise * np.random.default_rng(9).normal(size=N)
    return pd.Series(new).between(found.lower, found.upper).iloc[parcels].mean()


def ordinary(rng, parcels, value, noise):
    noise = np.broadcast_to(noise, N)[parcels] * rng.normal(size=parcels.size)
    return sales(parcels, rng.integers(100, 2500, parcels.size), value[parcels] + noise)


@pooled_or_not
@pytest.mark.parametrize(("n_quick", "n_resold"), [(40, 0), (200, 60)])
def test_quick_resales_do_not_pass_for_a_lack_of_noise(pool_size, n_quick, n_resold):
    rng = np.random.default_rng(1)
    first = ordinary(rng, np.r_[SOLD, SOLD[N_SOLD - n_resold :]], VALUE, 0.12)
    quick = first[:n_quick].copy()
    quick["date"] += pd.to_timedelta(rng.integers(90, size=n_quick), "D")
    quick["price"] += rng.normal(0.03, 0.02, n_quick)
    assert coverage(fitted(pool_size, first, quick), VALUE, 0.12, SOLD) > 0.9


@pooled_or_not
def test_the_price_of_a_lot_says_nothing_of_the_house_built_on_it(pool_size):
    rng, value, built = np.random.default_rng(2), VALUE + 0.15 * OWN, np.arange(N_SOLD, 1350)
    lots = ordinary(rng, built, VALUE - 0.3 * PARCELS["size"].to_numpy() - 2, 0.4)
    houses = ordinary(rng, np.r_[SOLD, SOLD[:400]], value, 0.08)
    model = fitted(pool_size, houses, lots.assign(kind="lot", size=0.0))
    assert coverage(model, value, 0.08, built) > 0.9
    errors = model.predict(PARCELS.assign(date=TODAY)) - value
    assert errors[SOLD].std() < 0.6 * errors[1350:].std()


@pooled_or_not
def test_resales_of_a_quiet_kind_count_for_less_in_a_noisy_one(pool_size):
    rng, is_flat = np.random.default_rng(3), (PARCELS.kind == "flat").to_numpy()
    value, noise = VALUE + 0.1 * OWN * is_flat, np.where(is_flat, 0.04, 0.2)
    flats, houses = SOLD[is_flat[SOLD]], SOLD[~is_flat[SOLD]]
    model = fitted(pool_size, ordinary(rng, np.r_[SOLD, flats[:150]], value, noise))
    assert coverage(model, value, noise, houses) > 0.85


@pooled_or_not
def test_a_sale_older_than_any_wait_between_resales_counts_for_less(pool_size):
    rng, old, recent = np.random.default_rng(4), SOLD[:500], SOLD[500:]
    value, former = VALUE + 0.15 * OWN, VALUE + 0.15 * rng.normal(size=N)
    parcels, days = np.r_[recent, recent[:300]], rng.integers(800, size=1000)
    model = fitted(
        pool_size,
        sales(old, rng.integers(1500, 5000, 500), former[old] + 0.05 * rng.normal(size=500)),
        sales(parcels, days, value[parcels] + 0.05 * rng.normal(size=1000)),
    )
    assert coverage(model, value, 0.05, old) > 0.9


def test_a_house_s_own_effect_is_shared_by_its_draws_and_explained_as_the_house():
    rng, value = np.random.default_rng(5), VALUE + 0.2 * OWN
    model = fitted(4, ordinary(rng, np.r_[SOLD, SOLD[:500]], value, 0.08))
    today = PARCELS.assign(date=TODAY)
    draws = model.sample_y(today.iloc[[700, 700, 2000, 2000]], 4000, 0)
    assert_allclose((draws[::2] - draws[1::2]).std(axis=1), 0.08 * 2**0.5, rtol=0.3)
    parts = model.explain(today[:500])
    assert_allclose(parts.sum(axis=1), model.predict(today[:500]))
    own = parts["house"] - 0.3 * today["size"][:500]
    assert np.polyfit(0.2 * OWN[:500], own, 1)[0] > 0.65
