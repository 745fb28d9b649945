import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_hsar.datasets import load_columbus, load_lucas_county, load_lucas_roll, make_hsar


def test_lucas_county(lucas):
    frames = load_lucas_county(as_frame=True, missing=0.9)
    assert lucas.data.shape == (25_357, 12)
    assert_array_equal(frames.data, lucas.data)
    assert_array_equal(frames.complete_target, lucas.target)
    assert frames.target.count() == 2536
    assert frames.frame.loc[0, ["price", "wall", "x"]].tolist() == [303000, "partbrk", 484668.14]
    assert_allclose(lucas.W.sum(axis=1), 1)
    assert "spData" in lucas.DESCR


def test_columbus():
    d = load_columbus(as_frame=True)
    assert d.data.columns.tolist() == ["INC", "HOVAL"]
    assert (d.target.name, d.target[0], d.W.shape) == ("CRIME", 15.72598, (49, 49))


def test_simulated_data_follow_the_model(kind):
    d = make_hsar(150, 100, model=kind, rho=-0.5, sigma2_e=3.0, missing=0.25, random_state=0)
    direct = 1 + 5 * d.data[:, 0]
    field = d.latent - direct * (kind == "sem")
    shocks = field + 0.5 * d.W @ field - direct * (kind == "sam")
    assert np.mean(shocks**2) == pytest.approx(3, rel=0.04)
    assert abs(np.corrcoef(shocks, d.W @ shocks)[0, 1]) < 0.04
    assert np.mean((d.complete_target - d.latent) ** 2) == pytest.approx(2, rel=0.04)
    assert np.isnan(d.target).sum() == 3750
    assert d.coords[101].tolist() == [1, 1]
    with pytest.raises(ValueError, match="between -1 and 1"):
        make_hsar(4, rho=1.0)


def test_the_screened_transfers_of_the_lucas_roll_are_real_sales():
    d, real = load_lucas_roll(), load_lucas_county(as_frame=True).frame
    assert d.roll.parcel.is_unique
    assert d.roll.use.value_counts().to_dict() == {"house": len(real), "vacant lot": 400}
    sales = d.sales.merge(d.roll.reset_index())
    is_real = sales.price.to_numpy() == real.price[sales["index"]].to_numpy()
    is_kept = (sales.price > 0) & ~sales.deed.duplicated(keep=False)
    is_kept &= sales.date.dt.year >= sales.yrbuilt
    assert is_real[is_kept].all()
    assert is_kept[is_real].mean() > 0.98
