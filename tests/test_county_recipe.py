"""examples/value_a_county.py reads files as users save them, and harms none."""

import sys

import numpy as np
import pandas as pd
import pytest

RNG, N = np.random.default_rng(0), 150
ROLL = pd.DataFrame(
    {
        "parcel": [f"{k:05}" for k in range(N)],
        "yrbuilt": RNG.integers(1900, 1990, N),
        "area": RNG.integers(700, 3500, N),
        "rooms": RNG.integers(1, 9, N),
        "wall": RNG.choice(["brick", "#2 pine", "'stone'"], N),
        "x": RNG.uniform(0, 5000, N).round(2),
        "y": RNG.uniform(0, 5000, N).round(2),
    }
)
SALES = pd.DataFrame(
    {
        "parcel": ROLL["parcel"],
        "date": pd.date_range("1995-01-01", periods=N, freq="7D"),
        "price": (100 * ROLL["area"] * RNG.lognormal(0, 0.1, N)).round().astype(int),
        "deed": range(N),
    }
)


@pytest.fixture
def recipe():
    from examples import value_a_county

    return value_a_county


def save(folder, write=lambda table: table.to_csv(index=False), sales=SALES):
    folder.mkdir(exist_ok=True)
    for name, table in (("roll.csv", ROLL), ("transfers.csv", sales)):
        (folder / name).write_text(write(table), encoding="utf-8")
    return folder


def with_empty_rows(table):
    head, first, *rest = table.to_csv(index=False).splitlines()
    return "\n".join([head, first, "", "  ", "," * head.count(","), *rest, "", ""])


WRITERS = {
    "semicolons": lambda t: t.to_csv(index=False, sep=";", decimal=","),
    "tabs": lambda t: t.to_csv(index=False, sep="\t"),
    "case": lambda t: t.rename(columns=lambda name: f" {name.upper()}").to_csv(index=False),
    "US dates": lambda t: t.to_csv(index=False, date_format="%m/%d/%Y"),
    "day first": lambda t: t.to_csv(index=False, date_format="%d.%m.%y"),
    "month names": lambda t: t.to_csv(index=False, date_format="%b %d, %Y"),
    "compact dates": lambda t: t.to_csv(index=False, date_format="%Y%m%d"),
    "empty rows": with_empty_rows,
    "total": lambda t: t.to_csv(index=False) + "Total" + ",5" * (t.shape[1] - 1),
    "row numbers": lambda t: t.to_csv(),
    "odd line ends": lambda t: t.to_csv(index=False).replace("\n", "\r\r\n") + ",\n",
    "title": lambda t: "Lucas County, 1998\n" + t.to_csv(index=False),
    "padded title": lambda t: "Export" + "," * (t.shape[1] - 1) + "\n" + t.to_csv(index=False),
    "sep and mark": lambda t: "\ufeffsep=;\n" + t.to_csv(index=False, sep=";"),
}
OTHER_SALES = {
    "dollars": SALES.assign(price=SALES["price"].map("${:,}".format)),
    "thousands": SALES.assign(price=SALES["price"].map("{:,}".format)),
    "ids without zeros": SALES.assign(parcel=range(N)),
}


@pytest.mark.parametrize("name", [*WRITERS, *OTHER_SALES])
def test_a_saved_file_reads_as_the_clean_one(recipe, tmp_path, name):
    options = {"write": WRITERS[name]} if name in WRITERS else {"sales": OTHER_SALES[name]}
    found = recipe.read_tables(save(tmp_path / "county [1]", **options))
    for table, clean in zip(found, (ROLL, SALES.astype({"deed": str})), strict=True):
        assert table.to_dict("list") == clean.to_dict("list")


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (
            lambda t: t.rename(columns={"parcel": "PIN"}).to_csv(index=False),
            r"parcel.*\['pin'",
        ),
        (lambda t: t[:0].to_csv(index=False), r"rows below.*\['parcel'"),
        (lambda t: "", r"found is \[\]"),
        (lambda t: t.to_csv(index=False) + "Total,150\n", "as many cells"),
        (lambda t: t[:2].to_csv(index=False, date_format="%d/%m/%Y"), r"'08/01/1995'.*\['parcel'"),
    ],
)
def test_any_other_file_gets_its_cause_and_its_header(recipe, tmp_path, write, message):
    with pytest.raises(SystemExit, match=f"(?s){message}"):
        recipe.read_tables(save(tmp_path, write))


def test_users_files_are_kept_and_a_failed_run_leaves_no_values(recipe, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["value_a_county.py", str(save(tmp_path))])
    (values := tmp_path / "values.csv").write_text("mine")
    with pytest.raises(SystemExit, match=r"values\.csv would be overwritten"):
        recipe.main()
    assert values.read_text() == "mine"
    values.unlink()
    recipe.main()
    found = pd.read_csv(values, dtype={"parcel": str})
    assert found["parcel"].tolist() == ROLL["parcel"].tolist()
    assert np.nanmedian(found["value"] / SALES["price"]) == pytest.approx(1, abs=0.1)
    (tmp_path / "transfers.csv").unlink()
    with pytest.raises(SystemExit, match=r"transfers\.csv"):
        recipe.main()
    assert not values.exists()


def test_a_placeholder_for_the_deed_joins_no_parcels(recipe):
    sales = SALES.assign(deed=["7", "7", *["N/A", "0"] * (N // 2 - 1)])
    assert recipe.screened(sales, ROLL).index.tolist() == list(range(2, N))
