"""examples/value_a_state.py: margins, resuming, and a worker that dies."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

distributed = pytest.importorskip("distributed")

from examples import value_a_state as recipe  # noqa: E402

MODEL = recipe.default_model("2021-01-01").set_params(cv=3)


@pytest.fixture
def state(tmp_path):
    """Two counties that use the same ids. Prices rise along a ridge just east of the border."""
    rng, n = np.random.default_rng(0), 3000
    x, y, area = rng.uniform(-1000, 1000, n), rng.uniform(0, 1000, n), rng.normal(size=n)
    truth = 12 + 0.2 * area + 0.5 * np.sin(x / 90) * np.cos(y / 150)
    # The west has no sale near the border, so only the margin can tell of the prices there.
    is_sold = (rng.random(n) < 0.4) & ~((x > -80) & (x < 0))
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(365, size=n), unit="D")
    price = np.exp(truth + 0.05 * rng.normal(size=n))
    roll = pd.DataFrame({"x": x, "y": y, "area": area, "date": dates, "price": price})
    roll.loc[~is_sold, ["date", "price"]] = None
    (tmp_path / "rolls").mkdir()
    for name, is_in in {"west": x < 0, "east": x >= 0}.items():
        roll[is_in].assign(parcel=range(is_in.sum())).to_parquet(tmp_path / f"rolls/{name}.parquet")
    return tmp_path / "rolls", tmp_path / "values", truth[x < 0], x[x < 0]


@pytest.fixture
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


def west_values(rolls, margin, out):
    west, east = (recipe.County.survey(rolls / f"{name}.parquet") for name in ("west", "east"))
    assert west.neighbours([west, east], 300) == [east]
    recipe.value_county(west, [east], margin, MODEL, out)
    return pd.read_parquet(out)


def test_the_margin_tells_of_prices_at_the_border(state, tmp_path):
    rolls, _, truth, x = state
    errors = {}
    for margin in (0, 300, 5000):
        values = west_values(rolls, margin, tmp_path / "west.parquet")
        assert values["parcel"].tolist() == list(range(truth.size))
        errors[margin] = np.sqrt(np.mean((np.log(values["value"]) - truth)[x > -50] ** 2))
    assert errors[300] < 0.7 * errors[0]
    assert errors[300] < 1.15 * errors[5000]


class DiesOnce(LinearRegression):
    """Ends its worker's process in the first fit of all."""

    def __init__(self, mark=None):
        super().__init__()
        self.mark = mark

    def fit(self, X, y, sample_weight=None):
        try:
            Path(self.mark).touch(exist_ok=False)
        except FileExistsError:
            return super().fit(X[["area"]], y, sample_weight)
        os._exit(1)

    def predict(self, X):
        return super().predict(X[["area"]])


def test_a_lost_worker_loses_nothing(state, client, tmp_path):
    rolls, values, *_ = state
    model = recipe.default_model("2021-01-01").set_params(cv=2, trend=DiesOnce(tmp_path / "died"))
    before = set(client.run(os.getpid).values())
    recipe.value_state(client, rolls, values, 300, model)
    assert before - set(client.run(os.getpid).values())
    recipe.value_state(client, rolls, tmp_path / "calm", 300, model)
    for name in ("west.parquet", "east.parquet"):
        found, expected = (pd.read_parquet(folder / name) for folder in (values, tmp_path / "calm"))
        pd.testing.assert_frame_equal(found, expected)


def test_a_second_run_does_only_what_is_missing_or_out_of_date(state, client):
    rolls, values, *_ = state
    far = pd.read_parquet(rolls / "east.parquet").eval("x = x + 50000")
    far.assign(price=np.nan).to_parquet(rolls / "far.parquet")

    def written():
        return {path.stem: path.stat().st_mtime_ns for path in values.iterdir()}

    with pytest.raises(RuntimeError, match="(?s)no values:\nfar: .*no sales"):
        recipe.value_state(client, rolls, values, 300, MODEL)
    first = written()
    assert set(first) == {"west", "east"}
    far.to_parquet(rolls / "far.parquet")
    recipe.value_state(client, rolls, values, 300, MODEL)
    second = written()
    assert second == {**first, "far": second["far"]}
    # A new sale in the east is also news to the west.
    east = pd.read_parquet(rolls / "east.parquet")
    east.eval("price = price * 1.1").to_parquet(rolls / "east.parquet")
    recipe.value_state(client, rolls, values, 300, MODEL)
    assert {name for name, time in written().items() if time != second[name]} == {"west", "east"}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda roll: roll.assign(date=roll["date"].dt.strftime("%m/%d/%Y")),
            "'date'.*to_datetime",
        ),
        (lambda roll: roll.assign(price=roll["price"].map("${:,.0f}".format)), "'price'"),
        (lambda roll: roll.rename(columns={"x": "X"}), r"no column \['x'\]"),
        (lambda roll: roll.assign(parcel=roll["parcel"].where(roll["y"] > 9)), "no parcel"),
        (
            lambda roll: roll.assign(parcel=np.where(roll["y"] > 9, roll["parcel"], " ")),
            "no parcel",
        ),
        (lambda roll: roll.assign(x=roll["x"].where(roll["y"] > 9, np.inf)), "'x'.*infinity"),
        (lambda roll: roll.assign(price=roll["price"].fillna(np.inf)), "'price'.*infinity"),
        (lambda roll: roll.assign(x=None), "no coordinates"),
        (lambda roll: roll.assign(county=1), "its own column"),
    ],
)
def test_a_bad_file_is_refused(state, spoil, message):
    spoil(pd.read_parquet(path := state[0] / "west.parquet")).to_parquet(path)
    with pytest.raises(ValueError, match=message):
        recipe.County.survey(path)


def test_a_parcel_is_valued_as_its_latest_row_describes_it():
    rows = [
        ("resold", "2020-01-01", 2.0, True),
        ("resold", "2010-01-01", 1.0, False),
        ("undated sale", "2010-01-01", 2.0, True),
        ("undated sale", None, 1.0, False),
        ("undated gift", None, 0.0, False),
        ("undated gift", "2010-01-01", 2.0, True),
        ("on the roll", None, None, True),
        ("on the roll", "2020-01-01", 2.0, False),
        ("only sale", None, 1.0, True),
    ]
    roll = pd.DataFrame(rows, columns=["key", "date", "price", "is_latest"])
    roll["date"] = pd.to_datetime(roll["date"])
    assert recipe.latest_rows(roll).tolist() == roll.index[roll["is_latest"]].tolist()


def test_the_rolls_are_never_overwritten(state):
    with pytest.raises(ValueError, match="overwrite"):
        recipe.value_state(None, state[0], state[0], 300, MODEL)


def contents(*folders):
    return {path: path.read_bytes() for folder in folders for path in folder.iterdir()}


def test_a_mistaken_call_touches_no_file(state, client):
    rolls, values, *_ = state
    recipe.value_state(client, rolls, values, 0, MODEL)
    before = contents(rolls, values)
    for arguments, message in (
        ((values, rolls, 0, MODEL), "not as this script wrote it"),
        ((rolls, values, -1, MODEL), "margin"),
        ((rolls, values, 0, recipe.default_model("2021-13-45")), "2021-13-45"),
        ((rolls, values, 0, recipe.default_model("")), "date must be"),
    ):
        with pytest.raises(ValueError, match=message):
            recipe.value_state(client, *arguments)
        assert contents(rolls, values) == before
    # pandas keeps the stamp in a file that an appraiser has corrected.
    edited = pd.read_parquet(values / "west.parquet")
    edited.loc[3, "value"] = 1000.0
    edited.to_parquet(values / "west.parquet")
    before = contents(rolls, values)
    with pytest.raises(ValueError, match=r"west\.parquet is not as"):
        recipe.value_state(client, rolls, values, 300, MODEL)
    assert contents(rolls, values) == before


def test_values_without_a_current_roll_are_set_aside(state, client):
    rolls, values, truth, _ = state
    recipe.value_state(client, rolls, values, 0, MODEL)
    east = (values / "east.parquet").read_bytes()
    (rolls / "east.parquet").unlink()
    recipe.value_state(client, rolls, values, 0, MODEL)
    assert len(pd.read_parquet(values)) == truth.size
    assert east in contents(values).values()
    (rolls / "west.parquet").write_text("damaged")
    with pytest.raises(RuntimeError, match="west"):
        recipe.value_state(client, rolls, values, 0, MODEL)
    assert not list(values.glob("*.parquet"))
