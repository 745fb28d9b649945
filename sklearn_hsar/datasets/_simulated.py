"""Data drawn from the models themselves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._input.graph import as_weights
from .._input.options import as_generator, check_choice, check_missing, check_positive
from .._linalg.backends import resolve_backend
from .._linalg.filter import Filter
from .._linalg.spectrum import RhoRange
from ..weights import lattice_weights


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

    Returns
    -------
    Bunch
        ``data``; ``target``, NaN where hidden; ``complete_target``; ``latent``, the response
        without measurement error; ``W``; and ``coords``, each cell's column and row (None for a
        W of your own).
    """
    check_choice(model, "model", "sem", "sam")
    check_positive(sigma2_eps, "sigma2_eps", or_zero=True)
    check_positive(sigma2_e, "sigma2_e", or_zero=True)
    check_missing(missing)
    coords = None
    if W is None:
        n_cols = n_rows if n_cols is None else n_cols
        W = lattice_weights(n_rows, n_cols)
        coords = np.indices((n_rows, n_cols), dtype=float)[::-1].reshape(2, -1).T
    W = as_weights(W)
    spatial_filter = Filter(W, resolve_backend("auto"))
    ends = RhoRange(W, lambda: spatial_filter)
    if not (rho < ends.upper and (rho > ends.safe_lower or rho > ends.lower)):
        raise ValueError(
            f"rho={rho} is outside the range that W allows. Choose it between {ends.lower:.4g} "
            f"and {ends.upper:.4g}."
        )

    rng, n = as_generator(random_state), W.shape[0]
    slopes = np.atleast_1d(np.asarray(coef, dtype=float))
    X = rng.standard_normal((n, slopes.size))
    direct, shocks = intercept + X @ slopes, np.sqrt(sigma2_e) * rng.standard_normal(n)
    if model == "sam":
        latent = spatial_filter.solve(rho, direct + shocks)
    else:
        latent = direct + spatial_filter.solve(rho, shocks)
    complete = latent + np.sqrt(sigma2_eps) * rng.standard_normal(n)
    y = complete.copy()
    y[rng.permutation(n)[: round(missing * n)]] = np.nan
    return Bunch(data=X, target=y, complete_target=complete, latent=latent, W=W, coords=coords)
