"""One replication: simulate a data set and fit it by one method."""

import hashlib
import time
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import Bunch

from .._estimators import HSAMRegressor, HSEMRegressor
from .._linalg.patterns import submatrix
from .._linalg.threads import single_threaded_blas
from .._typing import Sparse
from ..datasets import make_hsar
from ..weights import row_standardize

METHODS = ("fml", "oml", "mml-d", "mml-p")


class Scenario(NamedTuple):
    model: str
    size: int | None
    rho: float
    sigma2_eps: float
    sigma2_e: float
    missing: float


@dataclass(frozen=True)
class Protocol:
    """What all replications of a study share."""

    seed: int
    intercept: float
    coef: list[float]
    intervals: list[str]
    level: float
    standardize_oml: bool
    backend: str
    weight_spread: float = 0.0
    repeats: float = 0.0
    error_df: float | None = None
    criterion: str = "ml"


def simulate(protocol: Protocol, W: Sparse | None, scenario: Scenario, replication: int) -> Bunch:
    """Seeded by what it is, not by its place in the study, so that a study can be extended."""
    digest = hashlib.sha256(repr((protocol.seed, *scenario, replication)).encode()).digest()
    settings = scenario._asdict()
    return make_hsar(
        settings.pop("size") or 1,
        W=W,
        intercept=protocol.intercept,
        coef=protocol.coef,
        random_state=np.random.default_rng(int.from_bytes(digest)),
        weight_spread=protocol.weight_spread,
        repeats=protocol.repeats,
        error_df=protocol.error_df,
        **settings,
    )


def replicate(
    protocol: Protocol, W: Sparse | None, scenario: Scenario, method: str, replication: int
) -> dict[str, Any]:
    record = {**scenario._asdict(), "method": method, "replication": replication, "error": None}
    # One thread gives the same bits whatever n_jobs is. What warnings say is in the record.
    with single_threaded_blas, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = simulate(protocol, W, scenario, replication)
        try:
            record.update(_fit(protocol, data, scenario.model, method))
        except (ValueError, ArithmeticError, MemoryError, RuntimeError) as error:
            record["error"] = f"{type(error).__name__}: {error}"
    return record


def _fit(protocol: Protocol, data: Bunch, model: str, method: str) -> dict[str, Any]:
    W, X, y = data.W, data.data, data.complete_target if method == "fml" else data.target
    units, weights = data.unit_id, data.sample_weight
    if method == "oml":
        seen = ~np.isnan(y)
        kept, units = np.unique(units[seen], return_inverse=True)
        W, X, y, weights = submatrix(W, kept), X[seen], y[seen], weights[seen]
        W = row_standardize(W) if protocol.standardize_oml else W
    regressor = (HSEMRegressor if model == "sem" else HSAMRegressor)(
        W,
        solver="direct" if method == "mml-d" else "mml-p",
        backend=protocol.backend,
        criterion=protocol.criterion,
        error_df=protocol.error_df,
        islands="zero",  # As the data are drawn, and as in the paper's OML.
    )
    if protocol.repeats:
        X, regressor.unit_id = np.column_stack([X, units]), -1
    start = time.perf_counter()
    fitted = regressor.fit(X, y, weights)
    middle = time.perf_counter()

    def intervals(kind: str) -> Any:
        """For the hidden responses, only the share inside theirs is kept."""
        if kind != "prediction":
            return fitted.conf_int(protocol.level, kind).tolist()
        if not (hidden := np.isnan(y)).any():
            return np.nan
        lower, upper = fitted.predict_interval(X, protocol.level, weights)[hidden].T
        truth = data.complete_target[hidden]
        return float(np.mean((lower <= truth) & (truth <= upper)))

    return {
        "estimate": fitted._model.parameters().as_array().tolist(),
        "log_likelihood": fitted.log_likelihood_,
        "converged": fitted.converged_,
        "boundary": bool(fitted._model.on_boundary.any()),
        "std_error": fitted.standard_errors().tolist(),
        **{kind: intervals(kind) for kind in protocol.intervals},
        "profile_converged": "profile" not in protocol.intervals
        or not fitted._model.recall(("profile", protocol.level)).unconverged.any(),
        "seconds": middle - start,
        "inference_seconds": time.perf_counter() - middle,
    }
