"""Random small problems: awkward graphs, weak and strong signals, any missing share."""

import numpy as np
import pandas as pd
from scipy import sparse

from sklearn_hsar.datasets import make_hsar
from sklearn_hsar.weights import KNNWeights

from .textbook import rho_range

GRAPHS = ("nearest", "symmetric", "binary", "inverse distance", "islands", "directed", "blocks")


def random_graph(rng, n, style):
    points = rng.random((n, 2))
    distance = np.linalg.norm(points[:, None] - points, axis=2) + 9 * np.eye(n)
    W = (distance.argsort(axis=1).argsort(axis=1) < rng.integers(2, 6)).astype(float)
    if style in ("symmetric", "binary", "inverse distance"):
        W = np.maximum(W, W.T)
    if style == "inverse distance":
        W /= distance + 0.05
    if style == "islands":
        W = (distance < np.sqrt(1.0 / n)).astype(float)
    if style == "directed":
        W *= rng.random((n, n)) * (rng.random((n, 1)) > 0.1)
    if style == "blocks":
        block = rng.integers(0, n // 4, n)
        W = (block[:, None] == block) - np.eye(n)
    if style not in ("binary", "directed") and (style != "inverse distance" or rng.random() < 0.5):
        W /= np.maximum(W.sum(axis=1, keepdims=True), 1e-300)
    return sparse.csr_array(W)


def random_problem(seed, kind, sizes=(20, 70)):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(*sizes))
    W = random_graph(rng, n, GRAPHS[seed % len(GRAPHS)])
    rho = rng.uniform(0, 0.97) * rho_range(W)[int(rng.random() < 0.7)]
    eps, e = [(1, 1), (0, 1), (1, 0), (0.1, 1), (2, 0.3)][rng.integers(5)]
    X = rng.standard_normal((n, 2))
    direct = 1 + X @ [2, -1] * rng.choice([0.1, 1])
    A = np.eye(n) - rho * W.toarray()
    y = np.linalg.solve(A, np.sqrt(e) * rng.standard_normal(n) + direct * (kind == "sam"))
    y += direct * (kind == "sem") + np.sqrt(eps) * rng.standard_normal(n)
    y[rng.permutation(n)[max(12, round(n * min(1, rng.uniform(0.1, 1.2)))) :]] = np.nan
    return W, X, y


def small(kind, missing=0.3, seed=2, side=10):
    """A lattice whose maximum is inside the parameter space."""
    d = make_hsar(
        side,
        model=kind,
        rho=0.85,
        sigma2_eps=1.0,
        coef=(2.0, -1.0),
        missing=missing,
        random_state=seed,
    )
    return d.W, d.data, d.target


def houses(kind, n=150, missing=0.3, seed=0):
    """Scattered points, as a frame with coordinates x and y, and a response."""
    xy = np.random.default_rng(seed).random((n, 2))
    W = KNNWeights(5, coords=[0, 1]).build(xy)
    d = make_hsar(
        model=kind, W=W, sigma2_eps=0.5, coef=(2.0, -1.0), missing=missing, random_state=seed + 1
    )
    return pd.DataFrame(np.c_[d.data, xy], columns=["a", "b", "x", "y"]), d.target


def lots(n=120, seed=0):
    """L-shaped lots in a projected CRS, and their prices."""
    import geopandas as gpd
    import shapely

    rng = np.random.default_rng(seed)
    corners = rng.uniform(0, 2000, (n, 2)) + np.array([5e5, 55e5])
    ell = np.array([(0, 0), (20, 0), (20, 10), (10, 10), (10, 20), (0, 20)])
    shapes, size = [shapely.Polygon(ell + corner) for corner in corners], rng.normal(size=n)
    table = gpd.GeoDataFrame(
        {"size": size}, [f"lot {k}" for k in range(n)], geometry=shapes, crs=32632
    )
    return table, size + np.sin(corners[:, 0] / 300) + 0.2 * rng.normal(size=n)


def town(n=400, seed=0):
    """Houses in a square of 5 km, their prices, and those prices with half of them hidden."""
    rng = np.random.default_rng(seed)
    (x, y), sqft = rng.uniform(0, 5000, (2, n)), rng.integers(700, 3500, n)
    table = pd.DataFrame({"sqft": sqft, "x": 4e5 + x, "y": 46e5 + y})
    price = 11 + sqft / 2500 + 0.3 * np.sin(x / 700) * np.cos(y / 800) + 0.08 * rng.normal(size=n)
    return table, price, np.where(rng.random(n) < 0.5, np.nan, price)
