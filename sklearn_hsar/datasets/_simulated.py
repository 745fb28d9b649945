"""Data drawn from the models themselves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._linalg.backends import resolve_backend
from .._linalg.filter import Filter
from .._linalg.memory import require_memory
from .._linalg.spectrum import RhoRange
from .._options import (
    as_generator,
    check_choice,
    check_error_df,
    check_missing,
    check_positive,
)
from ..weights import lattice_weights
from ..weights._fixed import as_weights


def make_hsar(
    n_rows: int = 71,
    n_cols: int | None = None,
    *,
    model: str = "sem",
    W: Any = None,
    rho: float = 0.8,
    sigma2_eps: float = 2.0,
    sigma2_e: float = 1.0,
    intercept: float = 1.0,
    coef: Sequence[float] = (5.0,),
    missing: float = 0.0,
    random_state: Any = None,
    weight_spread: float = 0.0,
    repeats: float = 0.0,
    error_df: float | None = None,
) -> Bunch:
    """Simulate H-SEM or H-SAM with standard normal covariates. The defaults are the paper's.

    Parameters
    ----------
    n_rows, n_cols : int
        The size of a rook lattice, which is square unless ``n_cols`` is given.
    model : {"sem", "sam"}, default="sem"
        The spatial error or the spatial lag model.
    W : fixed weights, optional
        Used in place of the lattice. The rows come in its order.
    rho, sigma2_eps, sigma2_e, intercept : float
        The true parameters.
    coef : sequence of float, default=(5.0,)
        One coefficient for each covariate.
    missing : float, default=0.0
        The share of responses to hide at random.
    random_state : int, RandomState or Generator, optional
        Makes the data repeatable.
    weight_spread : float, default=0.0
        The standard deviation of the log of the rows' weights.
    repeats : float, default=0.0
        The number of further rows, for units picked at random, as a share of the units. Each row
        has covariates of its own.
    error_df : float, optional
        Makes the measurement error Student's t, with ``sigma2_eps`` as its squared scale.

    Returns
    -------
    Bunch
        ``data``; ``target``, NaN where hidden; ``complete_target``; ``latent``, the response
        without measurement error; ``W``; and ``coords``, each cell's column and row (None for a
        W of your own). For each row also ``sample_weight``, and ``unit_id``, its position in W.

    See Also
    --------
    sklearn_hsar.simulation.run_study : Simulate and fit many such data sets.

    References
    ----------
    Wijayawardhana, Suesse and Gunawan, "A Marginal Maximum Likelihood Approach for Hierarchical
    Simultaneous Autoregressive Models with Missing Data".

    Examples
    --------
    >>> from sklearn_hsar.datasets import make_hsar
    >>> d = make_hsar(10, coef=[1, 2], repeats=0.5, random_state=0)
    >>> d.data.shape, d.W.shape
    ((150, 2), (100, 100))
    """
    check_choice(model, "model", "sem", "sam")
    check_positive(sigma2_eps, "sigma2_eps", or_zero=True)
    check_positive(sigma2_e, "sigma2_e", or_zero=True)
    check_missing(missing)
    check_positive(weight_spread, "weight_spread", or_zero=True)
    check_positive(repeats, "repeats", or_zero=True)
    check_error_df(error_df)
    coords = None
    if W is None:
        n_cols = n_rows if n_cols is None else n_cols
        W = lattice_weights(n_rows, n_cols)
        coords = np.indices((n_rows, n_cols), dtype=float)[::-1].reshape(2, -1).T
    W = as_weights(W)
    spatial_filter = Filter(W, resolve_backend("auto"))
    RhoRange(W, lambda: spatial_filter).check(rho)

    rng, n = as_generator(random_state), W.shape[0]
    slopes = np.atleast_1d(np.asarray(coef, dtype=float))
    size = n * (1 + repeats) * (slopes.size + 10)
    require_memory(16 * size, f"A data set of {size:,.0f} numbers", "Use fewer units or repeats")
    units = (
        np.r_[np.arange(n), rng.integers(n, size=round(repeats * n))] if repeats else np.arange(n)
    )
    m = units.size
    X = rng.standard_normal((m, slopes.size))
    own = intercept + X @ slopes
    # The mean of a unit's rows spills over, and each row's departure from it acts on that row.
    direct = np.bincount(units, own) / np.bincount(units)
    shocks = np.sqrt(sigma2_e) * rng.standard_normal(n)
    if model == "sam":
        latent = spatial_filter.solve(rho, direct + shocks)[units] + (own - direct[units])
    else:
        latent = own + spatial_filter.solve(rho, shocks)[units]
    weights = np.exp(weight_spread * rng.standard_normal(m)) if weight_spread else np.ones(m)
    errors = rng.standard_normal(m) if error_df is None else rng.standard_t(error_df, m)
    complete = latent + np.sqrt(sigma2_eps / weights) * errors
    y = complete.copy()
    y[rng.permutation(m)[: round(missing * m)]] = np.nan
    coords = None if coords is None else coords[units]
    rows = {"latent": latent, "coords": coords, "sample_weight": weights, "unit_id": units}
    return Bunch(data=X, target=y, complete_target=complete, W=W, **rows)
