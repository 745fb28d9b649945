"""Hide 90% of the prices in Lucas County, Ohio, and impute them.

Writes imputed_prices.csv and price_map.png to the folder given, by default output.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.metrics import root_mean_squared_error
from sklearn.utils import Bunch

from sklearn_hsar import HSAMRegressor, HSEMRegressor
from sklearn_hsar.datasets import load_lucas_county
from sklearn_hsar.plotting import PredictionMapDisplay

Model = HSEMRegressor | HSAMRegressor


def fit(name: str, model: Model, lucas: Bunch) -> Model:
    start = time.perf_counter()
    model.fit(lucas.data, lucas.target)
    print(f"\n{name}, fitted in {time.perf_counter() - start:.1f} s on {model.backend_}")
    names = ["intercept", *lucas.feature_names, "rho", "sigma2_eps", "sigma2_e"]
    values = [model.intercept_, *model.coef_, model.rho_, model.sigma2_eps_, model.sigma2_e_]
    print(f"  {'':12}{'estimate':>11}   95% interval")
    for label, value, (low, high) in zip(names, values, model.conf_int(), strict=True):
        print(f"  {label:12}{value:11.4g}   {low:.4g} to {high:.4g}")
    return model


def compare(models: dict[str, Model], lucas: Bunch) -> None:
    unsold = np.isnan(lucas.target)
    X, truth = lucas.data[unsold], lucas.complete_target[unsold]
    line = LinearRegression().fit(lucas.data[~unsold], lucas.target[~unsold])
    print(f"\nOn the {unsold.sum():,} hidden log prices")
    print(f"  least squares  RMSE {root_mean_squared_error(truth, line.predict(X)):.4f}")
    for name, model in models.items():
        error = root_mean_squared_error(truth, model.impute()[unsold])
        low, high = model.predict_interval(lucas.data)[unsold].T
        covered = np.mean((low <= truth) & (truth <= high))
        print(f"  {name:13}  RMSE {error:.4f}, 95% intervals hold {covered:.1%}")


def write_prices(model: Model, lucas: Bunch, path: Path) -> None:
    mean, std = model.predict(lucas.data, return_std=True)
    # exp(mean) is the median price. The expected price, which is what adds up, is higher.
    columns = [np.exp(mean), np.exp(mean + std**2 / 2), np.exp(model.predict_interval(lucas.data))]
    rows = np.column_stack([np.arange(mean.size), lucas.coords, *columns])[np.isnan(lucas.target)]
    header = "house,x,y,median_price,expected_price,low_95,high_95"
    np.savetxt(path, rows, fmt="%.0f", delimiter=",", header=header, comments="")


def value_district(model: Model, lucas: Bunch) -> None:
    """Neighbours' errors move together, so the interval of a total needs joint draws."""
    district = np.linalg.norm(lucas.coords - np.median(lucas.coords, axis=0), axis=1) < 1000
    unsold = np.isnan(lucas.target)
    draws = np.exp(model.sample_y(lucas.data, n_samples=1000, random_state=0)[district & unsold])
    totals = (draws.sum(axis=0) + np.exp(lucas.target[district & ~unsold]).sum()) / 1e6
    low, high = np.quantile(totals, [0.025, 0.975])
    print(
        f"\nThe {district.sum()} houses within 1 km of the centre are worth ${totals.mean():.1f} "
        f"million (95% interval {low:.1f} to {high:.1f}).\n"
        f"They sold for ${np.exp(lucas.complete_target[district]).sum() / 1e6:.1f} million."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("output"))
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)

    lucas = load_lucas_county(missing=0.9)
    models = {
        "H-SEM": fit("H-SEM", HSEMRegressor(lucas.W), lucas),
        "H-SAM": fit("H-SAM", HSAMRegressor(lucas.W), lucas),
    }
    compare(models, lucas)
    best = min(
        models, key=lambda name: np.nanmean((models[name].loo_predict() - lucas.target) ** 2)
    )
    print(f"\n{best} has the lower leave-one-out error on the sold houses, and is used below.")
    value_district(models[best], lucas)
    write_prices(models[best], lucas, folder / "imputed_prices.csv")
    display = PredictionMapDisplay.from_estimator(
        models[best], lucas.data, lucas.coords, name="log price"
    )
    display.figure_.savefig(folder / "price_map.png", dpi=110)
    print(f"\nWrote {folder / 'imputed_prices.csv'} and {folder / 'price_map.png'}")


if __name__ == "__main__":
    main()
