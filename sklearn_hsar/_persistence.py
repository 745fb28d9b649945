"""The saved form of fitted state.

Our own records are saved as dictionaries under fixed tags, and matrices as their arrays, so a
saved model does not depend on where a private class lives. Factors are never saved.
"""

import inspect
from dataclasses import fields
from typing import Any

from scipy import sparse

from ._inference.model import Model
from ._input.columns import Column
from ._input.response import Container
from ._input.tables import Table
from ._linalg.backends import is_installed, resolve_backend
from ._migrations import from_format_1
from ._model.design import Basis
from ._model.observations import Observations
from ._model.problem import Estimate, HeavyTails, Problem, Workspace
from ._units.layout import Layout
from ._units.roster import Roster

FORMAT_VERSION = 2
_RECORDS: dict[str, Any] = {
    "layout": Layout,
    "roster": Roster,
    "table": Table,
    "column": Column,
    "container": Container,
    "problem": Problem,
    "observations": Observations,
    "tails": HeavyTails,
    "basis": Basis,
    "estimate": Estimate,
}
_TAGS = {record: tag for tag, record in _RECORDS.items()}
_TAG = "sklearn_hsar record"


def register(**records: type) -> None:
    """Name the records of a higher layer."""
    _RECORDS.update(records)
    _TAGS.update({record: tag for tag, record in records.items()})


class Versioned:
    """Goes before ``BaseEstimator`` among a class's bases."""

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        saved = {key: _save(value) if key[0] == "_" else value for key, value in state.items()}
        return {**saved, "_format_version": FORMAT_VERSION}

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        return {name: p.default for name, p in inspect.signature(cls).parameters.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This model was saved in format {version}, and this sklearn-hsar reads formats up "
                f"to {FORMAT_VERSION}. Upgrade sklearn-hsar to load it."
            )
        if version == 1:
            state = from_format_1(state, self._defaults(), _load)
        super().__setstate__({key: _load(value) for key, value in state.items()})  # type: ignore[misc]
        if version == 1:
            self._complete_format_1()

    def _complete_format_1(self) -> None:
        """Add what this class has gained since."""


def _save(value: Any) -> Any:
    if isinstance(value, Model):
        tag, backend = "model", value.workspace.backend
        parts = {"problem": value.problem, "basis": value.basis, "estimate": value.estimate}
        return {_TAG: tag, "backend": backend, **{k: _save(v) for k, v in parts.items()}}
    if sparse.issparse(value) and value.format == "csr":
        return {_TAG: "csr", "arrays": (value.data, value.indices, value.indptr), "n": value.shape}
    if type(value) is list and value and type(value[0]) in _TAGS:
        return {_TAG: "list", **{str(k): _save(item) for k, item in enumerate(value)}}
    if type(value) in _TAGS:
        saved = {field.name: _save(getattr(value, field.name)) for field in fields(value)}
        return {_TAG: _TAGS[type(value)], **saved}
    return value


def _load(saved: Any) -> Any:
    if not (isinstance(saved, dict) and _TAG in saved):
        return saved
    parts = {key: _load(value) for key, value in saved.items() if key != _TAG}
    if saved[_TAG] == "list":
        return list(parts.values())
    if saved[_TAG] == "csr":
        return sparse.csr_array(parts["arrays"], shape=parts["n"])
    if saved[_TAG] == "model":
        backend = parts["backend"] if is_installed(parts["backend"]) else resolve_backend("auto")
        return Model(Workspace(parts["problem"], parts["basis"], backend), parts["estimate"])
    return _RECORDS[saved[_TAG]](**parts)
