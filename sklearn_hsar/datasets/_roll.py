"""Lucas County in the form that an assessor's office would export."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from ._real import load_lucas_county

_LAND = ["frontage", "depth", "lotsize", "x", "y"]
_NOT_ON_A_ROLL = ["price", "avalue", "age", "sdate", "syear"]
_SHARE_SOLD, _LOTS, _GIFTS, _PORTFOLIOS = 0.25, 400, 2000, 60


def load_lucas_roll() -> Bunch:
    """Load a roll of Lucas County's houses, and a separate table of transfers from 1993 to 1998.

    The houses are real, and so are the sales of a random quarter of them. To practise on, some
    made-up records are added: vacant lots, $0 transfers, deeds that repeat one price on several
    parcels, and sales of lots on which a house was built later.

    Returns
    -------
    Bunch
        ``roll``: a row for each parcel, with x and y in metres. ``sales``: the columns ``parcel``,
        ``date``, ``price`` and ``deed``. ``DESCR``: the source and credit.

    See Also
    --------
    load_lucas_county : All the real sales, in one table.

    Examples
    --------
    >>> from sklearn_hsar.datasets import load_lucas_roll
    >>> list(load_lucas_roll().sales)
    ['parcel', 'date', 'price', 'deed']
    """
    # Unlike a Generator, this gives the same numbers in every version of NumPy.
    rng, lucas = np.random.RandomState(0), load_lucas_county(as_frame=True)
    houses = lucas.frame
    lots = houses[_LAND].sample(_LOTS, random_state=rng).assign(x=lambda lots: lots.x + 25)
    built = houses.drop(columns=_NOT_ON_A_ROLL).assign(use="house")
    roll = pd.concat([built, lots.assign(use="vacant lot")], ignore_index=True)
    roll.insert(0, "parcel", [f"P{k:05}" for k in range(len(roll))])

    dates = pd.to_datetime((19_000_000 + houses.sdate).astype(str))
    real = pd.DataFrame(
        {"parcel": roll.parcel[: len(houses)], "date": dates, "price": houses.price}
    )
    is_sold = rng.random_sample(len(real)) < _SHARE_SOLD
    gifts = real[~is_sold].sample(_GIFTS, random_state=rng).assign(price=0)
    new = real[is_sold & (houses.yrbuilt > 1993)]
    year_before = pd.to_datetime((houses.yrbuilt[new.index] - 1).astype(str))
    bare = new.assign(date=year_before + pd.Timedelta(days=120), price=new.price // 6)
    single = pd.concat([real[is_sold], gifts, bare], ignore_index=True)
    sales = pd.concat([single.assign(deed=single.index), _portfolios(real[~is_sold], rng)])
    sales = sales.sort_values(["date", "deed"], kind="stable", ignore_index=True)
    return Bunch(roll=roll, sales=sales.assign(deed=sales.deed.factorize()[0]), DESCR=lucas.DESCR)


def _portfolios(sales: Any, rng: np.random.RandomState) -> Any:
    """Deeds of three parcels each, with their whole price on all three."""
    chosen = sales.sample(3 * _PORTFOLIOS, random_state=rng)
    chosen["deed"] = -1 - np.arange(len(chosen)) // 3
    deeds = chosen.groupby("deed")
    return chosen.assign(date=deeds.date.transform("first"), price=deeds.price.transform("sum"))
