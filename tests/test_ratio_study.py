"""The IAAO's statistics against their definitions, and their intervals against a population."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

from sklearn_hsar.metrics import ratio_study
from sklearn_hsar.plotting import RatioStudyDisplay

NAMES = ["median_ratio", "cod", "prd", "prb"]


def sales(n, seed=0, slope=0.9):
    rng = np.random.default_rng(seed)
    logs = rng.normal(0, 0.5, n)
    price, value = np.array([logs, slope * logs]) + rng.normal(0, 0.1, (2, n))
    return 2e5 * np.exp(price), 1.9e5 * np.exp(value)


def by_definition(price, value):
    ratio = value / price
    median = np.median(ratio)
    proxy = np.log(0.5 * value / median + 0.5 * price) / np.log(2)
    cod, weighted = 100 * np.mean(np.abs(ratio - median)) / median, value.sum() / price.sum()
    return [median, cod, ratio.mean() / weighted, np.polyfit(proxy, ratio / median - 1, 1)[0]]


@pytest.mark.parametrize("Series", [pd.Series, pl.Series])
def test_all_sales_and_then_each_group(Series):
    price, value = sales(200, slope=0.8)
    by = ["b"] * 150 + ["a"] * 20 + [None] * 3 + ["unsold"] * 27
    price[173:] = np.nan
    study = ratio_study(Series(price), Series(value), Series(by))
    assert type(study).__module__.split(".")[0] == Series.__module__.split(".")[0]
    study = study if Series is pd.Series else study.to_pandas()
    assert study["group"][:3].tolist() == ["all", "a", "b"]
    assert study["n"].tolist() == [173, 20, 150, 3]
    assert study["small"].tolist() == [False, True, False, True]
    for k, rows in enumerate([slice(173), slice(150, 170), slice(150), slice(170, 173)]):
        assert_allclose(study[NAMES].iloc[k], by_definition(price[rows], value[rows]))
    assert study.filter(like="_met").iloc[0].tolist() == [True, True, False, False]
    assert study.filter(like="_lower").iloc[3].isna().all()
    assert not study.filter(like="_met").iloc[3].any()


@pytest.mark.parametrize("n", [30, 300])
def test_intervals_cover(n):
    truth = by_definition(*sales(1_000_000))
    study = ratio_study(*sales(1000 * n, 1), by=pd.Series(np.arange(1000 * n) // n))[1:]
    for name, true in zip(NAMES, truth, strict=True):
        covered = (study[f"{name}_lower"] <= true) & (true <= study[f"{name}_upper"])
        assert 0.91 < covered.mean() < 0.98, name


@pytest.mark.parametrize(
    ("price", "value", "message"),
    [
        (0, 2e5, "a price that"),
        (2e5, np.nan, "a value that"),
        (1, 2e5, "gifts"),
        (2e5, 12, "gifts"),
    ],
)
def test_bad_rows_are_refused_by_name(price, value, message):
    table = pd.DataFrame(np.transpose(sales(9)), [*"abcdefghi"])
    table.loc["c"] = price, value
    with pytest.raises(ValueError, match=rf"Rows 2 \(label 'c'\) have .*{message}"):
        ratio_study(table[0], table[1])


def test_logs_are_refused():
    with pytest.raises(ValueError, match="look like logs"):
        ratio_study(*np.log(sales(50)))


def test_the_display_shows_a_bias_only_where_there_is_one():
    fair, unfair = (RatioStudyDisplay.from_predictions(*sales(20_000, 0, s)) for s in (1, 0.8))
    assert_allclose(fair.medians_, 0.95, atol=0.015)
    assert (np.diff(unfair.medians_) < 0).all()
    plt.close("all")
