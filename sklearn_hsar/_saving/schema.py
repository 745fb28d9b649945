"""The saved names of what all estimators hold, which docs/contributing/format.md explains.

A saved name is part of the format. An attribute is not: rename it here, and old files still load.
"""

from typing import Any

import numpy as np
from scipy import sparse

from .._fitted.plain import Copies, PlainModel
from .._inference.model import Model
from .._linalg.backends import is_installed, resolve_backend
from .._model.covariance import CovarianceParameters
from .._model.design import Basis
from .._model.observations import Observations
from .._model.problem import Estimate, Problem, Workspace
from .._model.shocks import ErrorLag, Persistence
from .._model.terms import TERMS, Term
from .._model.transform import Held, Transform, onto_bounds
from .._noise import all_noises
from .._noise.base import NoiseModel
from .._tables.columns import Column
from .._tables.frames import Container
from .._tables.table import Table
from .._typing import Array
from .._units.dummies import Dummies
from .._units.features import FeatureColumns, Features
from .._units.graph import Graph
from .._units.groups import Grouping
from .._units.layout import Layout
from .._units.unit_index import UnitIndex
from .codecs import AS_IT_IS, Codec, Tree, list_of, record
from .fields import SCHEMA
from .pandas_objects import pack, pack_labels, unpack, unpack_labels


def under(name: str, codec: Codec = AS_IT_IS) -> Codec:
    return Codec(lambda value: {name: codec.save(value)}, lambda saved: codec.load(saved[name]))


def _csr(data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> Any:
    return sparse.csr_array((data, indices, indptr), shape=shape)


_BACKEND = Codec(str, lambda saved: saved if is_installed(saved) else resolve_backend("auto"))
PACKED = Codec(pack, unpack)
_LABELS = Codec(pack_labels, unpack_labels)
CSR = record(_csr, data="data", indices="indices", indptr="indptr", shape="shape")
CONTAINER = record(
    Container, library="kind", dtype="dtype", shape="shape", name="name", index=("index", PACKED)
)
COLUMN = record(Column, kind="kind", values="values")
TABLE = record(Table, columns=("columns", list_of(COLUMN)), names="names", index=("index", _LABELS))
UNIT_INDEX = record(
    UnitIndex,
    n_units="n_units",
    table=("table", TABLE),
    table_units="table_units",
    fitted_units="rows",
    labels=("labels", _LABELS),
    labels_from_W="labels_from_W",
    id_column="id_column",
    fitted_on_array="fitted_on_array",
    fitted_labels=("row_labels", _LABELS),
)
_FEATURE_COLUMNS = record(
    FeatureColumns,
    feature_columns="sources",
    place_columns="places",
    allows_unplaced="allows_unplaced",
    dummies=(
        "dummies",
        list_of(record(Dummies, column="column", levels="levels", shares="shares")),
    ),
)
_FEATURES = record(
    dict,
    features="values",
    feature_names="names",
    coordinates="coordinates",
    covariates="covariates",
    lagged="lagged",
    row_offsets="offsets",
    varies_in_unit="varies",
)
_GRAPH = record(
    dict, W=("W", CSR), builder="builder", nodes="nodes", averages_islands="averages_islands"
)
_GROUPING = record(
    Grouping,
    column="column",
    name="name",
    labels=("labels", _LABELS),
    levels="levels",
    fitted_levels="of_fitted",
)
_REST_OF_LAYOUT = record(
    dict,
    matching=("unit_index", UNIT_INDEX),
    schema=("schema", SCHEMA),
    groups=("groups", list_of(_GROUPING)),
    library="library",
    period="period",
)


def _write_layout(layout: Layout) -> Tree:
    features = _FEATURE_COLUMNS.write(layout.features.columns) | _FEATURES.write(layout.features)
    graphs = _GRAPH.write(layout.graph) | {"error_graph": _GRAPH.save(layout.error_graph)}
    return features | graphs | _REST_OF_LAYOUT.write(layout)


def _read_layout(saved: Tree) -> Layout:
    features = Features(_FEATURE_COLUMNS.read(saved), **_FEATURES.read(saved))
    graph = Graph(places=features.values[:, features.coordinates], **_GRAPH.read(saved))
    second = saved["error_graph"] and Graph(
        places=graph.places, **_GRAPH.read(saved["error_graph"])
    )
    return Layout(features=features, graph=graph, error_graph=second, **_REST_OF_LAYOUT.read(saved))


LAYOUT = Codec(_write_layout, _read_layout)


def _read_term(saved: Tree) -> Term:
    kinds = {kind.kind: kind for kind in TERMS}
    return kinds[saved["kind"]](**{name: saved[name] for name in saved if name != "kind"})


_TERMS = list_of(Codec(lambda term: {"kind": term.kind, **vars(term)}, _read_term))
_ENDS = {"lower": "lower", "upper": "upper", "held": "held"}
_DEPENDENCES = {
    ErrorLag.name: record(ErrorLag, **_ENDS, W=("W", CSR), backend=("backend", _BACKEND)),
    Persistence.name: record(Persistence, **_ENDS, periods="periods", n_nodes="n_nodes"),
}
_SHOCKS = list_of(
    Codec(
        lambda own: {"kind": own.name, **_DEPENDENCES[own.name].write(own)},
        lambda saved: _DEPENDENCES[saved["kind"]].read(saved),
    )
)
_OBSERVATIONS = record(
    Observations,
    units="units",
    y="y",
    rows="rows",
    weights="weights",
    offsets="offsets",
    members="members",
    terms=("terms", Codec(_TERMS.write, lambda saved: tuple(_TERMS.read(saved)))),
)
_PROBLEM = record(
    Problem,
    kind="kind",
    W=("W", CSR),
    X="X",
    observations=("observations", _OBSERVATIONS),
    intercept="intercept",
    measurement_error="measurement_error",
    solver="solver",
    tol="tol",
    max_iter="max_iter",
    local_column="local_column",
    reml="restricted",
    precision_share="precision_share",
    averages_islands="averages_islands",
    dependences=("dependences", Codec(_SHOCKS.write, lambda saved: tuple(_SHOCKS.read(saved)))),
    held=("held", record(Held, rho="rho", sigma2_eps="sigma2_eps")),
)
BASIS = record(
    Basis, intercept="intercept", center="center", rotation="rotation", redundant="redundant"
)


def _read_noise(saved: Tree) -> NoiseModel:
    return all_noises()[saved["kind"]](**{name: saved[name] for name in saved if name != "kind"})


_NOISE = Codec(lambda noise: {"kind": noise.name, **vars(noise)}, _read_noise)
# Without the search's coordinates, which are worked out again from the parameters.
_ESTIMATE = record(
    dict,
    rho="rho",
    rho_min="rho_min",
    rho_max="rho_max",
    variance="sigma2",
    noise_share="noise",
    signal_share="signal",
    beta="beta",
    gram="gram",
    trend="trend",
    field="field",
    log_det="log_det",
    log_likelihood="log_likelihood",
    null_log_likelihood="ols_log_likelihood",
    rounding="rounding",
    n_iter="n_iter",
    converged="converged",
    exact="exact",
    term_ratios="terms",
    dependences="shocks",
)


def _write_model(model: Model) -> Tree:
    estimate, transform = model.estimate, model.transform
    to_search = np.linalg.inv(transform.jacobian(estimate.x))
    others = [[*transform.params(row[:-1]).flat, row[-1]] for row in estimate.other_maxima]
    return {
        "backend": model.workspace.backend,
        "problem": _PROBLEM.write(model.problem),
        "basis": BASIS.write(model.basis),
        "estimate": _ESTIMATE.write(estimate),
        "noise": _NOISE.write(model.noise),
        "information": to_search.T @ estimate.information @ to_search,
        "other_maxima": np.reshape(others, (-1, estimate.x.size + 2)),
    }


def _read_model(saved: Tree) -> Model:
    problem, fields = _PROBLEM.read(saved["problem"]), _ESTIMATE.read(saved["estimate"])
    transform = problem.transform(fields["rho_min"], fields["rho_max"])
    x = _coordinates(
        transform,
        fields["rho"],
        fields["noise"],
        fields["signal"],
        *fields["terms"],
        *fields["shocks"],
    )
    jacobian = transform.jacobian(x)
    others = [[*_coordinates(transform, *row[:-1]), row[-1]] for row in saved["other_maxima"]]
    estimate = Estimate(
        x=x,
        information=jacobian.T @ saved["information"] @ jacobian,
        other_maxima=np.reshape(others, (-1, x.size + 1)),
        **fields,
    )
    backend = _BACKEND.read(saved["backend"])
    workspace = Workspace(problem, BASIS.read(saved["basis"]), backend)
    return Model(workspace, estimate, _NOISE.read(saved["noise"]))


def _coordinates(
    transform: Transform, rho: float, noise: float, signal: float, *further: float
) -> Array:
    """A maximum on a bound must stay exactly on it, whatever the rounding."""
    count = transform.n_variances - 2
    x = transform.locate(CovarianceParameters(rho, noise, signal, further[:count], further[count:]))
    return onto_bounds(
        x,
        transform.lower,
        transform.upper,
        np.where(np.isin(range(x.size), range(1, 2 + count)), 1e-12, 1e-9),
    )


MODEL = Codec(_write_model, _read_model)
PLAIN_MODEL = record(
    PlainModel,
    units=("layout", LAYOUT),
    response=("container", CONTAINER),
    model=("model", MODEL),
    copies=("copies", record(Copies, rows="rows", originals="originals", y="y")),
)
