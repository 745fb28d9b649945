"""Plan a study's replications, run those not yet done, and collect them."""

import hashlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from sklearn.exceptions import FitFailedWarning

from .._linalg.backends import BACKENDS, resolve_backend
from .._linalg.threads import single_threaded_blas
from .._model.dense import check_dense_memory
from .._options import MOST_FITS, as_generator, check_choice, check_count, check_level
from .._parallel import safe_backend
from .._progress import shown
from .._typing import Sparse
from ..weights._fixed import as_weights
from ._checkpoint import Checkpoint, locked_checkpoint
from ._replication import METHODS, Protocol, Scenario, replicate, simulate
from ._results import Study, tabulate


def run_study(
    model: str | Sequence[str] = ("sem", "sam"),
    size: int | Sequence[int] = 71,
    *,
    W: Any = None,
    rho: float | Sequence[float] = 0.8,
    sigma2_eps: float | Sequence[float] = 2.0,
    sigma2_e: float | Sequence[float] = 1.0,
    missing: float | Sequence[float] = (0.5, 0.9),
    intercept: float = 1.0,
    coef: Sequence[float] = (5.0,),
    methods: str | Sequence[str] = ("oml", "mml-p"),
    n_replications: int = 250,
    intervals: str | Sequence[str] = "wald",
    level: float = 0.95,
    standardize_oml: bool = True,
    backend: str = "auto",
    checkpoint: Any = None,
    progress: bool = True,
    n_jobs: int | None = None,
    random_state: Any = None,
    weight_spread: float = 0.0,
    repeats: float = 0.0,
    error_df: float | None = None,
    criterion: str = "ml",
) -> Study:
    """Simulate and fit every combination of the settings. The defaults are the paper's design.

    Parameters
    ----------
    model : {"sem", "sam"}, or a list of them
    size : int, or a list of them
        The side of a square rook lattice.
    W : fixed weights, optional
        Used in place of the lattice.
    rho, sigma2_eps, sigma2_e, missing : float, or a list of them
        The true parameters, and the share of responses hidden at random.
    intercept : float
    coef : sequence of float
        One coefficient for each standard normal covariate.
    methods : {"fml", "oml", "mml-d", "mml-p"}, or a list of them
        Fit before any response is hidden; drop the unobserved units from W; or fit the marginal
        likelihood, with the dense or the sparse solver. All see the same data sets.
    n_replications : int
    intervals : {"wald", "profile", "prediction"}, or a list of them
        The kinds of interval whose coverage is measured.
    level : float
        Their confidence level.
    standardize_oml : bool
        Whether OML row-standardises what is left of W, as the paper's simulation does.
    backend : {"auto", "cholmod", "cvxopt", "scipy"}
    checkpoint : path, optional
        Each replication is added to this file as it finishes, and those in it are not run again.
        A later run may add replications, scenarios or methods.
    progress : bool
        Show a progress bar.
    n_jobs : int, optional
        The number of workers, as in joblib. Each uses one BLAS thread.
    random_state : int, RandomState or Generator, optional
        It alone decides the results. By default a checkpoint's seed is used, else a new one.
    weight_spread, repeats, error_df : float
        As for ``make_hsar``. The fits are given the weights, the ids and ``error_df``.
    criterion : {"ml", "reml"}

    Returns
    -------
    Study

    See Also
    --------
    sklearn_hsar.datasets.make_hsar : One simulated data set.

    References
    ----------
    Wijayawardhana, Suesse and Gunawan, "A Marginal Maximum Likelihood Approach for Hierarchical
    Simultaneous Autoregressive Models with Missing Data".

    Examples
    --------
    >>> from sklearn_hsar.simulation import run_study
    >>> study = run_study("sam", 8, missing=0.2, n_replications=2, progress=False, random_state=0)
    >>> len(study.records)
    4
    """
    methods = [method.lower() for method in _several(methods, "methods")]
    intervals = sorted(_several(intervals, "intervals"))
    for method in methods:
        check_choice(method, "methods", *METHODS)
    for kind in intervals:
        check_choice(kind, "intervals", "profile", "wald", "prediction")
    for side in _several(size, "size"):
        check_count(side, "size", 3)
    check_count(n_replications, "n_replications")
    check_level(level)
    check_choice(criterion, "criterion", "ml", "reml")
    check_choice(backend, "backend", *BACKENDS)
    W = None if W is None else as_weights(W)
    numbers = {"rho": rho, "sigma2_eps": sigma2_eps, "sigma2_e": sigma2_e, "missing": missing}
    grid = product(
        map(str, _several(model, "model")),
        map(int, _several(size, "size")) if W is None else [None],
        *(map(float, _several(values, name)) for name, values in numbers.items()),
    )
    scenarios = list(map(Scenario._make, grid))
    n_fits = len(scenarios) * len(methods) * int(n_replications)
    check_count(n_fits, "n_replications times the scenarios and methods", most=MOST_FITS)
    with locked_checkpoint(checkpoint) as saved:
        protocol = Protocol(
            _seed(random_state, saved),
            float(intercept),
            np.atleast_1d(coef).astype(float).tolist(),
            intervals,
            float(level),
            bool(standardize_oml),
            resolve_backend(backend),
            float(weight_spread),
            float(repeats),
            None if error_df is None else float(error_df),
            criterion,
        )
        # A setting that cannot work should fail now, not in every replication.
        for scenario in scenarios:
            y = simulate(protocol, W, scenario, 0).target
            if "mml-d" in methods:
                check_dense_memory(y.size, int(np.isfinite(y).sum()))
        tasks = [(s, m, r) for s in scenarios for m in methods for r in range(n_replications)]
        records = _completed(tasks, protocol, W, saved, n_jobs, progress)
    _warn_of_failures(records)
    return tabulate(records, protocol)


def _completed(
    tasks: list[Any],
    protocol: Protocol,
    W: Sparse | None,
    saved: Checkpoint | None,
    n_jobs: int | None,
    progress: bool,
) -> list[dict[str, Any]]:
    """A record for each task, from the checkpoint or else from a new fit."""
    done = {}
    if saved is not None:
        settings = {**asdict(protocol), "W": _fingerprint(W)}
        del settings["backend"]  # All give the same fits, so a study may move between them.
        saved.start(settings, {field.name: field.default for field in fields(Protocol)})
        done = {_task_of(record): record for record in saved.records}
    if todo := [task for task in tasks if task not in done]:
        finished = _run(todo, protocol, W, n_jobs)
        # Held here, the limit outlasts every replication that runs in a thread.
        with single_threaded_blas:
            for record in shown(finished, len(tasks), "fit", progress, len(tasks) - len(todo)):
                done[_task_of(record)] = record
                if saved is not None:
                    saved.add(record)
    return [done[task] for task in tasks]


def _several(value: Any, name: str) -> list[Any]:
    values = [value] if isinstance(value, str) or not np.iterable(value) else list(value)
    if not values:
        raise ValueError(f"{name} is empty. Give at least one value.")
    return list(dict.fromkeys(values))


def _seed(random_state: Any, saved: Checkpoint | None) -> int:
    if isinstance(random_state, Integral):
        return int(random_state)
    if random_state is None and saved is not None and saved.settings is not None:
        return int(saved.settings["seed"])
    return int(as_generator(random_state).integers(2**63))


def _fingerprint(W: Sparse | None) -> str | None:
    if W is None:
        return None
    return hashlib.sha256(W.indptr.tobytes() + W.indices.tobytes() + W.data.tobytes()).hexdigest()


def _task_of(record: dict[str, Any]) -> tuple[Scenario, str, int]:
    scenario = Scenario._make(record[name] for name in Scenario._fields)
    return scenario, record["method"], record["replication"]


def _run(
    tasks: list[Any], protocol: Protocol, W: Sparse | None, n_jobs: int | None
) -> Iterator[dict[str, Any]]:
    calls = [delayed(replicate)(protocol, W, *task) for task in tasks]
    try:
        parallel = Parallel(n_jobs, safe_backend(), return_as="generator_unordered", batch_size=1)
    except ValueError:
        # This back end returns results only all at once, so give it a few at a time.
        with Parallel(n_jobs) as parallel:
            step = 8 * effective_n_jobs(n_jobs)
            for start in range(0, len(calls), step):
                yield from parallel(calls[start : start + step])
    else:
        yield from parallel(calls)


def _warn_of_failures(records: list[dict[str, Any]]) -> None:
    errors = [record["error"] for record in records if record["error"]]
    unconverged = sum(not record.get("converged", True) for record in records)
    if errors or unconverged:
        warnings.warn(
            f"Of {len(records)} fits, {len(errors)} failed and {unconverged} did not converge; "
            f"the table counts them. {'The first error: ' + errors[0] if errors else ''}",
            FitFailedWarning,
            stacklevel=3,
        )
