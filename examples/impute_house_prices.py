"""Hide 90% of the prices in Lucas County, Ohio, choose weights, and impute the prices.

Writes imputed_prices.csv and price_map.png to the folder given, by default output.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from sklearn_hsar import HSEMRegressor, LogTargetRegressor, StackedTrendRegressor
from sklearn_hsar.datasets import load_lucas_county
from sklearn_hsar.model_selection import LeaveOneOutSearch
from sklearn_hsar.outputs import output_folder, write_csv
from sklearn_hsar.plotting import PredictionMapDisplay
from sklearn_hsar.weights import KNNWeights

XY = ["x", "y"]
COLUMNS = ["TLA", "age", "baths", "rooms", "wall", "garage", "syear", *XY]


def check(name: str, model: LogTargetRegressor, unsold: pd.DataFrame, truth: pd.Series) -> None:
    found, truth = model.predict_frame(unsold), truth[unsold.index]
    error = (found["median"] / truth - 1).abs().median()
    total, held = found["mean"].sum() / truth.sum(), truth.between(found["lower"], found["upper"])
    print(f"  {name}: total {total:.1%} of the true one, typical error {error:.1%}, ", end="")
    print(f"95% intervals hold {held.mean():.1%}")


def value_district(model: LogTargetRegressor, X: pd.DataFrame, price: pd.Series) -> None:
    """Neighbours' errors move together, so the interval of a total needs joint draws."""
    district = np.linalg.norm(X[XY] - X[XY].median(), axis=1) < 1000
    draws = model.sample_y(X[district & price.isna()], n_samples=1000, random_state=0)
    totals = (draws.sum(axis=0) + price[district].sum()) / 1e6
    low, high = np.quantile(totals, [0.025, 0.975])
    print(
        f"\nThe {district.sum()} houses within 1 km of the centre are worth ${totals.mean():.1f} "
        f"million (95% interval {low:.1f} to {high:.1f})."
    )


def impute(folder: Path) -> None:
    lucas = load_lucas_county(as_frame=True, missing=0.9)
    # avalue is the assessor's own valuation, which would give the answer away.
    raw, truth = lucas.frame.drop(columns=["price", "avalue"]), lucas.frame["price"]
    price = truth.where(lucas.target.notna())

    model = LogTargetRegressor(HSEMRegressor(KNNWeights(coords=XY)))
    search = LeaveOneOutSearch(model, {"regressor__W__k": [5, 10, 15]}).fit(raw[COLUMNS], price)
    best = search.best_estimator_.regressor_
    print(f"{best.W.k} neighbours are best, on {best.backend_}: rho {best.rho_:.3f}, ", end="")
    print(f"sigma2_e {best.sigma2_e_:.4f}, sigma2_eps {best.sigma2_eps_:.4f}")
    print(f"\n{pd.DataFrame({'given': price, 'imputed': search.impute().round()}).head()}")

    stack = LogTargetRegressor(StackedTrendRegressor(HSEMRegressor(best.W))).fit(raw, price)
    is_supported = stack.support(raw)["supported"]
    print(f"\nThe stack leaves out {(~is_supported).sum()} houses that are unlike every sale.")
    raw, price = raw[is_supported], price[is_supported]
    unsold = raw[price.isna()]
    print(f"On the other {len(unsold):,} hidden prices")
    check("H-SEM", search.best_estimator_, unsold[COLUMNS], truth)
    check("Stack", stack, unsold, truth)
    value_district(stack, raw, price)

    names = {"median": "typical_price", "mean": "expected_price", "lower": "low_95"}
    names["upper"] = "high_95"
    table = unsold[XY].join(stack.predict_frame(unsold)[list(names)].rename(columns=names))
    write_csv(table.round().astype(int).reset_index(names="house"), folder / "imputed_prices.csv")
    display = PredictionMapDisplay.from_estimator(stack.regressor_, raw, name="log price")
    display.figure_.savefig(folder / "price_map.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("output"))
    folder = parser.parse_args().folder
    try:
        with output_folder(folder, ["imputed_prices.csv", "price_map.png"]) as scratch:
            impute(scratch)
    except OSError as error:
        sys.exit(str(error))
    print(f"\nWrote {folder / 'imputed_prices.csv'} and {folder / 'price_map.png'}")


if __name__ == "__main__":
    main()
