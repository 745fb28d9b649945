"""The saved form of fitted state.

Our own records are saved as dictionaries under fixed tags, and matrices as their arrays, so a
saved model does not depend on where a private class lives. Factors are never saved.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from scipy import sparse

from ._input.tables import Container
from ._linalg.cholesky import resolve_backend
from ._model.design import Basis
from ._model.model import Model
from ._model.problem import Estimate, Problem, Workspace
from ._units.layout import Layout

FORMAT_VERSION = 1
# Each takes a saved state of the version that is its key, and returns one of the next.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
_RECORDS: dict[str, Any] = {
    "layout": Layout,
    "container": Container,
    "problem": Problem,
    "basis": Basis,
    "estimate": Estimate,
}
_TAGS = {record: tag for tag, record in _RECORDS.items()}
_TAG = "sklearn_hsar record"


class Versioned:
    """Goes before ``BaseEstimator`` among a class's bases."""

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        saved = {key: _save(value) if key[0] == "_" else value for key, value in state.items()}
        return {**saved, "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This model was saved in format {version}, and this sklearn-hsar reads formats up "
                f"to {FORMAT_VERSION}. Upgrade sklearn-hsar to load it."
            )
        for step in range(version, FORMAT_VERSION):
            state = _MIGRATIONS[step](state)
        super().__setstate__({key: _load(value) for key, value in state.items()})  # type: ignore[misc]


def _save(value: Any) -> Any:
    if isinstance(value, Model):
        tag, backend = "model", value.workspace.backend
        parts = {"problem": value.problem, "basis": value.basis, "estimate": value.estimate}
        return {_TAG: tag, "backend": backend, **{k: _save(v) for k, v in parts.items()}}
    if sparse.issparse(value):
        return {_TAG: "csr", "arrays": (value.data, value.indices, value.indptr), "n": value.shape}
    if type(value) in _TAGS:
        saved = {field.name: _save(getattr(value, field.name)) for field in fields(value)}
        return {_TAG: _TAGS[type(value)], **saved}
    return value


def _load(saved: Any) -> Any:
    if not (isinstance(saved, dict) and _TAG in saved):
        return saved
    parts = {key: _load(value) for key, value in saved.items() if key != _TAG}
    if saved[_TAG] == "csr":
        return sparse.csr_array(parts["arrays"], shape=parts["n"])
    if saved[_TAG] == "model":
        backend = "scipy" if parts["backend"] == "scipy" else resolve_backend("auto")
        return Model(Workspace(parts["problem"], parts["basis"], backend), parts["estimate"])
    return _RECORDS[saved[_TAG]](**parts)
