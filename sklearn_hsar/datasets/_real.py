"""Lucas County and Columbus, from the R package spData, and Ames, from modeldata."""

import csv
import lzma
from contextlib import suppress
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import Bunch

from .._options import check_missing
from .._typing import Array
from ..weights import row_standardize

_DATA = files(__package__) / "data"


def _read(name: str) -> dict[str, Array]:
    text = lzma.decompress((_DATA / f"{name}.csv.xz").read_bytes()).decode()
    header, *rows = csv.reader(text.splitlines())
    return dict(zip(header, map(_typed, zip(*rows, strict=True)), strict=True))


def _typed(cells: tuple[str, ...]) -> Array:
    for kind in (int, float):
        with suppress(ValueError):
            return np.array([kind(cell) for cell in cells])
    return np.array(cells)


def _bundle(
    graph: str,
    table: dict[str, Array],
    design: dict[str, Array],
    target: tuple[str, Array],
    coords: list[str],
    as_frame: bool,
) -> Bunch:
    n, links = target[1].size, _read(graph)
    ones = np.ones(links["focal"].size)
    data: Any = np.column_stack(list(design.values())).astype(float)
    bunch = Bunch(
        data=data,
        target=target[1],
        W=row_standardize(sparse.csr_array((ones, (links["focal"], links["neighbor"])), (n, n))),
        coords=np.column_stack([table[name] for name in coords]),
        frame=table,
        feature_names=list(design),
        DESCR=_description(),
    )
    if as_frame:
        bunch.frame = pd.DataFrame(table)
        bunch.data = pd.DataFrame(data, columns=list(design))
        bunch.target = pd.Series(target[1], name=target[0])
        bunch.coords = bunch.frame[coords].copy()
    return bunch


def load_lucas_county(*, as_frame: bool = False, missing: float = 0.0, seed: int = 0) -> Bunch:
    """Load 25,357 house sales in Lucas County, Ohio, 1993 to 1998.

    Parameters
    ----------
    as_frame : bool, default=False
        Return pandas objects.
    missing : float, default=0.0
        The share of prices to hide, as NaN in ``target``.
    seed : int, default=0
        Hidden are the first rows of ``numpy.random.RandomState(seed).permutation(n)``.

    Returns
    -------
    Bunch
        ``data`` and ``feature_names``: the paper's 12 covariates. ``target``: log price.
        ``complete_target``: the same with nothing hidden. ``W``: the paper's row-standardised
        graph. ``coords``: x and y in metres. ``frame``: every raw column, as a dict of arrays
        unless ``as_frame``. ``DESCR``: the source and credit.

    See Also
    --------
    load_ames : A raw table with text columns.

    References
    ----------
    Bivand, Nowosad and Lovelace, the R package spData 2.2.1.

    Examples
    --------
    >>> from sklearn_hsar.datasets import load_lucas_county
    >>> load_lucas_county(missing=0.9).data.shape
    (25357, 12)
    """
    check_missing(missing)
    table = _read("lucas_houses")
    age = table["age"]
    design = {
        "age": age,
        "age2": age**2,
        "age3": age**3,
        "log_lotsize": np.log(table["lotsize"]),
        "rooms": table["rooms"],
        "log_TLA": np.log(table["TLA"]),
        "beds": table["beds"],
        **{f"syear{year}": table["syear"] == year for year in range(1994, 1999)},
    }
    target = "log_price", np.log(table["price"])
    bunch = _bundle("lucas_neighbors", table, design, target, ["x", "y"], as_frame)
    bunch.complete_target = bunch.target.copy()
    bunch.target[_hidden(age.size, missing, seed)] = np.nan
    return bunch


def _hidden(n: int, missing: float, seed: int) -> Array:
    return np.random.RandomState(seed).permutation(n)[: round(missing * n)]


def load_ames(*, as_frame: bool = True, missing: float = 0.0, seed: int = 0) -> Bunch:
    """Load the raw table of 2,930 house sales in Ames, Iowa, 2006 to 2010.

    Parameters
    ----------
    as_frame : bool, default=True
        Return pandas objects. Otherwise ``data`` is an array of objects.
    missing : float, default=0.0
        The share of prices to hide, as NaN in ``target``.
    seed : int, default=0
        As for ``load_lucas_county``.

    Returns
    -------
    Bunch
        ``data`` and ``feature_names``: 73 columns of text and numbers, with Longitude and
        Latitude. ``target``: log price. ``complete_target``: the same with nothing hidden.
        ``frame``: all 74 columns, Sale_Price included. ``coords``: longitude and latitude.
        ``DESCR``: the source and credit.

    See Also
    --------
    load_lucas_county : A larger county, with its graph.

    References
    ----------
    De Cock (2011), Journal of Statistics Education 19(3).

    Examples
    --------
    >>> from sklearn_hsar.datasets import load_ames
    >>> load_ames().data["Neighborhood"].nunique()
    28
    """
    check_missing(missing)
    frame: Any = _read("ames")
    names, place = [name for name in frame if name != "Sale_Price"], ["Longitude", "Latitude"]
    if as_frame:
        frame = pd.DataFrame(frame)
        data, coords = frame[names].copy(), frame[place].copy()
        complete = np.log(frame["Sale_Price"]).rename("log_price")
    else:
        data = np.column_stack([frame[name].astype(object) for name in names])
        coords, complete = (
            np.column_stack([frame[name] for name in place]),
            np.log(frame["Sale_Price"]),
        )
    target = complete.copy()
    target[_hidden(len(data), missing, seed)] = np.nan
    about = {"frame": frame, "coords": coords, "feature_names": names, "DESCR": _description()}
    return Bunch(data=data, target=target, complete_target=complete, **about)


def _description() -> str:
    return (_DATA / "README.md").read_text(encoding="utf-8")


def load_columbus(*, as_frame: bool = False) -> Bunch:
    """Load crime, income and house values in 49 neighbourhoods of Columbus, Ohio, 1980.

    Parameters
    ----------
    as_frame : bool, default=False
        Return pandas objects.

    Returns
    -------
    Bunch
        ``data`` and ``feature_names``: INC and HOVAL. ``target``: CRIME. ``W``: row-standardised
        contiguity. ``coords``, ``frame`` and ``DESCR``: as for ``load_lucas_county``.

    See Also
    --------
    make_hsar : Data with known parameters.

    References
    ----------
    Anselin (1988), Spatial Econometrics: Methods and Models.

    Examples
    --------
    >>> from sklearn_hsar.datasets import load_columbus
    >>> load_columbus().feature_names
    ['INC', 'HOVAL']
    """
    table = _read("columbus")
    design = {name: table[name] for name in ("INC", "HOVAL")}
    target = "CRIME", table["CRIME"].copy()
    return _bundle("columbus_neighbors", table, design, target, ["X", "Y"], as_frame)
