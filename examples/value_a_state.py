"""Value a state county by county on a Dask cluster, each with a margin of its neighbours' parcels.

The folder of rolls has a Parquet file for each county, and every worker must see it and the folder
of values. A file has the columns parcel, x, y, date and price, and any others about the houses.
An unsold parcel has no date and no price, and a parcel that sold twice has two rows.
"""

import argparse
import hashlib
import sys
import uuid
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from distributed import Client, as_completed
from scipy.spatial import KDTree
from sklearn.base import clone

import sklearn_hsar
from sklearn_hsar import HSEMRegressor, StackedTrendRegressor, read_columns
from sklearn_hsar.weights import KNNWeights

XY = ["x", "y"]
NUMBERS = {"floating", "integer", "decimal", "mixed-integer-float", "empty"}
DATES = {"datetime64", "datetime", "date", "empty"}


def read_roll(path: Path) -> pd.DataFrame:
    """With the five required columns checked, and in the same types for every county."""
    roll = pd.read_parquet(path).reset_index(drop=True)
    if absent := [name for name in ("parcel", *XY, "date", "price") if name not in roll]:
        raise ValueError(f"It has no column {absent}. Add or rename them.")
    for name, kinds in {"x": NUMBERS, "y": NUMBERS, "price": NUMBERS, "date": DATES}.items():
        if pd.api.types.infer_dtype(roll[name].dropna()) not in kinds:
            convert = "pd.to_datetime" if name == "date" else "pd.to_numeric"
            raise ValueError(f"Its column {name!r} holds {roll[name].dtype}. Use {convert}.")
    if taken := {"key", "county"} & set(roll):
        raise ValueError(f"This script makes its own column {sorted(taken)}. Drop or rename yours.")
    roll = roll.astype(dict.fromkeys([*XY, "price"], float))
    if infinite := [name for name in (*XY, "price") if np.isinf(roll[name]).any()]:
        raise ValueError(
            f"Its column {infinite} holds infinity. Correct those cells, or empty them."
        )
    roll["date"] = pd.to_datetime(roll["date"]).dt.tz_localize(None)
    if (roll["parcel"].isna() | (roll["parcel"].astype(str).str.strip() == "")).any():
        raise ValueError("Some rows have no parcel. Give each an id.")
    if roll[XY].dropna().empty or not (roll["price"] > 0).any():
        raise ValueError("It has no coordinates, or no sales. Join it to a neighbouring county.")
    return roll


@dataclass(frozen=True)
class County:
    path: Path
    low: np.ndarray  # The corners of the box around its parcels.
    high: np.ndarray
    digest: str

    @classmethod
    def survey(cls, path: Path) -> "County":
        places = read_roll(path)[XY]
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        return cls(path, places.min().to_numpy(), places.max().to_numpy(), digest)

    def gap_to(self, other: "County") -> float:
        return float(np.maximum(self.low - other.high, other.low - self.high).max())

    def neighbours(self, counties: list["County"], margin: float) -> list["County"]:
        others = (other for other in counties if other.path != self.path)
        return [other for other in others if margin and self.gap_to(other) <= margin]

    def read(self) -> pd.DataFrame:
        """Counties may use the same ids, and prices may jump at a border."""
        roll, name = read_roll(self.path), self.path.stem
        return roll.assign(key=f"{name}/" + roll["parcel"].astype(str), county=f"county {name}")


def default_model(date: str) -> StackedTrendRegressor:
    spatial = HSEMRegressor(KNNWeights(10, coords=XY), unit_id="key")
    return StackedTrendRegressor(spatial, sale_date="date", valuation_date=date, random_state=0)


def with_margin(own: pd.DataFrame, neighbours: list[County], margin: float) -> pd.DataFrame:
    """A county's own rows, and then those of its neighbours that lie within the margin of one."""
    parts, tree = [own], KDTree(own[XY].dropna())
    for neighbour in neighbours:
        roll = neighbour.read().dropna(subset=XY)
        if set(roll) != set(own):
            differing = sorted(set(roll) ^ set(own))
            raise ValueError(
                f"Only one of it and {neighbour.path.name} has {differing}. Drop them."
            )
        parts.append(roll[np.isfinite(tree.query(roll[XY], distance_upper_bound=margin)[0])])
    return pd.concat(parts, ignore_index=True)


def latest_rows(roll: pd.DataFrame) -> pd.Index:
    """For each parcel: its row that is no transfer, or else that of its last dated one."""
    roll = roll.assign(is_current=roll["date"].isna() & roll["price"].isna())
    in_order = roll.sort_values(["is_current", "date"], na_position="first")
    return in_order.drop_duplicates("key", keep="last").index.sort_values()


def stamp_of(
    county: County, neighbours: list[County], margin: float, model: StackedTrendRegressor
) -> str:
    """All that a county's values depend on."""
    inputs = [some.digest for some in (county, *neighbours)]
    settings = sorted((name, repr(value)) for name, value in model.get_params().items())
    return repr((inputs, float(margin), settings, sklearn_hsar.__version__))


def digest_of(values: pd.DataFrame) -> str:
    return hashlib.sha256(values.to_csv(index=False).encode()).hexdigest()


def record_in(path: Path) -> dict[str, Any]:
    """What this script noted in a file of values. Any other file is refused."""
    with suppress(OSError, ValueError):
        values = pd.read_parquet(path)
        if "stamp" in values.attrs and values.attrs.get("digest") in (None, digest_of(values)):
            return values.attrs
    raise ValueError(
        f"{path} is not as this script wrote it, and the script will not overwrite it. Give the "
        "rolls first, and then a folder that holds nothing but their values."
    )


def stale_name(path: Path) -> Path:
    """Hidden, so that no reader of the folder takes its values for current ones."""
    return path.with_name(f".{path.name}.stale")


def value_county(
    county: County, neighbours: list[County], margin: float, model: StackedTrendRegressor, out: Path
) -> list[str]:
    """Write the county's values, unless they are there already. Returns the fit's warnings."""
    stamp = stamp_of(county, neighbours, margin, model)
    if out.exists() and (saved := record_in(out))["stamp"] == stamp:
        return saved["warnings"]

    own = county.read()
    X = with_margin(own, neighbours, margin)
    X, prices = X.drop(columns=["parcel", "price"]), X["price"]
    parcels = X.loc[latest_rows(own)].assign(date=pd.NaT)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        fitted = clone(model).fit(X, np.log(prices.where(prices > 0)))
        values = np.exp(fitted.predict_frame(parcels)[["mean", "lower", "upper"]])
        values = values.rename(columns={"mean": "value"}).join(fitted.support(parcels))
    values.insert(0, "parcel", own["parcel"].to_numpy()[parcels.index])
    messages = list(dict.fromkeys(str(warning.message) for warning in caught))
    values.attrs = {"stamp": stamp, "digest": digest_of(values), "warnings": messages}
    # A worker that dies while writing leaves no file under the final name.
    partial = out.with_name(f".{uuid.uuid4().hex}.partial")
    values.to_parquet(partial, index=False)
    partial.replace(out)
    stale_name(out).unlink(missing_ok=True)
    return messages


def check_arguments(rolls: Path, values: Path, margin: float, date: Any) -> None:
    if not any(rolls.glob("*.parquet")):
        raise ValueError(f"{rolls} has no .parquet files. Put one there for each county.")
    if values.exists() and values.samefile(rolls):
        raise ValueError("The values would overwrite the rolls. Give them a folder of their own.")
    if not margin >= 0:
        raise ValueError(f"The margin must be a distance of 0 or more, not {margin}.")
    day = read_columns(pd.DataFrame({"--date": [date]}), {"--date": "date"})["--date"]
    if date is not None and day.isna().any():
        raise ValueError(f"The date must be one such as 2024-01-01, not {date!r}.")


def value_state(
    client: Client, rolls: Path, values: Path, margin: float, model: StackedTrendRegressor
) -> None:
    """A county that fails does not stop the others. Run it again to resume."""
    rolls, values = rolls.resolve(), values.resolve()
    check_arguments(rolls, values, margin, model.valuation_date)
    earlier = {path: record_in(path)["stamp"] for path in values.glob("*.parquet")}
    paths, counties, failures = sorted(rolls.glob("*.parquet")), [], []
    for path, survey in zip(paths, client.map(County.survey, paths, pure=False), strict=True):
        try:
            counties.append(survey.result())
        except Exception as error:
            failures.append(f"{path.stem}: {error!r}. Its neighbours were valued without it.")
    tasks = {
        values / county.path.name: (county, county.neighbours(counties, margin), margin, model)
        for county in counties
    }

    values.mkdir(parents=True, exist_ok=True)
    for path, stamp in earlier.items():
        if path not in tasks or stamp != stamp_of(*tasks[path]):
            print(f"{path.stem}: out of date, and set aside as {stale_name(path).name}")
            path.replace(stale_name(path))
    jobs = {
        client.submit(value_county, *task, out, pure=False): out.stem for out, task in tasks.items()
    }
    for job in as_completed(jobs):
        try:
            print(f"{jobs[job]}: done", *job.result(), sep="\n  ", flush=True)
        except Exception as error:
            failures.append(f"{jobs[job]}: {error!r}")
    if failures:
        raise RuntimeError("\n".join(["These counties have no values:", *failures]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rolls", type=Path)
    parser.add_argument("values", type=Path)
    parser.add_argument("--date", required=True, help="on which to value, such as 2024-01-01")
    parser.add_argument("--margin", required=True, type=float, help="in the unit of x and y")
    parser.add_argument("--scheduler", help="its address; by default, this machine's cores")
    args = parser.parse_args()
    local = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    try:
        check_arguments(args.rolls, args.values, args.margin, args.date)
        with Client(args.scheduler) if args.scheduler else Client(**local) as client:
            value_state(client, args.rolls, args.values, args.margin, default_model(args.date))
    except (OSError, ValueError, RuntimeError) as error:
        sys.exit(str(error))
